"""The right-hand side of an equation."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxstrang._base import Bool, State, checks
from jaxstrang._base.pytree import dtype_of
from jaxstrang._equations.energy import of_each_state
from jaxstrang._equations.protocol import as_state, discretise
from jaxstrang._equations.varying import Scheduled, equation_at
from jaxstrang._model.model import Model
from jaxstrang._model.rate import check_mobilities, increment
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._space.grid import Grid, jit_on_grid
from jaxstrang._tracing.clock import Time


def rate(equation: Scheduled, grid: Grid, u: State, t: ArrayLike = 0) -> State:
    """The rate of change uₜ = −G μ + s, without the noise.

    G is the mobility M, or −∇·M∇ for a conserved field, and s is the source or a system's rates.

    Args:
        equation: The equation, or a function of t that returns it.
        grid: The grid that `u` is on.
        u: A field, or a system's dict of them, which may have leading axes.
        t: The time.

    Returns:
        Arrays like `u`; NaN for a field on which F is not defined.

    Examples:
        >>> js.rate(js.AllenCahn(eps=0.1, mobility=2), js.Grid(2), [0.5, 0.5]).tolist()
        [0.75, 0.75]
    """
    t = checks.known(checks.as_scalar("t", t))
    finite, equation = checks.require_finite("t", t), equation_at(equation, t)
    state = as_state(equation, grid, "u", u, stacked=True)
    model, valid = discretise(equation, grid, dtype := dtype_of(state), forced=True)
    return _rate(model, valid & finite, state, Time.of(t, dtype))


@jit_on_grid
def _rate(model: Model, valid: Bool, u: State, t: Time) -> State:
    def of_state(u: State) -> State:
        return nan_unless(
            check_mobilities(model, u), increment(model, t, u, jnp.ones_like(t.origin))
        )

    return of_each_state(of_state, model, valid, u, t)
