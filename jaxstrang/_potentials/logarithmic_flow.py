"""The exact flow of u′ = θc u − θ artanh u, at any stiffness.

In w = artanh u the flow runs from w₀ towards the phase w*. Write its path as

    w(s) = w* w₀ / (w₀ + (w* − w₀) e^(−s)),    s ≥ 0.

Then dt/ds is smooth and bounded, even at the equilibria. Newton's method finds the s at which
∫ dt/ds = τ, and each of its steps adds one Gauss panel to that integral.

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

_MAX_STEPS = 100
# Below this log |w*/w − 1| the flow is linear, and one panel of any length is exact.
_LINEAR = -18.0
# Below this value the field is at its phase, to any precision that a derivative could see.
_AT_PHASE = -50.0


def logarithmic_flow(
    w_star: jax.Array, excess: jax.Array, time: jax.Array, v: jax.Array, *, tol: float
) -> jax.Array:
    """u after `time` = θc·τ, from v in [−1, 1] towards w*; NaN if Newton fails.

    `excess` is θ/θc − 1. It has only forward-mode derivatives.
    """
    info = jnp.finfo(v.dtype)
    sign = jnp.where(v < 0, -1, 1).astype(v.dtype)
    magnitude = sign * v
    w0 = jnp.arctanh(jnp.where(magnitude >= 1, 1 - info.epsneg, magnitude))
    single = (w_star == 0) | ((w0 > 4 * w_star) & (-excess * jnp.maximum(time, 1) < 0.01))
    w_star = jnp.where(w_star == 0, 1, w_star)
    phase, gap = jnp.tanh(w_star), w_star - w0
    points, weights = np.polynomial.legendre.leggauss(4 if tol >= 1e-7 else 9)
    # A last node with no weight gives the slope for the next step.
    rule = np.array([[*(points + 1) / 2, 1], [*weights / 2, 0]], v.dtype).T

    def path(s: jax.Array) -> jax.Array:
        decay = jnp.exp(-s)
        return w0 * jnp.where(single, decay, w_star) / jnp.where(single, 1, w0 + gap * decay)

    def dt_ds(s: jax.Array) -> jax.Array:
        """dt/ds, with the zeros of the force at 0 and w* divided out."""
        w = path(s)
        decay = jnp.exp(-2 * w)
        # tanh(w)/w = a/b and tanh(w* − w)/(w* − w) = c/d. One division keeps it all in one kernel.
        (a, b), (c, d) = _tanh_over(w, decay), _tanh_over(w_star - w, jnp.exp(-2 * abs(w_star - w)))
        force, linear = a * d - c * (b - a * w * phase), excess * b + (b - a)
        force = jnp.where(single, d * nudge(linear, jnp.maximum(linear, info.eps * b)), force)
        return 4 * decay * b * d / ((1 + decay) ** 2 * force)

    start, end = lax.stop_gradient((w0, w_star))  # The panels carry no derivatives.
    log_gap0 = jnp.log(abs(end - start)) - jnp.log(start)
    log_gap0 = jnp.where(single, 0, log_gap0)
    log_w0 = jnp.log(start)
    log_pole = jnp.log(jnp.clip(3 * lax.stop_gradient(excess), info.eps, 1)) / 2
    s_max = jnp.minimum(jnp.maximum(log_gap0, 0) - _AT_PHASE, -0.95 * float(np.log(info.tiny)))

    def update(carry: Arrays) -> Arrays:
        s, remaining, slope, run, count = carry
        longest = _panel(log_gap0 - lax.stop_gradient(s), start > end, end)
        log_w = log_w0 - lax.stop_gradient(s)
        longest = jnp.where(single, _panel_in_one_well(log_w, log_pole), longest)
        newton = remaining / jnp.maximum(slope, float(info.eps) ** 2)
        step = jnp.clip(newton, -jnp.minimum(longest, s + 1) / 2, jnp.minimum(longest, s_max - s))
        # Newton squares a small error; and where no time passes, round-off decides the step.
        small = abs(newton) <= tol**0.25 * jnp.minimum(longest, 1)
        done = small | ~(abs(remaining) > 8 * float(info.eps) * time) | (s >= s_max - 1)

        def add_node(carry: Arrays, node: jax.Array) -> tuple[Arrays, None]:
            slope = dt_ds(s + node[0] * step)
            return (carry[0] - node[1] * step * slope, slope), None

        remaining, slope = lax.scan(add_node, carry[1:3], jnp.asarray(rule))[0]
        return s + step, remaining, slope, jnp.where(done, run + 1, 0), count + 1

    # Two converged steps in a row, so that derivatives, which lag the values, converge too.
    zero = jnp.zeros_like(gap)
    first: Arrays = zero, zero + time, dt_ds(zero), jnp.zeros_like(gap, jnp.int32), jnp.int32(0)
    s, *_, run, _ = lax.while_loop(lambda c: (c[3] < 2).any() & (c[4] < _MAX_STEPS), update, first)
    return jnp.where(run >= 2, sign * jnp.tanh(path(s)), run_time_nan(lax.stop_gradient(s)))


def knee_of_flow(phase: jax.Array, ratio: jax.Array, time: jax.Array) -> jax.Array:
    """The knee of the map S: the v that comes close to u* in this time. Above it S is flat.

    `ratio` is θ/θc. The knee only guides a table, which checks itself.
    """
    end = jnp.maximum(phase - jnp.maximum(1 - phase, 4 * np.finfo(time.dtype).eps), phase / 2)
    nodes, weights = (x.astype(time.dtype) for x in np.polynomial.legendre.leggauss(48))

    def improve(_: int, log_v: jax.Array) -> jax.Array:
        """Newton's method for log v, in which the time taken is concave."""
        first, last = jnp.arctanh(jnp.exp(log_v)), jnp.arctanh(end)
        w = (first + last) / 2 + (last - first) / 2 * nodes
        u = jnp.tanh(w)
        smooth = (1 / (u - ratio * w) - 1 / ((1 - ratio) * u)) / jnp.cosh(w) ** 2
        taken = (jnp.log(end) - log_v) / (1 - ratio) + (last - first) / 2 * (weights * smooth).sum()
        return log_v + (taken - time) * (1 - ratio * first * jnp.exp(-log_v))

    knee = jnp.exp(lax.fori_loop(0, 8, improve, jnp.log(end)))
    return jnp.where((knee > 1e-20) & (knee < 1), knee, 0.01)


