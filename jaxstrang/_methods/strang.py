"""Strang splitting."""

import jax
import jax.numpy as jnp

from jaxstrang._base import Array, Bool, Number, State, checks
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import member, pytree
from jaxstrang._equations.protocol import Dynamics, Workload
from jaxstrang._methods.linear import Linear
from jaxstrang._methods.protocol import Method, Moment, Outcome, Scheme, Stepper, stepwise
from jaxstrang._numerics.batching import when
from jaxstrang._potentials.reaction import Reaction
from jaxstrang._space import diffusion
from jaxstrang._tracing.doubts import doubt

_ADVICE = "Strang(reaction=ExactFlow()) has no such limit."


@pytree("reaction", "diffusion", kw_only=True)
class Strang(Method):
    """The second-order splitting uⁿ⁺¹ = S_L(τ/2) S_N(τ) S_L(τ/2) uⁿ of Li, Quan and Xu.

    S_L(t) = exp(t ε² Δ) is diffusion, S_N is the flow of u′ = −F′(u), and τ = mobility·dt.

    Args:
        reaction: How S_N is computed. By default as in the paper: in closed form for
            `DoubleWell`, by `PRRK()` for `Logarithmic`. `ExactFlow()` is more accurate, and is
            the default for `CustomPotential`.
        diffusion: How S_L is computed: `"fft"`; `"stencil"`, which gives way to the transform
            beyond its widest kernel; or `"auto"`, the faster on a CPU and the transform on other
            devices. All agree to round-off.

    Examples:
        >>> method = js.Strang(diffusion="fft")
        >>> u = js.step(js.AllenCahn(eps=1.0), js.Grid(8), jnp.full(8, 0.5), 100.0, method=method)
        >>> round(float(u.max()), 6)
        1.0
    """

    reaction: Reaction | None = None
    diffusion: str = "auto"

    def __post_init__(self) -> None:
        checks.require_type("reaction", self.reaction, Reaction | None, "js.PRRK()")
        checks.require_choice("diffusion", self.diffusion, diffusion.CHOICES)

    def _scheme(self, dynamics: Dynamics) -> Scheme:
        return _Strang(self, dynamics)


class _Strang(Scheme):
    def __init__(self, method: Strang, dynamics: Dynamics) -> None:
        diffusion.check_choice(method.diffusion, dynamics.grid)
        self.dynamics, self.choice, self.reaction = dynamics, method.diffusion, method.reaction
        self.remainder = dynamics.remainder_flow(method.reaction)

    def step(self, u: State, now: Moment, dt: jax.Array, workload: Workload) -> Outcome:
        dynamics = self.dynamics.at(now.t + dt / 2)
        linear, remainder = Linear(dynamics, self.choice), dynamics.remainder_flow(self.reaction)
        half, prepared = linear.flow(dt / 2, workload), remainder.prepare(dt, workload)
        u = linear.advance(half, u)  # S_L(τ/2)
        u, converged = remainder.advance(u, now.t, dt, prepared)  # S_N(τ)
        u = linear.advance(half, u)  # S_L(τ/2)
        rate = remainder.implicit_rate
        status = fail_unless(Status.OK, rate is None or ~(dt * rate >= 1), Status.STEP_TOO_LARGE)
        return dynamics.confine(u), fail_unless(status, converged, Status.NOT_CONVERGED)

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        """In a run, S_L(τ/2) S_L(τ/2) = S_L(τ). So a step owes its last factor to the next."""
        if self.dynamics.varies:
            brief = Workload.ONE_STEP if workload is Workload.MANY_STEPS else workload
            return stepwise(lambda u, now: self.step(u, now, dt, brief))
        linear, prepared = Linear(self.dynamics, self.choice), self.remainder.prepare(dt, workload)
        half_and_whole = jax.vmap(lambda t: linear.flow(t, workload))(jnp.stack([dt / 2, dt]))

        def advance(carried: tuple[State, jax.Array], now: Moment) -> Outcome:
            v, owes = carried
            v = linear.advance(member(half_and_whole, owes.astype(jnp.int32)), v)
            v, converged = self.remainder.advance(v, now.t, dt, prepared)
            return (v, jnp.array(True)), fail_unless(Status.OK, converged, Status.NOT_CONVERGED)

        def read(carried: tuple[State, jax.Array], workload: Workload) -> State:
            (v, owes), seldom = carried, workload is Workload.OCCASIONAL
            half = linear.flow(dt / 2, workload) if seldom else member(half_and_whole, 0)
            return self.dynamics.confine(when(owes, lambda: linear.advance(half, v), v))

        return Stepper(lambda u: (u, jnp.array(False)), advance, read)

    def allows(self, dt: Array) -> Bool:
        if (rate := self.remainder.implicit_rate) is None:
            return True
        complaint = (
            "dt = {:g} is too large for PRRK, whose stages have a unique solution only for "
            f"dt < {{:.4g}}. {_ADVICE}"
        )
        unique = checks.cast(dt, rate.dtype) * rate < 1
        return checks.require(unique, lambda: complaint.format(dt, 1 / rate), dt, rate)

    def longest_step(self) -> Number:
        """The longest for which the paper's theorems hold."""
        rate = self.remainder.implicit_rate
        return jnp.inf if rate is None else 1 / (3 * rate)

    def warn_if_doubtful(self, dt: Array | None) -> Bool:
        if dt is None or self.remainder.implicit_rate is None:
            return True
        text = (
            "the largest step for which PRRK is proved to keep the bound and to dissipate the "
            f"modified energy. {_ADVICE}"
        )
        longest = checks.known(self.longest_step())
        # From three times as far the step fails, which says more.
        beyond = checks.is_below((1 + 1e-6) * longest, dt) & checks.is_below(dt, 3 * longest)
        detail = "dt = {:g} is beyond {:.4g}, {}"
        about = dt, longest
        return doubt(beyond, f"dt is beyond {text}", lambda: detail.format(*about, text), about)
