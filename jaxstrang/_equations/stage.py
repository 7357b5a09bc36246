"""The equation u = r + h·f(t, u) that each stage of an implicit method must solve."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import State
from jaxstrang._base.vectors import minus
from jaxstrang._numerics.anderson import Correction
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.laplacian import scale_modes
from jaxstrang._space.modes import from_modes, to_modes
from jaxstrang._tracing.clock import Time

if TYPE_CHECKING:
    from jaxstrang._equations.protocol import Dynamics


class Stage:
    """Stages of length h, for a step from the state u at time t. This form serves any equation.

    They are solved for an unknown z, here the state itself. What is chosen only to speed the
    iteration does not move its root, and so carries no derivatives.
    """

    def __init__(self, dynamics: "Dynamics", t: Time, u: State, h: jax.Array) -> None:
        self.dynamics, self.h = dynamics, h
        damping = lax.stop_gradient(dynamics).damping(*lax.stop_gradient((t, u)))
        self.shifts = jax.tree.map(lambda x: lax.stop_gradient(h) * jnp.max(x, initial=0), damping)

    def unknown(self, u: State) -> State:
        """The z of a state."""
        return u

    def correction(self, t: Time, r: State) -> Correction:
        """z → P⁻¹(r + h f − u), where P = 1 − hL + shift stands in for 1 − h f′."""

        def of_field(part: Diffusion, shift: jax.Array, *terms: jax.Array) -> jax.Array:
            r, u, remainder = terms
            offset, resolvent = u - part.lifting, 1 / (1 + shift - self.h * part.eigenvalues())
            explicit = r - part.lifting + self.h * remainder + shift * offset
            implicit = scale_modes(resolvent, to_modes(part.grid, explicit))
            return from_modes(part.grid, implicit) - offset

        parts = self.dynamics.linear_part()
        return lambda u: jax.tree.map(
            of_field, parts, self.shifts, r, u, self.dynamics.remainder(t, u)
        )

    def outcome(self, t: Time, r: State, z: State) -> tuple[State, State]:
        """The state that a root stands for, and h f there."""
        return z, minus(z, r)
