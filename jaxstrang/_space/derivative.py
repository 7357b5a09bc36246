"""First derivatives at the nodes: central differences, or those of the modes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._space import blocks, halo
from jaxstrang._space.axis import Axis
from jaxstrang._space.grid import Grid


def derivative(grid: Grid, axis: Axis, u: jax.Array) -> jax.Array:
    """∂u/∂x along an axis, for a field that is zero on any Dirichlet wall."""

    def by_differences(block: jax.Array) -> jax.Array:
        before, after = halo.neighbours(grid, block, axis.index)
        return (after - before) * (0.5 / axis.spacing)

    def of_lines(lines: jax.Array) -> jax.Array:
        lines, i = axis.one_period(lines), axis.index
        modes = jnp.fft.rfft(lines, axis=i)
        ik = derivative_symbol(axis, n := lines.shape[i]).astype(modes.dtype)
        return lax.slice_in_dim(jnp.fft.irfft(ik * modes, n, i), 0, axis.size, axis=i)

    by_transform = functools.partial(blocks.with_axis_whole, grid.sharding, axis.index, of_lines)
    spectral = grid.laplacian == "spectral"
    return blocks.blockwise(grid.sharding, by_transform if spectral else by_differences, u)


def derivative_symbol(axis: Axis, n: int) -> np.ndarray:
    """The symbol ik of ∂/∂x on a real FFT of n nodes, with 0 for the Nyquist mode."""
    k = 2 * np.pi * np.fft.rfftfreq(n, axis.spacing)
    return axis.along(np.where(2 * np.arange(len(k)) == n, 0, 1j * k))
