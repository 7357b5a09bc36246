"""Numbers that describe a field.

All are differentiable and can be used in `observe`. A field may have leading axes, and one that
holds NaN gives NaN.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.derivatives import nan_unless
from jaxstrang._space import blocks, halo
from jaxstrang._space.grid import Grid, as_field, for_each_field, in_cells, spectral_and_free
from jaxstrang._space.laplacian import filter_modes, total

__all__ = ["domain_size", "interface_area", "phase_fraction"]

_Phases = Sequence[ArrayLike]


def phase_fraction(grid: Grid, u: ArrayLike, *, phases: _Phases = (-1.0, 1.0)) -> jax.Array:
    """The share of the box in the upper phase: the mean of (u − low)/(high − low).

    Args:
        grid: The grid that `u` is on.
        u: The field.
        phases: `(low, high)`, such as `potential.bounds`.

    Example:
        >>> float(js.measure.phase_fraction(js.Grid(4), [1, -1, -1, -1]))
        0.25
    """
    cells, _ = in_cells(grid)
    return cells.integrate(_indicator(grid, u, phases)) / math.prod(hi for _, hi in cells.bounds)


def interface_area(grid: Grid, u: ArrayLike, *, phases: _Phases = (-1.0, 1.0)) -> jax.Array:
    """∫ |∇u| / (high − low): the interfaces' area in 3-D, length in 2-D and number in 1-D.

    This is the size of the level sets, averaged over the levels. Walls do not count.

    Args:
        grid: The grid that `u` is on.
        u: The field.
        phases: `(low, high)`, such as `potential.bounds`.

    Example:
        >>> float(js.measure.interface_area(js.Grid(6), [1, 1, 1, -1, -1, -1]).round(6))
        2.0
    """
    indicator, (cells, unit) = _indicator(grid, u, phases), in_cells(grid)
    return _interface_area(spectral_and_free(cells), indicator) * unit ** (grid.ndim - 1)


def domain_size(grid: Grid, u: ArrayLike) -> jax.Array:
    """2π Σ S(k) / Σ |k| S(k), where S is the structure factor of u less its mean.

    For stripes this is their wavelength. It is infinite for a uniform field.

    Args:
        grid: The grid that `u` is on.
        u: The field.

    Example:
        >>> grid = js.Grid(32, bounds=(0, 6))
        >>> float(js.measure.domain_size(grid, jnp.sin(jnp.pi * grid.coords()[0])).round(6))
        2.0
    """
    field = as_field("u", u, grid, leading_axes=True)
    cells, unit = in_cells(grid)
    return _domain_size(spectral_and_free(cells), field) * unit


def _indicator(grid: Grid, u: ArrayLike, phases: _Phases) -> jax.Array:
    field = jnp.asarray(as_field("u", u, grid, leading_axes=True))
    ends = [checks.known(checks.as_real("phases", end)) for end in phases]
    if len(ends) != 2 or any(end.shape not in ((), grid.shape) for end in ends):
        raise ValueError("phases must be (low, high): two numbers, or two fields.")
    ordered = checks.require(checks.is_below(*ends), lambda: "phases must have low < high.", ends)
    low, high = (jnp.broadcast_to(end, field.shape) for end in checks.cast(ends, field.dtype))
    return nan_unless(ordered, (field - low) / (high - low))


@bounded_jit
def _interface_area(grid: Grid, indicator: jax.Array) -> jax.Array:
    def steepness(block: jax.Array) -> jax.Array:
        squares = jnp.zeros_like(block)
        for axis in halo.coupled_axes(grid):
            before, after = halo.neighbours(grid, block, axis)
            squares += ((after - before) / (2 * grid.spacing[axis])) ** 2
        # Kept off the root's infinite slope, in a way that still passes NaN on.
        flat = squares < float(np.finfo(block.dtype).tiny) ** 0.5
        return jnp.where(flat, 0 * block, jnp.sqrt(jnp.where(flat, 1, squares)))

    of_field = functools.partial(blocks.blockwise, grid.sharding, steepness)
    return grid.integrate(for_each_field(of_field, grid, indicator))


@bounded_jit
def _domain_size(grid: Grid, u: jax.Array) -> jax.Array:
    def of_field(u: jax.Array) -> jax.Array:
        wave = u - u.mean()
        power = grid.integrate(wave**2)
        moment = grid.integrate(wave * filter_modes(grid, wave, lambda k: jnp.sqrt(-total(k))))
        uniform = power <= (8 * jnp.finfo(u.dtype).eps) ** 2 * grid.integrate(u**2)
        return jnp.where(uniform, jnp.inf, 2 * np.pi * power / jnp.where(uniform, 1, moment))

    return for_each_field(of_field, grid, u)
