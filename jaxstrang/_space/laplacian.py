"""A grid's Laplacian, and functions of it through its eigenbasis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base.vectors import total
from jaxstrang._numerics.derivatives import self_adjoint
from jaxstrang._space import blocks, faces, halo
from jaxstrang._space.grid import Grid, has_constant_cells, is_plain_box, weighted
from jaxstrang._space.modes import Modes, eigenvalues, from_modes, scale_modes, to_modes


def filter_modes(grid: Grid, u: jax.Array, multiplier: Callable[[list[Modes]], Modes]) -> jax.Array:
    """Apply the Fourier multiplier that is a function of the axes' `eigenvalues` to u."""
    factor = multiplier(eigenvalues(grid, u.dtype))
    return from_modes(grid, scale_modes(factor, to_modes(grid, u)))


def laplacian(grid: Grid, u: jax.Array) -> jax.Array:
    """Δu, for a field that is zero on any Dirichlet wall."""
    if grid.laplacian == "spectral":
        return filter_modes(grid, u, total)
    if not is_plain_box(grid):
        return symmetric(grid, lambda u: faces.diffusion(grid, u), u)

    def second_difference(u: jax.Array) -> jax.Array:
        result = jnp.zeros_like(u)
        for axis, (before, after) in halo.neighbours(grid, u).items():
            result += ((before - u) + (after - u)) * grid.spacing[axis] ** -2
        return result

    return self_adjoint(lambda u: blocks.blockwise(grid.sharding, second_difference, u), u)


def symmetric(grid: Grid, operator: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
    """A u, for an operator that is symmetric when weighted by the volumes V, and 0 outside.

    It may close over no tangent but the domain's. Without that, V A /V is a fast transpose.
    """
    if not has_constant_cells(grid):
        return operator(u)

    def transposed(_: object, y: jax.Array) -> jax.Array:
        return weighted(grid, operator(weighted(grid, y, -1)))

    return lax.custom_linear_solve(lambda x: x, u, lambda _, x: operator(x), transposed)
