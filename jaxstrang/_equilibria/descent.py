"""Preconditioned nonlinear conjugate gradients, by Polak and Ribière's formula.

The line search uses slopes alone, since differences of energy are soon lost in round-off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number
from jaxstrang._base.pytree import select
from jaxstrang._base.vectors import minus, scaled
from jaxstrang._equilibria.constraints import Tangents
from jaxstrang._equilibria.landscape import Fields, Metric

LONGEST_STEP = 0.3  # In units of a field's size. A longer one could leave the basin.
_SLOPE_LEFT = 0.2  # A line search ends when the slope has fallen by this factor.
_MOST_TRIALS = 12


class Descent(NamedTuple):
    u: Fields
    error: jax.Array  # The length of the preconditioned residual.
    evaluations: jax.Array
    residual: Fields
    slope: jax.Array  # The product of the residual with itself, preconditioned.
    direction: Fields
    step: jax.Array


class _Trial(NamedTuple):
    u: Fields
    residual: Fields
    trials: jax.Array
    step: jax.Array  # The next to try.
    low: jax.Array  # The longest step known to be too short, with its slope.
    high: jax.Array  # The shortest known to be too long, likewise.
    is_good: jax.Array


def descend(
    metric: Metric,
    u: Fields,
    tol: Number,
    most: Number,
    *,
    across: Fields | None = None,
    radius: float | None = None,
) -> Descent:
    """Go downhill until the error is `tol`, for at `most` so many evaluations of the force.

    No change does work against the force `across`. It stops `radius` away from u.
    """
    landscape = metric.landscape
    fixed = _preconditioner(metric, across)

    def from_state(u: Fields, r: Fields, last: Descent | None) -> Descent:
        here = metric if landscape.is_linear else metric.at(u)
        z = (fixed if landscape.is_linear else _preconditioner(here, across))(r)
        slope, direction, error = landscape.dot(r, z), scaled(-1, z), metric.length(z)
        if last is None:
            return Descent(u, error, jnp.int32(1), r, slope, direction, jnp.ones_like(slope))
        beta = jnp.maximum((slope - landscape.dot(last.residual, z)) / last.slope, 0)
        old = last.direction if landscape.is_linear else here.each(Tangents.tangent, last.direction)
        beta = jnp.where(beta * landscape.dot(r, old) < slope / 2, beta, 0)
        return Descent(u, error, last.evaluations, r, slope, minus(scaled(beta, old), z), last.step)

    def iterate(now: Descent) -> Descent:
        end = _line_search(metric, now)
        now = now._replace(evaluations=now.evaluations + end.trials, step=end.step)
        # After a failure the residual is the same, so the next direction is the steepest.
        return from_state(*select(end.is_good, (end.u, end.residual), (now.u, now.residual)), now)

    def goes_on(now: Descent) -> jax.Array:
        is_near = radius is None or metric.length(minus(now.u, u)) < radius
        return (now.error > tol) & (now.error < jnp.inf) & (now.evaluations < most) & is_near

    return lax.while_loop(goes_on, iterate, from_state(u, metric.force_at(u), None))


def _preconditioner(metric: Metric, across: Fields | None) -> Callable[[Fields], Fields]:
    if across is None:
        return metric.precondition
    dot, along = metric.landscape.dot, metric.precondition(across)
    square = dot(across, along)
    factor = jnp.where(square > 0, 1 / square, 0)
    return lambda r: minus(metric.precondition(r), scaled(factor * dot(r, along), along))


def _line_search(metric: Metric, now: Descent) -> _Trial:
    """The secant method for a zero of the slope along the direction."""
    first = metric.landscape.dot(now.residual, now.direction)
    longest = LONGEST_STEP / metric.length(now.direction)

    def attempt(last: _Trial) -> _Trial:
        u = metric.moved(now.u, now.direction, step := last.step)
        r = metric.force_at(u)
        slope = metric.landscape.dot(r, now.direction) / -first
        point, is_short = jnp.stack([step, slope]), slope < 0
        low, high = jnp.where(is_short, point, last.low), jnp.where(is_short, last.high, point)
        (a, fa), (b, fb) = select(is_bracketed := high[0] < jnp.inf, (low, high), (last.low, low))
        root = a + (b - a) * fa / (fa - fb)
        within = jnp.fmin(jnp.fmax(root, a + (b - a) / 20), b - (b - a) / 20)
        beyond = jnp.minimum(jnp.where(fb > fa, jnp.minimum(root, 8 * b), 4 * b), longest)
        is_good = (abs(slope) <= _SLOPE_LEFT) | (is_short & (step >= longest))
        is_good |= (last.trials >= 3) & (slope < 0.5)
        following = jnp.where(is_bracketed, within, beyond)
        return _Trial(u, r, last.trials + 1, following, low, high, is_good)

    low, high = (jnp.array(x, first.dtype) for x in ([0, -1], [jnp.inf, 0]))
    step, no = jnp.minimum(now.step, longest), jnp.array(False)
    start = _Trial(now.u, now.residual, jnp.int32(0), step, low, high, no)
    return lax.while_loop(lambda x: ~x.is_good & (x.trials < _MOST_TRIALS), attempt, start)
