"""The inflow ∇·(m ∇μ) with a coefficient m that varies, where nothing crosses a wall.

For any m ≥ 0 it is symmetric, never positive and sums to zero. For m = 1 it is the grid's own Δ.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._space import blocks, halo
from jaxstrang._space.grid import Grid, along
from jaxstrang._space.slope import one_period, slope_factors


def weighted_laplacian(grid: Grid, m: jax.Array, mu: jax.Array) -> jax.Array:
    along_axis = _by_transform if grid.laplacian == "spectral" else _through_faces

    def of_blocks(m: jax.Array, mu: jax.Array) -> jax.Array:
        terms = (along_axis(grid, axis, m, mu) for axis in halo.coupled_axes(grid))
        return sum(terms, jnp.zeros_like(mu))

    spec = blocks.field_spec(grid.sharding)
    return blocks.on_blocks(grid.sharding, of_blocks, (spec, spec), spec)(m, mu)


def largest_nearby(grid: Grid, m: jax.Array) -> jax.Array:
    """The largest of m over each node and its neighbours."""

    def of_block(m: jax.Array) -> jax.Array:
        around = (x for axis in halo.coupled_axes(grid) for x in halo.neighbours(grid, m, axis))
        return functools.reduce(jnp.maximum, around, m)

    return blocks.blockwise(grid.sharding, of_block, m)


def _through_faces(grid: Grid, axis: int, m: jax.Array, mu: jax.Array) -> jax.Array:
    """A face has the mean m of its two cells."""
    sides = zip(halo.neighbours(grid, m, axis), halo.neighbours(grid, mu, axis), strict=True)
    before, after = ((m + m_there) * (mu_there - mu) for m_there, mu_there in sides)
    return (before + after) * (grid.spacing[axis] ** -2 / 2)


def _by_transform(grid: Grid, axis: int, m: jax.Array, mu: jax.Array) -> jax.Array:
    """The shortest wave has no slope at any node, so it diffuses with the mean of m.

    That is algorithm 3 of S. G. Johnson's "Notes on FFT-based differentiation".
    """

    def of_lines(*lines: jax.Array) -> jax.Array:
        m, mu = (one_period(grid, axis, x) for x in lines)
        n, modes = mu.shape[axis], jnp.fft.rfft(mu, axis=axis)
        slope = slope_factors(grid, axis, n).astype(modes.dtype)
        shortest = (
            along(axis, grid.ndim, 2 * np.arange(n // 2 + 1) == n) * np.pi / grid.spacing[axis]
        )
        flux = jnp.fft.rfft(m * jnp.fft.irfft(slope * modes, n, axis), axis=axis)
        decay = m.mean(axis, keepdims=True) * (shortest**2).astype(m.dtype)
        result = jnp.fft.irfft(slope * flux - decay.astype(modes.dtype) * modes, n, axis)
        return jax.lax.slice_in_dim(result, 0, grid.shape[axis], axis=axis)

    return blocks.with_axis_whole(grid.sharding, axis, of_lines, m, mu)
