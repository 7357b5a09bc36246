"""Fields of Gaussian noise. A cell's variance is in inverse proportion to its volume."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base.pytree import replaced
from jaxstrang._space import blocks, faces, walls
from jaxstrang._space.domain import fractions
from jaxstrang._space.grid import Grid, axes_of, volumes, weighted, whole
from jaxstrang._space.modes import Modes, squared_wavenumbers
from jaxstrang._space.polynomials import filtered

_SLIVER = 0.1


def white_noise(grid: Grid, key: jax.Array, dtype: np.dtype | type) -> jax.Array:
    """A field of independent standard normals, which does not depend on the sharding."""
    explicit = grid.sharding if blocks.is_explicit(grid.sharding) else None
    noise = jax.random.normal(key, grid.shape, dtype, out_sharding=explicit)
    return blocks.place(grid.sharding, noise)


def filtered_noise(grid: Grid, size: Modes, key: jax.Array) -> jax.Array:
    """White noise, with each mode multiplied by its `size`."""
    noise = weighted(grid, white_noise(grid, key, size.dtype), -0.5)
    if grid.domain is not None:
        noise *= _limiter(fractions(grid.domain, size.dtype))
    return filtered(grid, size, noise)


def divergence_of_noise(grid: Grid, size: Modes, key: jax.Array) -> jax.Array:
    """The divergence of white noise, with each mode multiplied by its `size`."""
    if grid.domain is None:
        return filtered_noise(grid, size * jnp.sqrt(squared_wavenumbers(grid, size.dtype)), key)
    psi = fractions(grid.domain, size.dtype)
    noise = jnp.zeros_like(psi)
    wrapped = replaced(whole(grid), boundary=("periodic",) * grid.ndim, symmetry=None)
    for i, (_, opening) in faces.openings(grid, size.dtype).items():
        axis, is_open = axes_of(grid)[i], (face := psi * opening) > 0
        area = faces.areas(axis, size.dtype)[1] * volumes(whole(grid), size.dtype)
        is_inner = (np.arange(axis.size) < axis.size - 1) | (i in walls.periodic_axes(grid))
        root = jnp.sqrt(area * jnp.where(is_open, face, 1)) * _limiter(face)
        flux = white_noise(grid, jax.random.fold_in(key, i), size.dtype) * root
        flux = jnp.where(is_open & axis.along(is_inner), flux, 0)  # Through the face after a cell.
        noise += (flux - faces.neighbours(wrapped, flux)[i][0]) / axis.spacing
    return filtered(grid, size, weighted(grid, noise, -1))


def _limiter(fraction: jax.Array) -> jax.Array:
    """A factor with which a sliver gets no larger kicks than a tenth of a cell does."""
    return jnp.sqrt(jnp.clip(fraction / _SLIVER, jnp.finfo(fraction.dtype).tiny, 1))
