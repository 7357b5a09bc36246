"""The implicit stage of a gradient flow, at one pair of transforms for each correction."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number
from jaxstrang._equations.stage import Stage
from jaxstrang._numerics.anderson import Correction
from jaxstrang._space import walls
from jaxstrang._space.grid import in_cells
from jaxstrang._space.laplacian import scale_modes
from jaxstrang._space.modes import from_modes, to_modes
from jaxstrang._tracing.clock import Time

if TYPE_CHECKING:
    from jaxstrang._equations.gradient_flow import GradientFlow


class GradientStage(Stage):
    """u = r + h (s − G μ), with P = 1 + hG (ε² A + S), and S the largest slope of F′ in z.

    Where F″ has no bound, the bulk's unknown z keeps that slope near what the linear terms offer.
    `share` is the part of G that acts at each point.
    """

    def __init__(
        self, flow: "GradientFlow", u: jax.Array, h: jax.Array, share: Number = 1.0
    ) -> None:
        self.flow, self.h, self.bulk = flow, h, flow.bulk.in_own_units()[0]
        self.cells, self.reach, stiffness = (
            in_cells(flow.grid)[0],
            h * flow.relaxation(),
            flow.stiffness(),
        )
        bulk, u, offered = lax.stop_gradient((self.bulk, u, 1 / self.reach + stiffness))
        unit = jnp.asarray(bulk.curvature_scale(), u.dtype)
        self.steepest = jnp.clip(offered.min(), 2 * unit, 1e12) / share
        z = self.unknown(u)
        slopes = jax.jvp(
            lambda z: bulk.from_unconstrained(z, self.steepest)[1], (z,), (-jnp.ones_like(z),)
        )[1]
        self.shift = jnp.maximum((share * slopes).max(), unit / 2)
        self.resolvent = 1 / (1 + self.reach * (stiffness + self.shift))

    def unknown(self, u: jax.Array) -> jax.Array:
        return lax.stop_gradient(self.bulk).to_unconstrained(u, self.steepest)

    def correction(self, t: Time, r: jax.Array) -> Correction:
        steady, gain = walls.lifting(self.cells, r.dtype), self.reach * self.resolvent
        known = to_modes(self.cells, self.flow.pushed(r, t, self.h) - steady)
        known = scale_modes(self.resolvent, known)

        def of(z: jax.Array) -> jax.Array:
            u, force = self.bulk.from_unconstrained(z, self.steepest)
            explicit = to_modes(self.cells, self.flow.acting(u, force) + self.shift * (u - steady))
            return from_modes(self.cells, known + scale_modes(gain, explicit)) - (u - steady)

        return of

    def outcome(self, t: Time, r: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = self.bulk.from_unconstrained(z, self.steepest)[0]
        if not self.flow.conserves:
            return u, u - r
        # The iteration leaves a little of the mean to restore. That goes where there is room.
        gained = self.flow.pushed(jnp.zeros_like(r), t, self.h).mean()
        change = self.flow.spread(u, gained - (u - r).mean())
        return u + change, (u - r) + change
