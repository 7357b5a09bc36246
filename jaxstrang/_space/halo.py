"""The values beyond the edges of a block, which stencils read."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays
from jaxstrang._space import blocks
from jaxstrang._space.axis import DirichletAxis, WalledAxis
from jaxstrang._space.grid import Grid, axes_of


def coupled_axes(grid: Grid) -> list[int]:
    """The axes along which diffusion does anything."""
    return [x.index for x in axes_of(grid) if x.size > 1 or isinstance(x, DirichletAxis)]


def extend(grid: Grid, block: jax.Array, axis: int, width: int) -> jax.Array:
    """A device's block, with `width` more nodes on both sides of an axis."""
    n, have, extended = block.shape[axis], 0, block
    # A halo wider than the block takes several exchanges, each reaching one block further.
    while have < width:
        reach = min(width, have + n)
        head = lax.slice_in_dim(extended, have, have + reach, axis=axis)
        tail = lax.slice_in_dim(extended, have + n - reach, have + n, axis=axis)
        before, after = _exchange(grid, axis, head, tail)
        have, extended = reach, jnp.concatenate([before, block, after], axis)
    return extended


def neighbours(grid: Grid, block: jax.Array, axis: int) -> Arrays:
    """The node before each node of a block, and the one after."""
    extended = extend(grid, block, axis, 1)
    return tuple(lax.slice_in_dim(extended, i, i + block.shape[axis], axis=axis) for i in (0, 2))


def _exchange(grid: Grid, axis: int, head: jax.Array, tail: jax.Array) -> Arrays:
    """What lies before and after a block, given its own two ends."""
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
