"""The root of a rising function of one number."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays, Number
from jaxstrang._base.quirks import shielded
from jaxstrang._numerics.newton import Elementwise, divide

_MOST_ROUNDS = 150


def secant(
    f: Elementwise, start: jax.Array, slope: Number, ends: tuple[float, float], tol: Number = 0.0
) -> jax.Array:
    """The root between `ends`, by secants that give way to bisection. Its derivatives are implicit.

    The function and its argument should be of order 1, and `slope` a guess at its own. With no
    `tol` it is found to round-off.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    start, slope, tol = lax.stop_gradient((start, jnp.asarray(slope, start.dtype), tol))

    def iterate(f: Elementwise, start: jax.Array) -> jax.Array:
        def improve(carry: Arrays) -> Arrays:
            x, last, before, low, high, count, _ = carry
            value = f(x)
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            guess = x - value / jnp.where(count > 0, (value - before) / (x - last), slope)
            sound = (low < guess) & (guess < high) & ((count < 3) | (2 * abs(value) < abs(before)))
            # The error of a secant is about the product of the last two.
            close = sound & (abs(value * before) <= eps / 16 + tol)
            here = ~(abs(value) > 2 * eps) | (high - low <= eps)
            # At a jump, derivatives take the slope from before it.
            final = jnp.where(abs(value) > eps**0.5, low, x)
            following = jnp.where(here, final, jnp.where(sound, guess, (low + high) / 2))
            return following, x, value, low, high, count + 1, close | here

        low, high, one = (jnp.full_like(start, number) for number in (*ends, 1))
        first: Arrays = start, start, one, low, high, jnp.int32(0), jnp.array(False)
        return lax.while_loop(lambda c: ~c[6] & (c[5] < _MOST_ROUNDS), improve, first)[0]

    return shielded(lambda: lax.custom_root(f, start, iterate, divide), (start, slope))
