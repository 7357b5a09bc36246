"""The change of variables that keeps parameters within their bounds."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import checks
from jaxstrang._base.pytree import pytree

Interval = tuple[float | None, float | None]
Params = dict[str, jax.Array]
_UNBOUNDED = -math.inf, math.inf


@pytree("low", "high")
class Variable:
    """One parameter as a function of a free variable z of order one.

    With bounds, z is the change since the start in the logarithm of the distance from each.
    """

    low: float
    high: float
    start: jax.Array

    @jax.jit
    def free(self, value: jax.Array) -> jax.Array:
        """The z that gives `value`."""
        if self._is_unbounded:
            return value / self._scale
        return self._log_odds(value) - self._log_odds(self.start)

    @jax.jit
    def slope(self, z: jax.Array) -> jax.Array:
        """d value / d z, entry by entry."""
        return jax.jvp(self.value, (z,), (jnp.ones_like(z),))[1]

    @jax.jit
    def value(self, z: jax.Array) -> jax.Array:
        if self._is_unbounded:
            return self._scale * z
        # Near the start, count from there: a distant bound would round the value away.
        near = abs(z) < 1
        small = jnp.where(near, z, 0)
        crowding = 1 / (self.start - self.low) + jnp.exp(small) / (self.high - self.start)
        far = self._from_log_odds(z + self._log_odds(self.start))
        return jnp.where(near, self.start + jnp.expm1(small) / crowding, far)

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


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """All the parameters, in the user's order."""

    variables: dict[str, Variable]

    @property
    def start(self) -> Params:
        return {name: variable.start for name, variable in self.variables.items()}

    @property
    def count(self) -> int:
        return sum(value.size for value in self.start.values())

    def names(self) -> tuple[str, ...]:
        """A name for each entry of the flat vector."""
        return tuple(
            f"{name}{list(index) or ''}"
            for name, value in self.start.items()
            for index in np.ndindex(value.shape)
        )

    def free(self, params: Params) -> Params:
        return {name: variable.free(params[name]) for name, variable in self.variables.items()}

    def values(self, z: Params) -> Params:
        return {name: variable.value(z[name]) for name, variable in self.variables.items()}

    def slopes(self, z: Params) -> Params:
        return {name: variable.slope(z[name]) for name, variable in self.variables.items()}

    def limits(self, side: str) -> np.ndarray:
        """The `"low"` or `"high"` bound of each entry of the flat vector."""
        bounds = [getattr(variable, side) for variable in self.variables.values()]
        return np.repeat(bounds, [value.size for value in self.start.values()])

    def flatten(self, params: Params) -> np.ndarray:
        return np.concatenate([np.ravel(params[name]) for name in self.start]).astype(float)

    def unflatten(self, vector: np.ndarray) -> Params:
        parts = np.split(vector, np.cumsum([value.size for value in self.start.values()])[:-1])
        return {
            name: jnp.asarray(part.reshape(value.shape), value.dtype)
            for (name, value), part in zip(self.start.items(), parts, strict=True)
        }


def unknowns(initial: Mapping[str, object], bounds: Mapping[str, Interval] | None) -> Unknowns:
    """Check the user's start and bounds."""
    bounds = {} if bounds is None else bounds
    checks.require_type("initial", initial, Mapping, '{"eps": 0.1}')
    checks.require_type("bounds", bounds, Mapping, '{"eps": (0, 1)}')
    if strangers := [name for name in bounds if name not in initial]:
        raise ValueError(f"bounds names {strangers}, but initial has only {list(initial)}.")
    variables = {}
    for name, given in initial.items():
        value = checks.as_array(f"initial[{name!r}]", given)
        if checks.is_traced(value):
            raise ValueError("fit steers its search from Python: call it outside jit and vmap.")
        low, high = _interval(name, bounds.get(name, _UNBOUNDED))
        if value.size == 0 or not ((low < value) & (value < high)).all():
            raise ValueError(
                f"initial[{name!r}] must be finite and strictly inside its bounds "
                f"({low:g}, {high:g}), got {given}."
            )
        variables[name] = Variable(low, high, jnp.asarray(checks.cast(value, value.dtype)))
    if not variables:
        raise ValueError("initial is empty, so there is nothing to fit.")
    return Unknowns(variables)


def _interval(name: str, bound: object) -> tuple[float, float]:
    if isinstance(bound, list | tuple) and len(bound) == 2:
        bound = [x if x is not None else inf for x, inf in zip(bound, _UNBOUNDED, strict=True)]
    pair = np.asarray(checks.as_real(f"bounds[{name!r}]", bound))
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"bounds[{name!r}] must be (low, high) with low < high, got {bound}.")
    return float(pair[0]), float(pair[1])
