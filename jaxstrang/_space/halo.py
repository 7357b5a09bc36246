"""Halos: the ghost cells beyond the edges of a block, which stencils read."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays
from jaxstrang._space import blocks
from jaxstrang._space.axis import Dirichlet, WalledAxis
from jaxstrang._space.grid import Grid, axes_of


def coupled_axes(grid: Grid) -> list[int]:
    """The axes along which Δ is not zero: those with several nodes or Dirichlet walls."""
    return [x.index for x in axes_of(grid) if x.size > 1 or isinstance(x.boundary, Dirichlet)]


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


def padded(grid: Grid, block: jax.Array, axes: Sequence[int]) -> jax.Array:
    """A block with one ghost cell on both sides of these axes, and beyond its corners.

    The ghosts are written into one copy, which XLA reads faster than a concatenation for each axis.
    """
    widths = [int(axis in axes) for axis in range(block.ndim)]
    result = lax.pad(block, np.zeros((), block.dtype), [(x, x, 0) for x in widths])
    for k, axis in enumerate(axes):
        n = block.shape[axis]
        edges = [lax.slice_in_dim(block, i, i + 1, axis=axis) for i in (0, n - 1)]
        for earlier in axes[:k]:
            edges = [extend(grid, edge, earlier, 1) for edge in edges]
        for ghosts, index in zip(_exchange(grid, axis, *edges), (0, n + 1), strict=True):
            start = [index if i == axis else int(i in axes[k:]) for i in range(block.ndim)]
            result = lax.dynamic_update_slice(result, ghosts, start)
    return result


def neighbours(grid: Grid, block: jax.Array, axes: Sequence[int] = ()) -> dict[int, Arrays]:
    """For these axes or all coupled ones, uⱼ₋₁ and uⱼ₊₁ along it at each node j of a block."""
    axes = axes or coupled_axes(grid)
    whole = padded(grid, block, axes)

    def shifted(axis: int, index: int) -> jax.Array:
        start = [index if i == axis else int(i in axes) for i in range(block.ndim)]
        return lax.slice(whole, start, np.add(start, block.shape).tolist())

    return {axis: (shifted(axis, 0), shifted(axis, 2)) for axis in axes}


def _exchange(grid: Grid, axis: int, head: jax.Array, tail: jax.Array) -> Arrays:
    """The ghost cells before and after a block, from the first and last cells of every block."""
    mesh_axes = blocks.split_over(grid.sharding, grid.ndim)[axis]
    before = blocks.pass_along(grid.sharding, mesh_axes, tail, 1)
    after = blocks.pass_along(grid.sharding, mesh_axes, head, -1)
    if not isinstance(walled := axes_of(grid)[axis], WalledAxis):
        return before, after
    mirrored = walled.mirrored(head, 0), walled.mirrored(tail, 1)
    if not mesh_axes:
        return mirrored
    index, last = lax.axis_index(mesh_axes), blocks.part_count(grid.sharding, mesh_axes) - 1
    return jnp.where(index == 0, mirrored[0], before), jnp.where(index == last, mirrored[1], after)
