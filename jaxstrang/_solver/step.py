"""One step, for loops that users write themselves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._base.nans import nan_unless
from jaxstrang._methods.protocol import Method, Use
from jaxstrang._methods.strang import Strang
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid, within_mesh
from jaxstrang._solver.launch import Launch, launch


def step(
    equation: AllenCahn,
    grid: Grid,
    u: ArrayLike,
    dt: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    method: Method = Strang(),
) -> jax.Array:
    """Advance u(t) to u(t + dt). For many equal steps, `solve` is about twice as fast.

    Args:
        equation: The equation to solve.
        grid: The grid that `u` is on.
        u: The field at time `t`.
        dt: The step length, which may be traced and differentiated.
        t: The time at the start of the step.
        method: The time-stepping method.

    Returns:
        The new field, or all NaN if the step failed.

    Example:
        >>> equation, grid = js.AllenCahn(eps=1.0), js.Grid(8)
        >>> def advance(u, dt):
        ...     return js.step(equation, grid, u, dt), None
        >>> u, _ = jax.lax.scan(advance, jnp.full(8, 0.5), jnp.array([0.25, 0.75]))
        >>> round(float(u[0]), 4)
        0.8433
    """
    dt, t = checks.known(checks.as_scalar("dt", dt)), checks.known(checks.as_scalar("t", t))
    times_ok = checks.require_positive("dt", dt, or_zero=True) & checks.require(
        abs(t) < np.inf, lambda: f"t must be finite, got {t}.", t
    )
    start = launch(equation, grid, method, "u", u, dt, times_ok)
    return _step(start, *checks.cast((t, dt), start.u.dtype))


@jax.jit
@within_mesh
def _step(start: Launch, t: jax.Array, dt: jax.Array) -> jax.Array:
    u, status = start.method._step(start.safe_equation(), start.grid, start.u, t, dt, Use.ONE_STEP)
    ok = (start.status() == 0) & (status == 0) & jnp.isfinite(u).all()
    return nan_unless(ok, u, (start.equation, start.u, t, dt))
