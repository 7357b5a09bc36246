"""The exact flow of u′ = θc u − θ artanh u, at any stiffness.

In w = artanh u the flow runs from w₀ towards the phase w*. Write its path as

    w(s) = w* w₀ / (w₀ + (w* − w₀) e^(−s)),    s ≥ 0.

Then dt/ds is smooth and bounded, even at the equilibria. Newton's method finds the s at which
∫ dt/ds = τ, and each of its moves adds one Gauss panel to that integral.

For θ ≥ θc there is one well, at w* = 0, and the path is w(s) = w₀ e^(−s). That also serves just
below θc while w stays far above w*, whose derivative in θ is huge there and would cancel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays
from jaxstrang._base.quirks import run_time_nan
from jaxstrang._numerics.derivatives import nudge

_MOST_MOVES = 100
# Below this log |w*/w − 1| the flow is linear, and one panel of any length is exact.
_LINEAR = -18.0
# Below this one the field is at its phase, to any precision that a derivative could see.
_SETTLED = -50.0


def logarithmic_flow(
    goal: jax.Array, excess: jax.Array, time: jax.Array, v: jax.Array, *, tol: float
) -> jax.Array:
    """u after `time` = θc·τ, from v in [−1, 1] towards w* = `goal`; NaN if Newton fails.

    `excess` is θ/θc − 1. It has only forward-mode derivatives.
    """
    info = jnp.finfo(v.dtype)
    sign = jnp.where(v < 0, -1, 1).astype(v.dtype)
    magnitude = sign * v
    start = jnp.arctanh(jnp.where(magnitude >= 1, 1 - info.epsneg, magnitude))
    single = (goal == 0) | ((start > 4 * goal) & (-excess * jnp.maximum(time, 1) < 0.01))
    goal = jnp.where(goal == 0, 1, goal)
    phase, gap = jnp.tanh(goal), goal - start
    points, weights = np.polynomial.legendre.leggauss(4 if tol >= 1e-7 else 9)
    # A last node with no weight gives the slope for the next move.
    rule = np.array([[*(points + 1) / 2, 1], [*weights / 2, 0]], v.dtype).T

    def angle(s: jax.Array) -> jax.Array:
        decay = jnp.exp(-s)
        return start * jnp.where(single, decay, goal) / jnp.where(single, 1, start + gap * decay)

    def pace(s: jax.Array) -> jax.Array:
        """dt/ds, with the zeros of the force at 0 and w* divided out."""
        w = angle(s)
        fall = jnp.exp(-2 * w)
        # tanh(w)/w = a/b and tanh(w* − w)/(w* − w) = c/d. One division keeps it all in one kernel.
        (a, b), (c, d) = _tanh_over(w, fall), _tanh_over(goal - w, jnp.exp(-2 * abs(goal - w)))
        force, pull = a * d - c * (b - a * w * phase), excess * b + (b - a)
        force = jnp.where(single, d * nudge(pull, jnp.maximum(pull, info.eps * b)), force)
        return 4 * fall * b * d / ((1 + fall) ** 2 * force)

    frozen_start, frozen_goal = lax.stop_gradient((start, goal))
    first_depth = jnp.log(abs(frozen_goal - frozen_start)) - jnp.log(frozen_start)
    first_depth = jnp.where(single, 0, first_depth)
    first_level = jnp.log(frozen_start)
    pole = jnp.log(jnp.clip(3 * lax.stop_gradient(excess), info.eps, 1)) / 2
    farthest = jnp.minimum(jnp.maximum(first_depth, 0) - _SETTLED, -0.95 * float(np.log(info.tiny)))

    def move(carry: Arrays) -> Arrays:
        s, remaining, rate, calm, count = carry
        reach = _reach(first_depth - lax.stop_gradient(s), frozen_start > frozen_goal, frozen_goal)
        level = first_level - lax.stop_gradient(s)
        reach = jnp.where(single, _reach_in_one_well(level, pole), reach)
        wanted = remaining / jnp.maximum(rate, float(info.eps) ** 2)
        step = jnp.clip(wanted, -jnp.minimum(reach, s + 1) / 2, jnp.minimum(reach, farthest - s))
        # Newton squares a small move; and where no time passes, round-off decides the move.
        small = abs(wanted) <= tol**0.25 * jnp.minimum(reach, 1)
        done = small | ~(abs(remaining) > 8 * float(info.eps) * time) | (s >= farthest - 1)

        def add_node(carry: Arrays, node: jax.Array) -> tuple[Arrays, None]:
            rate = pace(s + node[0] * step)
            return (carry[0] - node[1] * step * rate, rate), None

        remaining, rate = lax.scan(add_node, carry[1:3], jnp.asarray(rule))[0]
        return s + step, remaining, rate, jnp.where(done, calm + 1, 0), count + 1

    # Two calm moves in a row, so that derivatives, which lag the values, converge too.
    zero = jnp.zeros_like(gap)
    first: Arrays = zero, zero + time, pace(zero), jnp.zeros_like(gap, jnp.int32), jnp.int32(0)
    s, *_, calm, _ = lax.while_loop(lambda c: (c[3] < 2).any() & (c[4] < _MOST_MOVES), move, first)
    return jnp.where(calm >= 2, sign * jnp.tanh(angle(s)), run_time_nan(lax.stop_gradient(s)))


def knee_of_flow(phase: jax.Array, ratio: jax.Array, time: jax.Array) -> jax.Array:
    """The v that just nears the phase u* in this time. Beyond it the flow's map is almost flat.

    `ratio` is θ/θc. The knee only guides a table, which checks itself.
    """
    end = jnp.maximum(phase - jnp.maximum(1 - phase, 4 * np.finfo(time.dtype).eps), phase / 2)
    nodes, weights = (x.astype(time.dtype) for x in np.polynomial.legendre.leggauss(48))

    def improve(_: int, level: jax.Array) -> jax.Array:
        """Newton's method for log v, in which the time taken is concave."""
        first, last = jnp.arctanh(jnp.exp(level)), jnp.arctanh(end)
        w = (first + last) / 2 + (last - first) / 2 * nodes
        u = jnp.tanh(w)
        delay = (1 / (u - ratio * w) - 1 / ((1 - ratio) * u)) / jnp.cosh(w) ** 2
        taken = (jnp.log(end) - level) / (1 - ratio) + (last - first) / 2 * (weights * delay).sum()
        return level + (taken - time) * (1 - ratio * first * jnp.exp(-level))

    knee = jnp.exp(lax.fori_loop(0, 8, improve, jnp.log(end)))
    return jnp.where((knee > 1e-20) & (knee < 1), knee, 0.01)


