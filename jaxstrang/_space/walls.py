"""The values of u on Dirichlet walls.

Every operator here takes those values to be zero. So diffusion acts on u less the steady solution
of the heat equation that has them.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Number
from jaxstrang._base.vectors import total
from jaxstrang._space.axis import Dirichlet, DirichletAxis, PeriodicAxis
from jaxstrang._space.grid import Grid, axes_of, coordinates
from jaxstrang._space.laplacian import filter_modes
from jaxstrang._space.modes import Modes


def periodic_axes(grid: Grid) -> list[int]:
    """The axes that have no walls."""
    return [axis.index for axis in axes_of(grid) if isinstance(axis, PeriodicAxis)]


def dirichlet_axes(grid: Grid) -> dict[int, Dirichlet]:
    return {axis.index: axis.boundary for axis in axes_of(grid) if isinstance(axis, DirichletAxis)}


def refuse_dirichlet(grid: Grid, who: str) -> None:
    for wall in dirichlet_axes(grid).values():
        raise ValueError(
            f'{who} cannot have the walls {wall}. Use boundary="neumann" or "periodic".'
        )


def lifting(grid: Grid, dtype: np.dtype) -> Number:
    """The harmonic field with the walls' values; a plain 0 if they all are."""
    lines = _lines(grid, dtype)
    if len(lines) < 2:
        return sum(lines.values())
    # Σ Δₐ(u − lineₐ) = 0, solved mode by mode.
    return sum(filter_modes(grid, x, functools.partial(_weight, a)) for a, x in lines.items())


def mean_square_gradient_of_lifting(grid: Grid, dtype: np.dtype) -> Number:
    """Of the `lifting`. That of any other field is this plus that of its offset."""
    lines = _lines(grid, dtype)
    mean: Number = sum(_slope(grid, axis) ** 2 for axis in lines)
    if len(lines) > 1:
        steady = jnp.asarray(lifting(grid, dtype))
        for axis, line in lines.items():
            bend = filter_modes(grid, steady - line, operator.itemgetter(axis))
            mean -= ((steady - line) * bend).mean()
    return mean


def line_along(grid: Grid, axis: int, dtype: np.dtype) -> tuple[Number, float]:
    """The straight line between the values on the walls of an axis, and its slope; or zeros."""
    line = _lines(grid, dtype).get(axis)
    return (0.0, 0.0) if line is None else (line, _slope(grid, axis))


def _weight(axis: int, eigenvalues: list[Modes]) -> Modes:
    return eigenvalues[axis] / total(eigenvalues)


def _slope(grid: Grid, axis: int) -> float:
    (low, high), wall = grid.bounds[axis], dirichlet_axes(grid)[axis]
    return (wall.high - wall.low) / (high - low)


def _lines(grid: Grid, dtype: np.dtype) -> dict[int, jax.Array]:
    """For each Dirichlet axis, the straight line between the values on its walls."""
    walls = dirichlet_axes(grid)
    if not any(wall.low or wall.high for wall in walls.values()):
        return {}
    position = coordinates(grid, jnp.dtype(dtype))
    return {
        axis: wall.low + _slope(grid, axis) * (position[axis] - grid.bounds[axis][0])
        for axis, wall in walls.items()
    }
