"""The checks that `step` and `solve` share, and their outcome."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxstrang._base import Array, Bool, State, checks
from jaxstrang._base.derivatives import nan_unless
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import dtype_of, pytree, replaced
from jaxstrang._equations.protocol import Dynamics, Equation, as_state, discretise
from jaxstrang._methods.protocol import Method, scheme_for
from jaxstrang._space.grid import Grid


@pytree()
class Problem:
    """What is to be solved. `passed` holds each check's outcome, by the status that it sets."""

    dynamics: Dynamics
    method: Method
    u: State
    passed: dict[Status, Bool]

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
        return nan_unless(usable, self.dynamics)


def checked_problem(
    equation: Equation, grid: Grid, method: Method, name: str, u: State, dt: Array | None, ok: Bool
) -> Problem:
    """Refuse what is known to be bad, and warn of what is doubtful. `ok` is of the times."""
    u = as_state(equation, grid, name, u, stacked=False)
    dynamics, parameters_ok = discretise(equation, grid, dtype_of(u), forced=True)
    scheme, largest = scheme_for(method, dynamics), jax.tree.map(checks.largest_magnitude, u)
    passed = {
        Status.INVALID_PARAMETER: parameters_ok,
        Status.INVALID_FIELD: dynamics.admits(name, largest) & scheme.admits(name, largest),
        Status.INVALID_TIMES: ok,
        Status.STEP_TOO_LARGE: dt is None or scheme.allows(dt),
    }
    passed[Status.OK] = dynamics.warn_if_doubtful(u) & scheme.warn_if_doubtful(dt)
    return Problem(dynamics, method, checks.cast(u, dtype_of(u)), passed)
