"""The warning that fixed steps are too short for float32."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, Bool, State, checks
from jaxstrang._base.pytree import dtype_of
from jaxstrang._model.limits import time_scale
from jaxstrang._model.model import Model
from jaxstrang._model.rate import semi_implicit_change
from jaxstrang._solver.problem import Problem
from jaxstrang._space.grid import Grid, jit_on_grid, masked
from jaxstrang._tracing.clock import Time
from jaxstrang._tracing.doubts import doubt

_EPS = float(np.finfo(np.float32).eps)
_VISIBLE = 0.01  # Of a field's range.
_FEWEST_STEPS = 100  # Fewer lose too little to repay a look at the state.
_TEXT = (
    "{} is so short that the round-off of float32 over {} steps can change the field visibly. "
    "Take a larger dt, or use float64."
).format


def warn_of_round_off(times: Array, dt: Array, problem: Problem) -> Bool:
    """Warn of steps that move a field by a few ulp: they all round alike, which adds up.

    That is so if dt is short beside the model's time scale, or if this start moves slowly.
    """
    count, model = (times[-1] - times[0]) / dt.astype(times.dtype), problem.models.first
    if dtype_of(problem.u) == np.float64 or not (checks.is_traced(count) or count > _FEWEST_STEPS):
        return True
    short = checks.is_below(dt, 100 * _EPS * checks.known(time_scale(model)))
    visible = short & (count * _EPS > _VISIBLE)
    if problem.keys is None and (checks.is_traced(visible) or not visible):
        model, u = lax.stop_gradient((model, problem.u))
        start, length, steps = checks.cast((times[0], dt, count), np.dtype(np.float32))
        faint = _is_faint(model.grid, u, steps)
        if checks.is_traced(faint) or any(jax.tree.leaves(faint)):
            visible |= _is_slow(model, u, faint, Time(start, 0 * start), length)
    return doubt(visible, _TEXT("dt", "many"), lambda: _TEXT(f"dt = {dt:g}", f"{count:,.0f}"))


@jit_on_grid
def _is_faint(grid: Grid, u: State, steps: jax.Array) -> State:
    """For each field, whether an ulp in each step would be visible beside its range."""

    def of_field(x: jax.Array) -> jax.Array:
        width = masked(grid, x, -jnp.inf).max() - masked(grid, x, jnp.inf).min()
        return (width > 0) & (steps * _EPS * abs(masked(grid, x)).max() > 2 * _VISIBLE * width)

    return jax.tree.map(of_field, u)


@jit_on_grid
def _is_slow(model: Model, u: State, faint: State, t: Time, dt: jax.Array) -> jax.Array:
    """Whether a step moves one of the faint fields, but only by a few ulp."""

    def of_field(faint: jax.Array, field: jax.Array, change: jax.Array) -> jax.Array:
        return faint & (abs(change).max() > 0) & (abs(change).max() < 30 * _EPS * abs(field).max())

    slow = jax.tree.map(of_field, faint, u, semi_implicit_change(model, t, u, dt))
    return jax.tree.reduce(jnp.logical_or, slow)
