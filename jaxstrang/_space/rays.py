"""The values of a field along a ray."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

from jaxstrang._space import walls
from jaxstrang._space.grid import Grid, axes_of, masked

_SAMPLES_PER_CELL = 4


def first_crossing(grid: Grid, u: jax.Array, origin: jax.Array, unit: jax.Array) -> jax.Array:
    """The distance along a unit vector at which u first changes sign within the sample, or NaN.

    The field is interpolated linearly along each axis. The ray is as long as the box's diagonal.
    """
    step = min(grid.spacing) / _SAMPLES_PER_CELL
    diagonal = math.hypot(*(high - low for low, high in grid.bounds))
    distances = jnp.arange(math.ceil(diagonal / step) + 1, dtype=u.dtype) * step
    fields, indices = jnp.stack([masked(grid, u), masked(grid, jnp.ones_like(u))]), []
    in_box = jnp.ones(len(distances), bool)
    for axis in axes_of(grid):
        i = axis.index
        cells = (origin[i] + distances * unit[i]) / axis.spacing
        if i in walls.periodic_axes(grid):
            fields = jnp.concatenate([fields, fields.take(np.array([0]), i + 1)], i + 1)
            cells %= axis.size
        in_box &= abs(cells - axis.size / 2) < axis.size / 2 + 0.01  # A ray may run along a wall.
        indices.append(cells - axis.node_offset)
    values, cover = (map_coordinates(x, indices, 1, "nearest") for x in fields)
    inside = in_box & (cover >= 0.5)
    values = values / jnp.where(inside, cover, 1)
    crosses = inside[:-1] & inside[1:] & ((values[:-1] > 0) != (values[1:] > 0))
    k = jnp.argmax(crosses)
    drop = jnp.where(crosses[k], values[k] - values[k + 1], jnp.nan)
    return distances[k] + step * values[k] / drop
