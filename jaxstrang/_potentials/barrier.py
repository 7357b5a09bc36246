"""The change of variable with which an implicit stage cannot step over a logarithm's pole.

A distance d from the pole is its own variable z down to a switch s. Below that z is linear in ln d,
so that any z is admissible, and θ ln d rises with z no faster than θ/s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Arrays, Number, PyTree


def distance_of(z: jax.Array, switch: Number) -> Arrays:
    """The distance d, and ln d, which is right even where d underflows."""
    near = z < switch
    logarithm = jnp.log(jnp.where(near, switch, z)) + jnp.where(near, z / switch - 1, 0)
    return jnp.where(near, jnp.exp(logarithm), z), logarithm


def variable_of(distance: jax.Array, switch: Number) -> jax.Array:
    """The variable z of a positive distance."""
    return jnp.where(distance < switch, switch * (1 + jnp.log(distance / switch)), distance)


class Unconstrained(NamedTuple):
    """A variable z that maps the whole real line onto the domain of a bulk energy."""

    of: Callable[[jax.Array], jax.Array]  # u → z
    state: Callable[[jax.Array], Arrays]  # z → u, and its force.


class Poles(NamedTuple):
    """The ends of a potential's domain, near each of which F′ goes as ±θ ln d."""

    ends: Arrays
    thetas: Arrays  # An end that is no pole has θ = 0, and lies far away.
    width: Number  # That of the potential's span.

    def distances(self, u: jax.Array) -> Arrays:
        return u - self.ends[0], self.ends[1] - u

    def inside(self, u: jax.Array, distance: Number) -> jax.Array:
        """The nearest value that is at least some fraction of the width from each end."""
        low, high = self.ends[0] + distance * self.width, self.ends[1] - distance * self.width
        return jnp.where(u < low, low, jnp.where(u > high, high, u))

    def unconstrained(
        self, force: Callable[[jax.Array], jax.Array], max_slope: Number, dtype: np.dtype
    ) -> Unconstrained:
        """The variable in which −`force` rises no faster than about `max_slope`."""
        eps = float(jnp.finfo(dtype).eps)
        switches = [
            jax.lax.stop_gradient(jnp.clip(x / max_slope, 4 * eps * self.width, self.width / 4))
            for x in self.thetas
        ]
        sides: PyTree = list(zip((1, -1), self.ends, self.thetas, switches, strict=True))

        def of(u: jax.Array) -> jax.Array:
            z = u
            for sign, end, _, switch in sides:
                distance = jnp.maximum(sign * (u - end), eps / 4 * self.width)
                z = jnp.where(distance < switch, end + sign * variable_of(distance, switch), z)
            return z

        def state(z: jax.Array) -> Arrays:
            # Both ends share one logarithm: that of the nearer.
            lower = z - self.ends[0] < self.ends[1] - z
            sign, end, theta, switch = (jnp.where(lower, a, b) for a, b in zip(*sides, strict=True))
            sign = sign.astype(dtype)
            distance, logarithm = distance_of(sign * (z - end), switch)
            distance += eps**2 * self.width  # In less, a user's F″ would overflow.
            u = jnp.where(near := sign * (z - end) < switch, end + sign * distance, z)
            # So near an end, u has lost the digits that the force needs.
            evaluated = self.inside(u, eps ** (2 / 3))
            lost = logarithm - jnp.log(sign * (evaluated - end))
            return u, force(evaluated) - jnp.where(near, sign * theta * lost, 0)

        return Unconstrained(of, state)
