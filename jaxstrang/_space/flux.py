"""The inflow ∇·(m ∇μ) with a coefficient m that varies, where nothing crosses a wall.

For any m ≥ 0 it is symmetric, never positive and sums to zero. For m = 1 it is the grid's own Δ.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._space import blocks, halo
from jaxstrang._space.derivative import derivative_symbol
from jaxstrang._space.grid import Grid, axes_of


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


def _by_transform(grid: Grid, i: int, m: jax.Array, mu: jax.Array) -> jax.Array:
    """∂(m ∂μ/∂x)/∂x along axis i, by FFT. The Nyquist mode diffuses with the mean of m.

    That is algorithm 3 of S. G. Johnson's "Notes on FFT-based differentiation".
    """
    axis = axes_of(grid)[i]

    def of_lines(*lines: jax.Array) -> jax.Array:
        m, mu = map(axis.one_period, lines)
        n, modes = mu.shape[i], jnp.fft.rfft(mu, axis=i)
        ik = derivative_symbol(axis, n).astype(modes.dtype)
        nyquist = axis.along(2 * np.arange(n // 2 + 1) == n) * np.pi / axis.spacing
        flux = jnp.fft.rfft(m * jnp.fft.irfft(ik * modes, n, i), axis=i)
        decay = m.mean(i, keepdims=True) * (nyquist**2).astype(m.dtype)
        result = jnp.fft.irfft(ik * flux - decay.astype(modes.dtype) * modes, n, i)
        return jax.lax.slice_in_dim(result, 0, axis.size, axis=i)

    return blocks.with_axis_whole(grid.sharding, i, of_lines, m, mu)
