"""The connected parts of a sample. Between two of them no flux can move anything."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxstrang._base import checks
from jaxstrang._base.pytree import pytree
from jaxstrang._space import blocks, walls
from jaxstrang._space.domain import least_fraction
from jaxstrang._space.grid import Grid, eagerly, for_each_field, jit_on_grid, masked, volumes, whole


def label_regions(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """A number from 1 for each region of cells that share faces, and 0 for the other cells."""
    from scipy import ndimage, sparse

    labels, count = ndimage.label(np.asarray(inside))
    faces = [
        np.moveaxis(labels, axis, 0)[[0, -1]].reshape(2, -1) for axis in walls.periodic_axes(grid)
    ]
    pairs = np.concatenate([np.zeros((2, 0), labels.dtype), *faces], axis=1)
    pairs = pairs[:, pairs.all(axis=0)]
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count + 1,) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1][labels].astype(np.int32)


@pytree()
class Pockets:
    """The pocket that each cell is in, and the cell's part of that pocket's volume."""

    labels: jax.Array
    weights: jax.Array

    def mean(self, grid: Grid, u: jax.Array) -> jax.Array:
        """In each cell, the mean over its pocket of a field or of each of a stack; 0 outside."""
        return for_each_field(lambda u: _sums(grid, self.labels, self.weights * u), grid, u)


def pockets_of(grid: Grid, dtype: np.dtype) -> Pockets | None:
    """The pockets of a grid's domain, if it has one. They are found on the host."""
    if grid.domain is None:
        return None
    inside = checks.known(grid.domain) > least_fraction(dtype)
    if isinstance(inside, np.ndarray):
        with eagerly(grid):
            return _weighed(grid, blocks.place(grid.sharding, label_regions(grid, inside)))
    labels = jax.ShapeDtypeStruct(grid.shape, np.int32)
    label = functools.partial(label_regions, whole(grid))
    on_host = functools.partial(jax.pure_callback, label, labels, vmap_method="sequential")
    gathered = blocks.place(grid.sharding, inside, P())
    found = blocks.on_blocks(grid.sharding, on_host, P(), P())(gathered)
    return _weighed(grid, blocks.place(grid.sharding, found))


@jit_on_grid
def _weighed(grid: Grid, labels: jax.Array) -> Pockets:
    assert grid.domain is not None
    cells = volumes(grid, grid.domain.dtype)
    return Pockets(labels, cells / masked(grid, _sums(grid, labels, cells), 1))


def _sums(grid: Grid, labels: jax.Array, u: jax.Array) -> jax.Array:
    """In each cell, the sum of u over its pocket."""
    mesh_axes = sum(blocks.split_over(grid.sharding, grid.ndim), ())
    most = math.prod(grid.shape) // 2 + 2  # As on a chessboard.

    def of_blocks(labels: jax.Array, u: jax.Array) -> jax.Array:
        sums = jnp.zeros(most, u.dtype).at[labels].add(u, mode="promise_in_bounds")
        return (lax.psum(sums, mesh_axes) if mesh_axes else sums)[labels]

    spec = blocks.field_spec(grid.sharding)
    return blocks.on_blocks(grid.sharding, of_blocks, (spec, spec), spec)(labels, u)
