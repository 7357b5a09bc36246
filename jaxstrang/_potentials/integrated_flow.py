"""The flow of u′ = g(u) for any potential, by the Gragg-Bulirsch-Stoer method of order 10.

Every point chooses its own steps, for the accuracy of its value and of its derivatives.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays, PyTree
from jaxstrang._numerics.checkpoint import checkpointed_while
from jaxstrang._numerics.derivatives import derivative_tolerance, sparse_jvp
from jaxstrang._potentials.protocol import Pointwise

_SUBSTEPS = (2, 4, 6, 8, 10)
_MAX_STEPS = 4096
# A limit on step·|g′|. At an equilibrium the error is zero, but the derivative's is not.
_MAX_STIFFNESS = 0.8
_MAX_CHANGE = 1 / 32  # Of half the interval, in one step: a longer one could pass over a bump.


def integrated_flow(bulk: Pointwise, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
    """u(τ) from u(0) = v, or NaN where that cannot be found within `tol`."""
    frozen, duration = lax.stop_gradient((bulk, tau))
    low, high = frozen.span()
    eps, probe = float(jnp.finfo(v.dtype).eps), frozen.probe()
    tangent_tol = max(derivative_tolerance(tol) / 100, 64 * eps)  # A narrow bump changes little.

    # Time is counted in fractions of τ, so that the chosen steps h scale with it.
    def attempt(carry: Arrays) -> tuple[Arrays, list[PyTree]]:
        u, left, h = carry
        now = lax.stop_gradient(u)
        force, slope = jax.jvp(frozen.force, (now,), (jnp.ones_like(now),))
        h = jnp.fmin(jnp.minimum(h, left), _MAX_STIFFNESS / abs(duration * slope))
        size = jnp.maximum(abs(now), (high - low) / 2)
        if probe is None:
            (du, error), tangent_err = _extrapolate(frozen, now, duration * h), 0 * h
        else:
            h = jnp.fmin(h, _MAX_CHANGE * size / abs(duration * force))
            trial = functools.partial(_extrapolate, u=now, length=duration * h)
            (du, error), (_, d_error) = sparse_jvp(trial, (frozen,), probe)
            tangent_err = jnp.where(d_error == 0, 0, abs(d_error / duration) / (h + 0.01))
        ratio = abs(error) / (size * (tol * h + 8 * eps))
        ratio = jnp.nan_to_num(jnp.maximum(ratio, tangent_err / tangent_tol), nan=1e9)
        accepted = (ratio <= 1) & (left > 0)
        # Taken again from a safe point, or a trial that failed would put NaN in the derivatives.
        start = jnp.where(accepted, u, (low + high) / 2)
        change, _ = _extrapolate(bulk, start, tau * jnp.where(accepted, h, 0))
        short = accepted & (abs(du) < eps**0.5 * size)
        change += _saltation(bulk, start, jnp.where(short, du, 0), slope)
        left = jnp.where(accepted, left - h, left)
        failed = (left > 0) & (~jnp.isfinite(force) | (h < eps))
        h = h * jnp.clip(0.8 * ratio ** (-1 / 8), 0.1, 4)
        return (jnp.where(accepted, u + change, u), jnp.where(failed, -1, left), h), []

    first: Arrays = v, jnp.ones_like(v), jnp.ones_like(v)
    u, left, _ = checkpointed_while(lambda c: (c[1] > 0).any(), attempt, first, _MAX_STEPS)[0]
    return jnp.where(left == 0, u, jnp.nan)


def _saltation(bulk: Pointwise, u: jax.Array, change: jax.Array, slope: jax.Array) -> jax.Array:
    """Zero, with the saltation term: the derivative that a short step gains if g jumps in it.

    A perturbation of u scales as g does, and a shift of the jump shows in the change of F.
    Second derivatives are not known there, and come out infinite or NaN.
    """
    frozen, start = lax.stop_gradient((bulk, u))
    ends = jnp.stack([start, start + change])
    before, after = frozen.force(ends)
    noise = float(jnp.finfo(u.dtype).eps) ** 0.5 * (abs(before) + abs(after) + abs(slope * start))
    jumps = (abs(after - before) > noise + 4 * abs(slope * change)) & (before * after > 0)
    rise = jnp.diff(bulk.potential.density(ends), axis=0)[0]
    gain = (after - before) * (u - start) - (rise - lax.stop_gradient(rise))
    gain = jnp.where(jumps, gain, 1) / jnp.where(jumps, before, 1)
    return jnp.where(jumps, gain + abs(gain) ** 1.5, 0)


def _extrapolate(bulk: Pointwise, u: jax.Array, length: jax.Array) -> Arrays:
    """The change of u over one step, and an estimate of its error."""
    best, next_best = extrapolation_weights(_SUBSTEPS), extrapolation_weights(_SUBSTEPS[1:])
    # Gragg's smoothing also samples g at the end of the step, where a kink could hide.
    smoothing = {-2: 0.25, -1: 0.5, 0: 0.25}
    substeps = []
    for n in _SUBSTEPS:
        weights = np.array([best[n], best[n] - next_best.get(n, 0)])  # In the result and the error.
        substeps += [(1 / n, j == 0, *smoothing.get(j - n, 0) * weights) for j in range(n + 1)]

    def substep(carry: Arrays, item: jax.Array) -> tuple[Arrays, None]:
        (before, now, change, error), (h, first, b, e) = carry, item
        before, now = before * (1 - first), now * (1 - first)
        after = before + (2 - first) * h * length * bulk.force(u + now)
        return (now, after, change + b * after, error + e * after), None

    zeros: Arrays = (jnp.zeros_like(u),) * 4
    return lax.scan(substep, zeros, jnp.asarray(np.array(substeps), u.dtype))[0][2:]


def extrapolation_weights(counts: Sequence[int]) -> dict[int, float]:
    """Richardson's weights, which cancel the even powers of the error of `counts` substeps."""
    return {k: math.prod(k**2 / (k**2 - j**2) for j in counts if j != k) for k in counts}
