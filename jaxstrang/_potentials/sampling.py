"""A reaction's map at thousands of points, by Chebyshev interpolation where it is smooth enough.

Each solve evaluates the force hundreds of times, which is slow if that is a network.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Number, PyTree
from jaxstrang._numerics.batching import batch_any
from jaxstrang._numerics.derivatives import nudge, sparse_jvp
from jaxstrang._numerics.series import chebyshev_series
from jaxstrang._potentials.reaction import ReactionMap

_NODES = 128  # The number of points in a table is a multiple of it.
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES


def sampled(react: ReactionMap, points: jax.Array, allowed: Number, rtol: float) -> jax.Array:
    """S v − v to the `allowed` error, stacked on its derivative along any probe, to `rtol`.

    One Chebyshev series serves all the points, if such a series follows both the map and the force.
    """
    frozen, flat = lax.stop_gradient(react), points.ravel()
    probe = frozen.bulk.probe()
    middle, half = (flat.max() + flat.min()) / 2, (flat.max() - flat.min()) / 2
    nodes, xi = middle + half * np.cos(_ANGLES).astype(flat.dtype), (flat - middle) / half

    def with_probe(function: Callable[[ReactionMap], jax.Array], of: ReactionMap) -> jax.Array:
        tangents = [] if probe is None else [sparse_jvp(function, (frozen,), [*probe, False])[1]]
        return jnp.stack([function(of), *tangents])

    def is_small(errors: jax.Array, rows: jax.Array) -> jax.Array:
        limits = jnp.stack([jnp.asarray(allowed, rows.dtype), *(rtol * abs(rows[1:]).max(1))])
        return (abs(errors) <= limits[:, None] / 4).all() | jnp.isnan(frozen.tau)

    tau_force = with_probe(lambda x: x.tau * x.bulk.force(jnp.append(nodes, flat)), frozen)
    at_nodes, at_points = jnp.split(tau_force, [_NODES], 1)
    has_smooth_force = is_small(_series(_coefficients(at_nodes), xi) - at_points, tau_force)

    @jax.checkpoint
    def solve(smooth: jax.Array, item: PyTree) -> tuple[jax.Array, jax.Array]:
        is_first, v = item
        rows = lax.cond(
            batch_any(~smooth),
            lambda: with_probe(lambda x: x.pointwise(v) - v, react),
            lambda: jnp.zeros_like(at_nodes),
        )
        tail = _coefficients(known := lax.stop_gradient(rows))[:, -8:]
        return smooth | (is_first & has_smooth_force & is_small(4 * tail, known)), rows

    batches = jnp.append(nodes, flat).reshape(-1, _NODES)
    smooth, rows = lax.scan(solve, jnp.array(False), (np.arange(len(batches)) == 0, batches))
    values = _series(_coefficients(jnp.where(smooth, rows[0], 0)), xi)
    values = nudge(values, jnp.where(at_points == 0, 0, values))  # An equilibrium stays one.
    solved = jnp.moveaxis(rows[1:], 1, 0).reshape(values.shape)
    return jnp.where(smooth, values, solved).reshape(-1, *points.shape)


def _coefficients(rows: jax.Array) -> jax.Array:
    """The Chebyshev coefficients of each row of values at the nodes."""
    matrix = np.cos(np.outer(_ANGLES, k := np.arange(_NODES))) * np.where(k, 2, 1) / _NODES
    return jnp.matmul(rows, matrix.astype(rows.dtype), precision="highest")


def _series(coefficients: jax.Array, xi: jax.Array) -> jax.Array:
    """Σ cₖ Tₖ(x) for each row."""
    ones = jnp.ones((len(coefficients), len(xi)), xi.dtype)
    return chebyshev_series(coefficients.T[..., None], lambda v: xi[None] * v, ones)
