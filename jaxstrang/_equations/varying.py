"""An equation that is a function of time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._equations.protocol import Dynamics, Equation, Flow, discretise
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._potentials.reaction import Reaction
from jaxstrang._space.grid import Grid
from jaxstrang._tracing.clock import FunctionOfTime, Time, trace_in_time
from jaxstrang._tracing.functions import require_arguments

Scheduled = Equation | Callable[..., Equation]


def equation_at(equation: Scheduled, t: Array) -> Equation:
    """The equation that holds at one time."""
    if callable(equation) and not isinstance(equation, type):
        require_arguments("equation", "t", equation, t)
        equation = equation(t if checks.is_traced(t) else float(t))
    checks.require_type("equation", equation, Equation, "js.AllenCahn(eps=0.1)")
    assert isinstance(equation, Equation)
    return equation


def following(
    equation: Callable[..., Equation], grid: Grid, dtype: np.dtype, ends: list[Dynamics]
) -> Dynamics:
    """`ends` are its dynamics at the start, and at the end if the run is bound to get there."""

    def at(t: jax.Array) -> PyTree:
        dynamics, valid = discretise(equation_at(equation, t), grid, dtype, forced=True)
        return dynamics, jnp.asarray(valid)

    function = trace_in_time("equation", "t", at, dtype)
    return (
        ends[0] if function.is_steady else _Varying(grid, function, lax.stop_gradient(ends), None)
    )


@pytree()
class _Varying(Dynamics):
    """Methods take what holds `at` each time. What is asked of the whole comes from its ends."""

    function: FunctionOfTime
    ends: list[Dynamics]
    start: State | None
    varies = True

    def at(self, t: Time) -> Dynamics:
        dynamics, valid = self.function(t)
        dynamics = nan_unless(valid, dynamics)
        return dynamics if self.start is None else dynamics.starting_from(self.start)

    def holds_at(self, t: Time) -> Bool:
        return self.function(t)[1]

    def samples(self) -> list[Dynamics]:
        return self.ends

    def starting_from(self, u: State) -> Dynamics:
        return (
            replaced(self, start=u) if self.ends[0].starting_from(u) is not self.ends[0] else self
        )

    @property
    def has_noise(self) -> bool:
        return self.function.function.program.result[0].has_noise

    def linear_part(self) -> PyTree:
        return self.ends[0].linear_part()

    def remainder(self, t: Time, u: State) -> State:
        return self.at(t).remainder(t, u)

    def remainder_flow(self, reaction: Reaction | None) -> Flow:
        return self.ends[0].remainder_flow(reaction)

    def time_scale(self) -> Number:
        return self.ends[0].time_scale()

    def may_oscillate(self) -> bool:
        return self.ends[0].may_oscillate()

    def longest_step(self, duration: jax.Array) -> Number:
        limits = [dynamics.forced_step(duration) for dynamics in self.ends]
        return jnp.minimum(limits[0], limits[-1])

    def confine(self, u: State) -> State:
        return self.ends[0].confine(u)
