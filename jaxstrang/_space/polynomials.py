"""Functions of a sample's Laplacian. It has no modes to scale, so they are polynomials in Δ."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._numerics.series import chebyshev_series, integrated_exponential
from jaxstrang._space import faces
from jaxstrang._space.domain import fractions
from jaxstrang._space.flux import largest_nearby
from jaxstrang._space.grid import Grid, for_each_field, masked, without_flux
from jaxstrang._space.laplacian import filter_modes, laplacian
from jaxstrang._space.modes import Modes, largest_squared_wavenumber, squared_wavenumbers

_SWEEPS, _WIDEST = 5, 24  # So many sweeps invert 1 − bΔ well while b k² stays below this.


def integrated_flow(grid: Grid, order: int, time: jax.Array, v: jax.Array) -> jax.Array:
    """t φ₁(tΔ) v or t² φ₂(tΔ) v, by its `order`, where t is the time."""
    operator = jax.tree_util.Partial(faces.diffusion, grid)
    return integrated_exponential(operator, largest_squared_wavenumber(grid), order, time, v)


def interpolation_grid(grid: Grid, degree: int) -> Grid:
    """A periodic line whose k² are the Chebyshev points of the sample's range of k²."""
    spacing = 2 / largest_squared_wavenumber(grid) ** 0.5
    return Grid(2 * degree, bounds=(0, 2 * degree * spacing))


def filtered(grid: Grid, values: Modes, u: jax.Array) -> jax.Array:
    """f(−Δ) u, from the values of f on the modes; on a sample, on those of `interpolation_grid`."""
    if grid.domain is None:
        return filter_modes(grid, u, lambda _: values)
    degree, factor = len(values) - 1, 2 / largest_squared_wavenumber(grid)
    weights = np.r_[1, np.full(degree - 1, 2), 1].astype(values.dtype)
    coefficients = weights * jnp.fft.irfft(values)[: degree + 1]
    return chebyshev_series(coefficients, lambda v: v + factor * laplacian(grid, v), u)


def approximate_inverse(grid: Grid, factors: Modes, order: int) -> Callable[[jax.Array], jax.Array]:
    """An approximation on a sample to the inverse of a polynomial in Δ, of order 1 or 2.

    The inverse has these `factors` on the modes of the box, which is a poor stand-in near the
    sample's edge. So a factor (1 − bΔ)⁻¹ that falls as fast on short waves is left to Chebyshev's
    iteration on the sample itself. A cell that is small beside its neighbours acts alone.
    """
    assert grid.domain is not None
    dtype, radius = factors.dtype, largest_squared_wavenumber(grid)
    k2, psi = squared_wavenumbers(grid, dtype), fractions(grid.domain, dtype)
    inverse = jnp.max(factors, where=(k2 > 0) | (order == 2), initial=0) / factors - 1
    b = jnp.maximum(inverse.max(), 0) / radius
    if order == 2:  # Of 1 + α k² + β k⁴, the factor with the smaller b: about β/α, or √β.
        slope = jnp.min(inverse / k2, where=k2 > 0, initial=jnp.inf)
        b = jnp.fmin(jnp.sqrt(b / radius), abs(b / slope - 1) / radius)
    b = jnp.minimum(b, _WIDEST / radius)
    points = np.cos(np.pi / 2 * (np.arange(_SWEEPS) + 0.5) / _SWEEPS) ** 2
    steps = 1 / (1 + b * radius * points.astype(dtype))

    def iterated(delta: Callable[[jax.Array], jax.Array], v: jax.Array) -> jax.Array:
        def sweep(z: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
            return z + step * (v - z + b * delta(z)), None

        return lax.scan(sweep, steps[0] * v, steps[1:])[0]

    rest = factors / iterated(lambda z: -k2 * z, jnp.ones_like(k2))
    size = psi / masked(grid, largest_nearby(without_flux(grid), psi), 1)
    alone = (1 - size) * rest.min()

    def of_field(v: jax.Array) -> jax.Array:
        spread = filter_modes(grid, size * v, lambda _: rest)
        return iterated(functools.partial(laplacian, grid), masked(grid, spread + alone * v))

    return functools.partial(for_each_field, of_field, grid)
