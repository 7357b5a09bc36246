"""Functions of a linear operator A with eigenvalues in [−ρ, 0], as Chebyshev series.

With X = 1 + 2A/ρ and a = tρ/2, exp(tA) is Σ 2e⁻ᵃ Iₖ(a) Tₖ(X), whose first term counts half. Its
terms reach round-off after about 8√a of them. Series are summed by Clenshaw's recurrence.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, PyTree
from jaxstrang._numerics.batching import batch_max
from jaxstrang._numerics.checkpoint import Loop, with_loop

Operator = Callable[[jax.Array], jax.Array]

# Beyond this tρ, round-off shows: it grows as the ¾ power.
STIFFEST = {"float32": 1e5, "float64": 1e8}
_E_FOLDS = {"float32": 14.0, "float64": 31.5}  # The terms left out are then near round-off.


def chebyshev_series(coefficients: Array, x: Operator, v: jax.Array) -> jax.Array:
    """Σ cₖ Tₖ(X) v, for an operator X. Each coefficient may be an array that broadcasts to v."""

    def term(carry: PyTree, coefficient: Array) -> PyTree:
        return (coefficient * v + 2 * x(carry[0]) - carry[1], carry[0]), None

    (first, second), _ = lax.scan(term, (jnp.zeros_like(v),) * 2, coefficients[1:], reverse=True)
    return coefficients[0] * v + x(first) - second


def integrated_exponential(
    operator: Operator, radius: float, order: int, t: jax.Array, v: jax.Array
) -> jax.Array:
    """exp(tA) v, integrated over t once or twice: t φ₁(tA) v or t² φ₂(tA) v, by its `order`.

    The operator is a pytree, such as a `Partial`. Beyond the `STIFFEST` tρ the result is NaN.
    """
    stiffest, a = STIFFEST[t.dtype.name], t * (radius / 2)
    with jax.ensure_compile_time_eval():
        most = int(_pairs(jnp.asarray(stiffest / 2, t.dtype), order))
    fits = 2 * a <= stiffest
    pairs = batch_max(_pairs(jnp.where(fits, lax.stop_gradient(a), 0), order))
    recurrence = functools.partial(_recurrence, radius=radius, order=order)
    return with_loop(recurrence, most, operator, jnp.where(fits, a, jnp.nan), pairs, v)


def _pairs(a: jax.Array, order: int) -> jax.Array:
    """Half the number of products with A: that k at which e⁻ᵃ Iₖ(a) is near round-off."""
    a, e_folds = jnp.maximum(a, 1e-9), _E_FOLDS[a.dtype.name]
    k = jnp.sqrt(2 * a * e_folds) + e_folds
    for _ in range(3):  # Newton's method on the exponent of Debye's approximation.
        slope = jnp.arcsinh(k / a)
        k -= (k * slope - k**2 / (jnp.hypot(k, a) + a) - e_folds) / slope
    return jnp.maximum(jnp.ceil((k - 1 - order) / 2), 1).astype(jnp.int32)


def _recurrence(
    loop: Loop,
    operator: Operator,
    a: jax.Array,
    pairs: jax.Array,
    v: jax.Array,
    *,
    radius: float,
    order: int,
) -> jax.Array:
    """The sum from the last term down, with everything at term k measured in Iₖ(a).

    The ratios Iₖ/Iₖ₋₁ are a continued fraction. Each integration divides the series by X − 1,
    which sums its coefficients twice.
    """

    def lower(scalars: PyTree) -> PyTree:
        k, ratio, sums, coefficients = scalars
        ratio = a / (2 * k + a * ratio)
        sums = ratio * (sums + jnp.append(jnp.ones_like(a), coefficients[:-1]))
        return k - 1, ratio, sums, ratio * coefficients + 2 * sums

    def term(scalars: PyTree, latest: jax.Array, previous: jax.Array) -> PyTree:
        k, ratio, _, coefficients = lowered = lower(scalars)
        half = jnp.where(k == 0, 0.5, 1).astype(a.dtype)
        weights = jnp.stack([half * coefficients[-1], 2 * half * ratio, ratio * scalars[1]])
        shifted = latest + (2 / radius) * operator(latest)
        return lowered, weights[0] * v + weights[1] * shifted - weights[2] * previous

    # In a pair, each term overwrites the one before the last. A loop over single ones would copy.
    def pair(carry: PyTree) -> PyTree:
        scalars, even, odd = carry
        scalars, odd = term(scalars, even, odd)
        return *term(scalars, odd, even), odd

    none = jnp.zeros(order, a.dtype)
    scalars = (2 * pairs + order).astype(a.dtype), jnp.zeros_like(a), none, none
    for _ in range(order):
        scalars = lower(scalars)
    start = scalars, scalars[-1][-1] * v, jnp.zeros_like(v)
    (_, _, sums, _), result, _ = loop(lambda carry: carry[0][0] > 0, pair, start)
    return result * (2 * (2 / radius) ** order / (1 + 2 * sums[0]))