def _panel(log_gap: jax.Array, above: jax.Array, w_star: jax.Array) -> jax.Array:
    """The longest accurate panel: a fraction of the distance to the integrand's nearest pole.

    `log_gap` is log |w*/w − 1|. The poles are at w = ±iπ/2 and, above the phase, at w = ∞.
    """
    log_pole = jnp.log(1 + (2 * w_star / np.pi) ** 2) / 2
    distance = jnp.where(above, abs(log_gap), jnp.sqrt((log_gap - log_pole) ** 2 + 2.4))
    fraction = jnp.where(log_gap < -2, 1.5, 0.6).astype(log_gap.dtype)
    return jnp.where(log_gap < _LINEAR, jnp.inf, distance * fraction)


def _panel_in_one_well(log_w: jax.Array, log_pole: jax.Array) -> jax.Array:
    """The longest accurate panel for one well, with poles near w = ±i·exp(log_pole)."""
    distance = jnp.sqrt(jnp.minimum(log_w - log_pole, 0) ** 2 + 2.4)
    return jnp.minimum(0.5 * distance, 1.5 * jnp.exp(-log_w))


def _tanh_over(x: jax.Array, decay: jax.Array) -> Arrays:
    """The numerator and denominator of tanh(x)/x, given e^(−2|x|). Both are smooth at 0."""
    near, square = abs(x) < 0.5, x * x
    # Lambert's continued fraction, 1/(1 + x²/(3 + x²/(5 + …))), scaled to stay near 1.
    top, bottom = jnp.ones_like(x), jnp.ones_like(x)
    for odd in range(15, 0, -2):
        top, bottom = bottom, bottom + square * top * (1 / (odd * (odd + 2)))
    return jnp.where(near, top, 1 - decay), jnp.where(near, bottom, (1 + decay) * abs(x))
