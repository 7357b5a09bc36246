"""A step of the second-order Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, 1998).

With s stages it multiplies a mode by R(z) = 1 + b (Tₛ(w₀ + w₁z) − Tₛ(w₀)), where Tₛ is Chebyshev's
polynomial, and z is the step times the mode's rate of growth. Stage j is u + bⱼ Eⱼ, where

    Eⱼ₊₁ = 2w₀ Eⱼ − Eⱼ₋₁ + 2w₁ ((fⱼ − f₀)/bⱼ + Tⱼ(w₀) f₀),    fⱼ = dt·f(stage j)

In this form round-off is relative to the step's motion, and that of a coefficient does not add up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import PyTree, State
from jaxstrang._base.vectors import plus, scaled
from jaxstrang._numerics.checkpoint import Loop, with_loop
from jaxstrang._tracing.clock import Time

Increment = Callable[[Time, State, jax.Array], State]  # dt·f(t, u); a pytree, such as a `Partial`.

_DAMPING = 2 / 13
_STABILITY = 0.65  # The steps are stable for −z up to this times s² − 1.


def stability_interval(stages: jax.Array | int) -> jax.Array | float:
    """The largest −z for which so many stages are stable."""
    return _STABILITY * (stages**2 - 1)


def stages_for(interval: jax.Array) -> jax.Array:
    """The least even number of stages that is stable for −z up to `interval`, as a float."""
    return 2 * jnp.maximum(jnp.ceil(jnp.sqrt(1 + interval / _STABILITY) / 2), 1)


class Polynomial(NamedTuple):
    """The numbers that define R(z), with w₀ = cosh θ."""

    stages: jax.Array
    theta: jax.Array
    w1: jax.Array
    b: jax.Array

    @classmethod
    def of(cls, s: jax.Array) -> "Polynomial":
        theta = 2 * jnp.arcsinh((_DAMPING / 2) ** 0.5 / s)
        slope = s * jnp.sinh(s * theta) / jnp.sinh(theta)
        curvature = (s**2 * jnp.cosh(s * theta) - jnp.cosh(theta) * slope) / jnp.sinh(theta) ** 2
        return cls(s, theta, slope / curvature, curvature / slope**2)

    def __call__(self, z: jax.Array) -> jax.Array:
        """R(z), within the interval of stability."""
        half_excess = (_DAMPING / self.stages**2 + self.w1 * z) / 2  # (w₀ + w₁z − 1)/2
        root = jnp.sqrt(jnp.clip(abs(half_excess), 1e-30, 1 - 1e-7))
        outside, inside = (2 * self.stages * f(root) for f in (jnp.arcsinh, jnp.arcsin))
        value = jnp.where(half_excess > 0, jnp.cosh(jnp.minimum(outside, 1)), jnp.cos(inside))
        return 1 + self.b * (value - jnp.cosh(self.stages * self.theta))

    def stage(self, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weight bⱼ of stage j, and the fraction of the step at which it lies."""
        s, k = self.stages, jnp.maximum(j, 2)
        ratio = (1 - k**-2) / (1 - s**-2)
        return self.b * ratio, ratio * j * jnp.sinh(j * self.theta) / (s * jnp.sinh(s * self.theta))


def chebyshev_step(
    increment: Increment,
    u: State,
    first: State,
    t: Time,
    dt: jax.Array,
    stages: jax.Array,
    most_stages: int,
) -> tuple[State, State]:
    """The change of u in a step, and dt·f at its end. `first` is dt·f at its start.

    The number of `stages` is even. Reverse mode takes memory by the root of `most_stages`.
    """
    return with_loop(_recurrence, most_stages // 2, increment, u, first, t, dt, stages)


def _recurrence(
    loop: Loop,
    increment: Increment,
    u: State,
    first: State,
    t: Time,
    dt: jax.Array,
    stages: jax.Array,
) -> tuple[State, State]:
    polynomial = Polynomial.of(s := lax.stop_gradient(stages))

    def advance(j: jax.Array, latest: State, previous: State) -> State:
        """Eⱼ₊₁; or fₛ if j = s, so that f is not compiled once more; or `previous` after that."""
        (b, c), w1 = polynomial.stage(jnp.minimum(j, s)), polynomial.w1
        f = increment(t + c * dt, plus(u, scaled(jnp.where(j > s, 0, b), latest)), dt)
        value = jnp.cosh(jnp.minimum(j, s) * polynomial.theta)
        usual = jnp.stack([jnp.ones_like(s), 2 * _DAMPING / s**2, 2 * w1 / b, 2 * w1 * value])
        weights = jnp.where(j < s, usual, jnp.array([0, 0, 1, 1], s.dtype))

        def of_field(e1: jax.Array, e2: jax.Array, f: jax.Array, f0: jax.Array) -> jax.Array:
            terms = 2 * e1 - e2, e1, f - f0, f0
            return jnp.where(j > s, e2, sum(w * x for w, x in zip(weights, terms, strict=True)))

        return jax.tree.map(of_field, latest, previous, f, first)

    # In a pair, each E overwrites the one before the last. A loop over single stages would copy.
    def pair(carry: PyTree) -> PyTree:
        j, odd, even = carry
        even = advance(j, odd, even)
        return j + 2, advance(j + 1, even, odd), even

    start = jnp.ones_like(s), scaled(polynomial.w1, first), jax.tree.map(jnp.zeros_like, u)
    _, last, end = loop(lambda carry: carry[0] < s, pair, start)
    return scaled(polynomial.b, end), last
