"""The change of variables that keeps parameters within their bounds."""

import math

import jax
import jax.numpy as jnp

from jaxstrang._base.pytree import pytree


@pytree("low", "high")
class Variable:
    """One parameter as a function of an unconstrained variable z of order one.

    With bounds, z is the change since the start in the logarithm of the distance from each.
    """

    low: float
    high: float
    start: jax.Array

    def to_unconstrained(self, value: jax.Array) -> jax.Array:
        """The variable z that gives `value`: the inverse of `from_unconstrained`."""
        if self._is_unbounded:
            return value / self._scale
        return self._log_odds(value) - self._log_odds(self.start)

    def slope(self, z: jax.Array) -> jax.Array:
        """The derivative d value / dz, entry by entry."""
        return jax.jvp(self.from_unconstrained, (z,), (jnp.ones_like(z),))[1]

    def from_unconstrained(self, z: jax.Array) -> jax.Array:
        if self._is_unbounded:
            return self._scale * z
        # Near the start, count from there: a distant bound would round the value away.
        near = abs(z) < 1
        small = jnp.where(near, z, 0)
        denominator = 1 / (self.start - self.low) + jnp.exp(small) / (self.high - self.start)
        far = self._from_log_odds(z + self._log_odds(self.start))
        return jnp.where(near, self.start + jnp.expm1(small) / denominator, far)

    def unit(self) -> float:
        """The size of z. An unbounded array is searched as it is, and so may be far above 1."""
        return max(float(abs(self.start / self._scale).max()), 1) if self._is_unbounded else 1

    @property
    def _is_unbounded(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    @property
    def _scale(self) -> float | jax.Array:
        return 1.0 if self.start.ndim else jnp.where(self.start == 0, 1, abs(self.start))

    def _log_odds(self, value: jax.Array) -> jax.Array:
        above = jnp.log(value - self.low) if self.low > -math.inf else 0.0
        below = jnp.log(self.high - value) if self.high < math.inf else 0.0
        return jnp.asarray(above - below)

    def _from_log_odds(self, z: jax.Array) -> jax.Array:
        if self.low > -math.inf and self.high < math.inf:
            width = self.high - self.low
            # From the nearer bound, so that round-off cannot cross either.
            from_low, from_high = width * jax.nn.sigmoid(z), width * jax.nn.sigmoid(-z)
            return jnp.where(z < 0, self.low + from_low, self.high - from_high)
        return self.low + jnp.exp(z) if self.low > -math.inf else self.high - jnp.exp(-z)
