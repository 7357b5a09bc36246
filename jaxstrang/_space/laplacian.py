"""A grid's Laplacian, and functions of it through its eigenbasis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base.vectors import total
from jaxstrang._space import blocks, halo
from jaxstrang._space.grid import Grid
from jaxstrang._space.modes import eigenvalues, from_modes, to_modes

Multiplier = Callable[[list[jax.Array]], jax.Array]


def scale_modes(factor: jax.Array, modes: jax.Array) -> jax.Array:
    """A real factor times coefficients that may be complex, and may be a stack."""
    return lax.broadcast_to_rank(factor.astype(modes.dtype), modes.ndim) * modes


def filter_modes(grid: Grid, u: jax.Array, multiplier: Multiplier) -> jax.Array:
    """Scale each mode of `u` by a function of the `eigenvalues`."""
    factor = multiplier(eigenvalues(grid, u.dtype))
    return from_modes(grid, scale_modes(factor, to_modes(grid, u)))


def laplacian(grid: Grid, u: jax.Array) -> jax.Array:
    """Δu, for a field that is zero on any Dirichlet wall."""
    if grid.laplacian == "spectral":
        return filter_modes(grid, u, total)
    return blocks.blockwise(grid.sharding, functools.partial(_second_difference, grid), u)


def _second_difference(grid: Grid, u: jax.Array) -> jax.Array:
    result = jnp.zeros_like(u)
    for axis in halo.coupled_axes(grid):
        before, after = halo.neighbours(grid, u, axis)
        result += ((before - u) + (after - u)) * grid.spacing[axis] ** -2
    return result
