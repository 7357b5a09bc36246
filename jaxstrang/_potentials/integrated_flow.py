"""The flow of u′ = g(u) for any potential, by extrapolated midpoint steps of order 10.

Every point chooses its own steps.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays
from jaxstrang._base.checkpoint import checkpointed_while
from jaxstrang._potentials.protocol import Bulk

_COUNTS = (2, 4, 6, 8, 10)
_MOST_STEPS = 4096
# A limit on step·|g′|. At an equilibrium the error is zero, but the derivative's is not.
_LONGEST = 0.8


def integrated_flow(bulk: Bulk, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
    """u(τ) from u(0) = v, or NaN where that cannot be reached within `tol`."""
    frozen, duration = lax.stop_gradient((bulk, tau))
    low, high = frozen.span()
    eps = float(jnp.finfo(v.dtype).eps)

    # Time is counted in shares of τ, so that the chosen steps stretch with it.
    def attempt(carry: Arrays) -> Arrays:
        u, left, share = carry
        now = lax.stop_gradient(u)
        force, slope = jax.jvp(frozen.force, (now,), (jnp.ones_like(now),))
        share = jnp.fmin(jnp.minimum(share, left), _LONGEST / abs(duration * slope))
        error = abs(_extrapolate(frozen, now, duration * share)[1])
        size = jnp.maximum(abs(now), (high - low) / 2)
        ratio = jnp.nan_to_num(error / (size * (tol * share + 8 * eps)), nan=1e9)
        accepted = (ratio <= 1) & (left > 0)
        # Taken again from a safe place, or a trial that failed would put NaN in the derivatives.
        start = jnp.where(accepted, u, (low + high) / 2)
        change, _ = _extrapolate(bulk, start, tau * jnp.where(accepted, share, 0))
        left = jnp.where(accepted, left - share, left)
        hopeless = (left > 0) & (~jnp.isfinite(force) | (share < eps))
        share = share * jnp.clip(0.8 * ratio ** (-1 / 8), 0.1, 4)
        return jnp.where(accepted, u + change, u), jnp.where(hopeless, -1, left), share

    first: Arrays = v, jnp.ones_like(v), jnp.ones_like(v)
    u, left, _ = checkpointed_while(lambda c: (c[1] > 0).any(), attempt, first, most=_MOST_STEPS)
    return jnp.where(left == 0, u, jnp.nan)


def _extrapolate(bulk: Bulk, u: jax.Array, length: jax.Array) -> Arrays:
    """The change of u over one step, and an estimate of its error."""
    best, next_best = extrapolation_weights(_COUNTS), extrapolation_weights(_COUNTS[1:])
    plan = [
        (1 / n, j == 0, best[n] * (j == n - 1), (best[n] - next_best.get(n, 0)) * (j == n - 1))
        for n in _COUNTS
        for j in range(n)
    ]

    def substep(carry: Arrays, item: jax.Array) -> tuple[Arrays, None]:
        (before, now, change, error), (share, first, weight, gap) = carry, item
        before, now = before * (1 - first), now * (1 - first)
        after = before + (2 - first) * share * length * bulk.force(u + now)
        return (now, after, change + weight * after, error + gap * after), None

    zeros: Arrays = (jnp.zeros_like(u),) * 4
    return lax.scan(substep, zeros, jnp.asarray(np.array(plan), u.dtype))[0][2:]


def extrapolation_weights(counts: Sequence[int]) -> dict[int, float]:
    """The weights that cancel the even powers of the error in runs of `counts` substeps."""
    return {k: math.prod(k**2 / (k**2 - j**2) for j in counts if j != k) for k in counts}
