"""Halos: the ghost cells beyond the edges of a block, which stencils read."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays
from jaxstrang._space import blocks
from jaxstrang._space.axis import DirichletAxis, WalledAxis
from jaxstrang._space.grid import Grid, axes_of


def coupled_axes(grid: Grid) -> list[int]:
    """The axes along which Δ is not zero: those with several nodes or Dirichlet walls."""
    return [x.index for x in axes_of(grid) if x.size > 1 or isinstance(x, DirichletAxis)]


def extend(grid: Grid, block: jax.Array, axis: int, width: int) -> jax.Array:
    """A device's block, with `width` ghost cells on both sides of an axis."""
    n, filled, extended = block.shape[axis], 0, block
    # A halo wider than the block takes several exchanges, each adding one more block.
    while filled < width:
        wanted = min(width, filled + n)
        head = lax.slice_in_dim(extended, filled, filled + wanted, axis=axis)
        tail = lax.slice_in_dim(extended, filled + n - wanted, filled + n, axis=axis)
        before, after = _exchange(grid, axis, head, tail)
        filled, extended = wanted, jnp.concatenate([before, block, after], axis)
    return extended


def neighbours(grid: Grid, block: jax.Array, axis: int) -> Arrays:
    """uⱼ₋₁ and uⱼ₊₁ along an axis, at each node j of a block."""
    extended = extend(grid, block, axis, 1)
    return tuple(lax.slice_in_dim(extended, i, i + block.shape[axis], axis=axis) for i in (0, 2))


def _exchange(grid: Grid, axis: int, head: jax.Array, tail: jax.Array) -> Arrays:
    """The ghost cells before and after a block, from the first and last cells of every block."""
    mesh_axes = blocks.split_over(grid.sharding, grid.ndim)[axis]
    before = blocks.pass_along(grid.sharding, mesh_axes, tail, 1)
    after = blocks.pass_along(grid.sharding, mesh_axes, head, -1)
    if not isinstance(walled := axes_of(grid)[axis], WalledAxis):
        return before, after
    mirrored = walled.mirrored(head), walled.mirrored(tail)
    if not mesh_axes:
        return mirrored
    index, last = lax.axis_index(mesh_axes), blocks.part_count(grid.sharding, mesh_axes) - 1
    return jnp.where(index == 0, mirrored[0], before), jnp.where(index == last, mirrored[1], after)
