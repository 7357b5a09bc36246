"""The quartic double well, whose flow and modified potential have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._base.pytree import pytree
from jaxstrang._potentials.protocol import AsField, Pointwise, Potential


@pytree()
class DoubleWell(Potential):
    """The quartic potential F(u) = ¼(u² − 1)², with phases at ±1.

    Examples:
        >>> float(js.DoubleWell().density(0.0))
        0.25
    """

    def density(self, u: ArrayLike) -> jax.Array:
        """F(u), point by point."""
        return (jnp.asarray(checks.as_array("u", u)) ** 2 - 1) ** 2 / 4

    @property
    def bounds(self) -> tuple[float, float]:
        """(−1, 1), the interval that a solution stays in."""
        return -1.0, 1.0

    def _as_bulk(self, dtype: np.dtype, as_field: AsField) -> Pointwise:
        return _Quartic(self)


@pytree()
class _Quartic(Pointwise):
    has_closed_form = True

    def force(self, u: jax.Array) -> jax.Array:
        return u - u**3

    def max_force_slope(self) -> float:
        return 1.0

    def interface_width(self) -> float:
        return 1.0

    def exact_flow(self, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
        """v / √(e^(−2τ) + (1 − e^(−2τ)) v²), the paper's formula, free of overflow."""
        decay, complement = _factors(tau)
        square = decay**2 + complement * v**2
        # XLA turns v/√x into a reciprocal root, which it does not vectorise in float64.
        return v * (jnp.sqrt(square) / square)

    def modified_density(self, tau: jax.Array, z: jax.Array) -> jax.Array:
        decay, complement = _factors(tau)
        q = z**2 / (decay + jnp.sqrt(decay**2 + complement * z**2))  # Free of cancellation.
        return complement / (2 * tau) * q * (q - 2 / (1 + decay)) + 0.25


def _factors(tau: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factors e^(−τ) and 1 − e^(−2τ). A floor keeps v = 0 from giving 0/0 by underflow."""
    floor = 2 * float(jnp.finfo(tau.dtype).tiny) ** 0.5
    return jnp.maximum(jnp.exp(-tau), floor), -jnp.expm1(-2 * tau)
