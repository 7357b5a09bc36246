"""The area of the walls that nothing crosses: the box's, and the edge of the sample."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base.pytree import replaced
from jaxstrang._base.vectors import total
from jaxstrang._space import faces
from jaxstrang._space.axis import WalledAxis
from jaxstrang._space.diffusion import HeatFlow
from jaxstrang._space.domain import fractions
from jaxstrang._space.grid import (
    Grid,
    axes_of,
    coordinates,
    eagerly,
    jit_on_grid,
    masked,
    spectral_and_free,
    whole,
    without_flux,
)

_BLUR = 1.5  # The standard deviation, in cells, of the Gaussian that smooths a staircase.
_FLAT = 1e-4  # A blurred domain with less slope than this, per cell, has no normal.


def has_walls(grid: Grid) -> bool:
    """Whether there is any such wall."""
    signs = (x.mirror_signs() for x in axes_of(grid) if isinstance(x, WalledAxis))
    return grid.domain is not None or any(1 in pair for pair in signs)


def wall_area(grid: Grid, dtype: np.dtype) -> jax.Array:
    """The area of the walls in each cell, over the sample's volume in that cell.

    It is computed at once if the domain is known, and so not in every step that uses it.
    """
    with eagerly(grid):
        return _wall_area(grid, jnp.zeros_like(coordinates(grid, dtype)[0]))


@jit_on_grid
def _wall_area(grid: Grid, area: jax.Array) -> jax.Array:
    for axis in (x for x in axes_of(grid) if isinstance(x, WalledAxis)):
        ends = (axis.along(np.arange(axis.size) == j) for j in (0, axis.size - 1))
        walls = zip(faces.areas(axis, area.dtype), ends, axis.mirror_signs(), strict=True)
        area += total(x * (end & (sign > 0)) for x, end, sign in walls) / axis.spacing
    return area if grid.domain is None else masked(grid, area + _edge(without_flux(grid), area))


def _edge(grid: Grid, like: jax.Array) -> jax.Array:
    """Σ |ψᵢ − ψⱼ| |n·e|/((ψᵢ + ψⱼ) h) over a cell's faces, whose directions are e.

    Faces alone would overstate a slanted edge by up to √3. So each is projected onto the edge,
    whose normal n is that of the blurred domain.
    """
    assert grid.domain is not None
    psi, area = fractions(grid.domain, like.dtype), jnp.zeros_like(like)
    pixels = replaced(whole(grid), bounds=tuple((0, n) for n in grid.shape), symmetry=None)
    blurred = HeatFlow(spectral_and_free(pixels), jnp.asarray(_BLUR**2 / 2, psi.dtype))(psi)
    slopes = {
        i: (after - before) * (min(grid.spacing) / grid.spacing[i])
        for i, (before, after) in faces.neighbours(pixels, blurred).items()
    }
    beside = jax.tree.map(functools.partial(faces.neighbours, pixels), slopes)
    for i, pair in faces.neighbours(pixels, psi).items():
        for side, there in enumerate(pair):
            squares = {j: ((slopes[j] + beside[j][i][side]) / 4) ** 2 for j in slopes}
            projection = jnp.sqrt((squares[i] + _FLAT**2) / (total(squares.values()) + _FLAT**2))
            # Unlike abs, this has no derivative where the two fractions are equal.
            step = (psi - there) * jnp.sign(psi - there) / (masked(grid, psi, 1) + there)
            size = faces.areas(axes_of(grid)[i], psi.dtype)[side] / grid.spacing[i]
            area += size * step * projection
    return area
