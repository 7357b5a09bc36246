"""The checks that `step` and `solve` share, and their outcome."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxstrang._base import Array, Bool, State, checks
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import dtype_of, pytree, replaced
from jaxstrang._base.vectors import all_of
from jaxstrang._equations.protocol import Dynamics, as_state, discretise
from jaxstrang._equations.varying import Scheduled, equation_at, following
from jaxstrang._methods.defaults import method_for
from jaxstrang._methods.noisy import Noisy
from jaxstrang._methods.protocol import Method, Moment, Scheme, scheme_for
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._solver.noise import Keys, keys_for
from jaxstrang._space.grid import Grid
from jaxstrang._tracing.clock import Time
from jaxstrang._tracing.doubts import once_each


@pytree()
class Problem:
    """What is to be solved. `passed` holds each check's outcome, by the status that it sets."""

    dynamics: Dynamics
    method: Method
    u: State
    passed: dict[Status, Bool]
    keys: Keys | None

    def status(self) -> jax.Array:
        status = jnp.int32(Status.OK)
        for cause, ok in sorted(self.passed.items()):
            status = fail_unless(status, ok, cause)
        return status

    def despite(self, doubted: Bool) -> Self:
        """With one more outcome of `doubt`, which sets no status."""
        return replaced(self, passed=self.passed | {Status.OK: self.passed[Status.OK] & doubted})

    def safe_dynamics(self) -> Dynamics:
        """With NaN for parameters out of range, which then slow no other member of a batch."""
        usable = self.passed[Status.INVALID_PARAMETER] & self.passed[Status.STEP_TOO_LARGE]
        return nan_unless(usable, self.dynamics).starting_from(self.u)

    def scheme(self) -> Scheme:
        """For fixed steps."""
        scheme = scheme_for(self.method, dynamics := self.safe_dynamics())
        return scheme if self.keys is None else Noisy(scheme, dynamics)

    def blame(self, status: jax.Array, t: Time) -> jax.Array:
        """The status of a step, unless a parameter is out of range at this time within it."""
        if not self.dynamics.varies:
            return status
        return jnp.where(self.dynamics.holds_at(t), status, jnp.int32(Status.INVALID_PARAMETER))

    def moment(self, t: Time, count: jax.Array) -> Moment:
        return Moment(t, count, self.keys.of_step(count) if self.keys else None)


def checked_problem(
    equation: Scheduled,
    grid: Grid,
    method: Method | None,
    start: tuple[str, State],
    times: list[Array],
    dt: Array | None,
    times_ok: Bool,
    key: object,
) -> Problem:
    """Refuse what is known to be bad, and warn of what is doubtful.

    `start` is a field with its name. `times` has its time, and any other that the run must reach.
    """
    ends = [equation_at(equation, t) for t in times[: 2 if callable(equation) else 1]]
    method, name = method_for(ends[0], method, adaptive=dt is None), start[0]
    u = as_state(ends[0], grid, *start, stacked=False)
    samples, valid = zip(
        *(discretise(x, grid, dtype_of(u), forced=True) for x in ends), strict=True
    )
    schemes = [scheme_for(method, sample) for sample in samples]
    largest, dynamics = jax.tree.map(checks.largest_magnitude, u), samples[0]
    passed = {
        Status.INVALID_PARAMETER: valid[0],
        Status.INVALID_FIELD: dynamics.admits(name, largest) & schemes[0].admits(name, largest),
        Status.INVALID_TIMES: times_ok,
        Status.STEP_TOO_LARGE: dt is None or all_of(scheme.allows(dt) for scheme in schemes),
    }
    with once_each():
        passed[Status.OK] = all_of(sample.warn_if_doubtful(u, largest) for sample in samples)
        passed[Status.OK] &= all_of(scheme.warn_if_doubtful(dt) for scheme in schemes)
    if callable(equation):
        dynamics = following(equation, grid, dtype_of(u), list(samples))
    keys = keys_for(key, times[0], dt) if dynamics.has_noise else None
    return Problem(dynamics, method, checks.cast(u, dtype_of(u)), passed, keys)