def _reach(depth: jax.Array, above: jax.Array, goal: jax.Array) -> jax.Array:
    """The longest accurate panel: a share of the distance to the integrand's nearest pole.

    `depth` is log |w*/w − 1|. The poles are at w = ±iπ/2 and, above the phase, at w = ∞.
    """
    pole = jnp.log(1 + (2 * goal / np.pi) ** 2) / 2
    distance = jnp.where(above, abs(depth), jnp.sqrt((depth - pole) ** 2 + 2.4))
    share = jnp.where(depth < -2, 1.5, 0.6).astype(depth.dtype)
    return jnp.where(depth < _LINEAR, jnp.inf, distance * share)


def _reach_in_one_well(level: jax.Array, pole: jax.Array) -> jax.Array:
    """`level` is log w, and the poles are at about w = ±i·exp(pole)."""
    distance = jnp.sqrt(jnp.minimum(level - pole, 0) ** 2 + 2.4)
    return jnp.minimum(0.5 * distance, 1.5 * jnp.exp(-level))


def _tanh_over(x: jax.Array, fall: jax.Array) -> Arrays:
    """tanh(x)/x as a quotient, from e^(−2|x|), with accurate derivatives near 0."""
    near, square = abs(x) < 0.5, x * x
    # Lambert's continued fraction, 1/(1 + x²/(3 + x²/(5 + …))), scaled to stay near 1.
    top, bottom = jnp.ones_like(x), jnp.ones_like(x)
    for odd in range(15, 0, -2):
        top, bottom = bottom, bottom + square * top * (1 / (odd * (odd + 2)))
    return jnp.where(near, top, 1 - fall), jnp.where(near, bottom, (1 + fall) * abs(x))
