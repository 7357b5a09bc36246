"""The features of a user's potential, which only its values can tell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, Arrays
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._numerics.derivatives import nudge
from jaxstrang._potentials.barrier import Poles
from jaxstrang._potentials.protocol import Pointwise, relative_width

_SEARCHED, _FAR = 8, 1e9  # In widths of the bounds: where poles are sought, and put if absent.


class Shape(NamedTuple):
    """What samples of F within its bounds show. No derivative passes through it."""

    growth: Array  # The largest g′.
    curvature: Array  # The size of F″, away from any poles.
    width: Array  # That of an interface, over the double well's.
    wells: Array  # The samples nearest to two minima, or NaN.


@bounded_jit
def shape_of(bulk: Pointwise) -> Shape:
    bulk = lax.stop_gradient(bulk)
    u = bulk.across(257)
    density, slopes = bulk.density(u), -bulk.curvature(u)
    least = jnp.min(-slopes, where=jnp.isfinite(slopes), initial=jnp.inf)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    peaks = jnp.pad((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]), 1)
    peak = jnp.argmax(jnp.where(peaks, density, -jnp.inf))
    sides = u < u[peak], u >= u[peak]
    wells = jnp.stack([jnp.nanargmin(jnp.where(side, density, jnp.inf)) for side in sides])
    width = relative_width(jnp.ptp(u[wells]), density[peak] - density[wells].mean())
    curvature = abs(slopes).max() / 2
    if (poles := bulk.poles(u.dtype)) is not None:
        regular = abs(least) + 2 * sum(poles.thetas) / poles.width  # For Flory and Huggins', θc.
        curvature = jnp.where(sum(poles.thetas) > 0, jnp.fmin(curvature, regular), curvature)
    return Shape(
        jnp.maximum(slopes.max(), 1e-30),
        curvature,
        jnp.where(peaks.any(), width, jnp.inf),
        jnp.where(peaks.any(), u[wells], jnp.nan),
    )


@bounded_jit
def find_poles(bulk: Pointwise) -> Poles:
    """Where the force stops being finite on each side, if it diverges there at least as ln d."""
    frozen = lax.stop_gradient(bulk)
    bounds, middle = frozen.across(2), frozen.across(3)[1]
    width, inwards = bounds[1] - bounds[0], np.array([1, -1], bounds.dtype)

    def is_defined(u: jax.Array) -> jax.Array:
        return jnp.isfinite(frozen.force(u)) & jnp.isfinite(frozen.potential.density(u))

    def halve(_: int, bracket: Arrays) -> Arrays:
        good = is_defined(u := (bracket[0] + bracket[1]) / 2)
        return jnp.where(good, u, bracket[0]), jnp.where(good, bracket[1], u)

    outer = jnp.where(is_defined(bounds), bounds - _SEARCHED * width * inwards, bounds)
    ends, beyond = lax.fori_loop(0, 64, halve, (middle + 0 * outer, outer))
    found = ~is_defined(beyond)

    def strength(distance: float) -> jax.Array:
        """d F″, which tends to θ."""
        u = jnp.where(found, ends + distance * width * inwards, middle)
        return abs(u - ends) * frozen.curvature(u)

    near = float(jnp.finfo(bounds.dtype).eps) ** 0.3
    thetas = 2 * strength(near) - strength(2 * near)
    is_pole = found & (thetas > 0) & (strength(near**2) > thetas / 2)
    is_pole &= thetas < jnp.inf
    # A pole moves with the parameters as the zero of 1/F″ does.
    u = jnp.where(is_pole, ends + near * width * inwards, middle)
    slope = jax.jvp(frozen.curvature, (u,), (jnp.ones_like(u),))[1]
    moving = bulk.curvature(u) / jnp.where(is_pole, slope, jnp.inf)
    ends = jnp.where(is_pole, nudge(-moving, ends), bounds - _FAR * width * inwards)
    return Poles(tuple(ends), tuple(jnp.where(is_pole, thetas, 0)), width)
