"""First derivatives at the nodes: central differences, or those of the modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._space import blocks, halo
from jaxstrang._space.grid import Grid, along


def slope(grid: Grid, axis: int, u: jax.Array) -> jax.Array:
    """∂u/∂x along an axis, where u is even about Neumann walls and odd about Dirichlet ones."""

    def by_differences(block: jax.Array) -> jax.Array:
        before, after = halo.neighbours(grid, block, axis)
        return (after - before) * (0.5 / grid.spacing[axis])

    def of_lines(lines: jax.Array) -> jax.Array:
        lines = one_period(grid, axis, lines)
        modes = jnp.fft.rfft(lines, axis=axis)
        factors = slope_factors(grid, axis, n := lines.shape[axis]).astype(modes.dtype)
        return lax.slice_in_dim(
            jnp.fft.irfft(factors * modes, n, axis), 0, grid.shape[axis], 1, axis
        )

    def by_transform(block: jax.Array) -> jax.Array:
        return blocks.with_axis_whole(grid.sharding, axis, of_lines, block)

    spectral = grid.laplacian == "spectral"
    return blocks.blockwise(grid.sharding, by_transform if spectral else by_differences, u)


def one_period(grid: Grid, axis: int, lines: jax.Array) -> jax.Array:
    """Whole lines along an axis, followed by their mirror image if it has walls."""
    if (kind := grid.boundary[axis]) == "periodic":
        return lines
    return jnp.concatenate([lines, (1 if kind == "neumann" else -1) * jnp.flip(lines, axis)], axis)


def slope_factors(grid: Grid, axis: int, n: int) -> np.ndarray:
    """ik on each mode of a real FFT of n nodes. The shortest wave has no slope at any node."""
    k = 2 * np.pi * np.fft.rfftfreq(n, grid.spacing[axis])
    return along(axis, grid.ndim, np.where(2 * np.arange(len(k)) == n, 0, 1j * k))
