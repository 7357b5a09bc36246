"""The values of u on Dirichlet walls.

Every operator of this layer takes those values to be zero. So it acts on u less the lifting: the
harmonic field that has those values.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Number
from jaxstrang._base.vectors import total
from jaxstrang._space.axis import Dirichlet, DirichletAxis, PeriodicAxis
from jaxstrang._space.grid import Grid, axes_of, coordinates, mean
from jaxstrang._space.laplacian import filter_modes
from jaxstrang._space.modes import Modes


def periodic_axes(grid: Grid) -> list[int]:
    """The axes that have no walls."""
    return [axis.index for axis in axes_of(grid) if isinstance(axis, PeriodicAxis)]


def dirichlet_axes(grid: Grid) -> dict[int, Dirichlet]:
    """The walls of each Dirichlet axis, by its index."""
    return {axis.index: axis.boundary for axis in axes_of(grid) if isinstance(axis, DirichletAxis)}


def refuse_dirichlet(grid: Grid, who: str) -> None:
    for wall in dirichlet_axes(grid).values():
        raise ValueError(
            f'{who} cannot have the walls {wall}. Use boundary="neumann" or "periodic".'
        )


def lifting(grid: Grid, dtype: np.dtype) -> Number:
    """The field s with Δs = 0 and the Dirichlet walls' values; a plain 0 if those are all 0."""
    lines = {axis: line for axis, (line, _) in interpolants(grid, dtype).items()}
    if len(lines) < 2:
        return sum(lines.values())
    # Σ Δₐ(s − lineₐ) = 0 over the axes a, so on each mode s = Σ λₐ lineₐ / Σ λₐ.
    return sum(filter_modes(grid, x, functools.partial(_weight, a)) for a, x in lines.items())


def mean_square_gradient_of_lifting(grid: Grid, dtype: np.dtype) -> Number:
    """The mean of |∇s|² for the `lifting` s. For any u, ∫|∇u|² = ∫|∇s|² + ∫|∇(u − s)|²."""
    lines = interpolants(grid, dtype)
    result: Number = sum(slope**2 for _, slope in lines.values())
    if len(lines) > 1:
        s = jnp.asarray(lifting(grid, dtype))
        for axis, (line, _) in lines.items():
            second_derivative = filter_modes(grid, s - line, operator.itemgetter(axis))
            result -= mean(grid, (s - line) * second_derivative)
    return result


def _weight(axis: int, eigenvalues: list[Modes]) -> Modes:
    return eigenvalues[axis] / total(eigenvalues)


def interpolants(grid: Grid, dtype: np.dtype) -> dict[int, tuple[jax.Array, float]]:
    """The line through each Dirichlet axis's two values, and its slope. Empty if all are 0."""
    walls, lines = dirichlet_axes(grid), {}
    if any(wall.low or wall.high for wall in walls.values()):
        x = coordinates(grid, jnp.dtype(dtype))
        for axis, wall in walls.items():
            low, high = grid.bounds[axis]
            slope = (wall.high - wall.low) / (high - low)
            lines[axis] = wall.low + slope * (x[axis] - low), slope
    return lines
