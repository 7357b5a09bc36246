"""The secant method, safeguarded by bisection, for an increasing function of one number."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays, Number
from jaxstrang._base.quirks import preserving_rules
from jaxstrang._numerics.newton import Elementwise, divide

_MAX_STEPS = 150


def secant(
    f: Elementwise, start: jax.Array, slope: Number, ends: tuple[float, float], tol: Number = 0.0
) -> jax.Array:
    """The root of f between `ends`, to `tol` or to round-off. Its derivatives are implicit.

    Both f and its argument should be of order 1. `slope` is an estimate of f′.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    start, slope, tol = lax.stop_gradient((start, jnp.asarray(slope, start.dtype), tol))

    def iterate(f: Elementwise, start: jax.Array) -> jax.Array:
        def secant_step(carry: Arrays) -> Arrays:
            x, last, f_last, low, high, count, _ = carry
            value = f(x)
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            guess = x - value / jnp.where(count > 0, (value - f_last) / (x - last), slope)
            safe = (low < guess) & (guess < high) & ((count < 3) | (2 * abs(value) < abs(f_last)))
            # The next error is about the product of the last two.
            close = safe & (abs(value * f_last) <= eps / 16 + tol)
            at_root = ~(abs(value) > 2 * eps) | (high - low <= eps)
            # At a jump, derivatives take the slope from before it.
            final = jnp.where(abs(value) > eps**0.5, low, x)
            x_next = jnp.where(at_root, final, jnp.where(safe, guess, (low + high) / 2))
            return x_next, x, value, low, high, count + 1, close | at_root

        low, high, one = (jnp.full_like(start, number) for number in (*ends, 1))
        first: Arrays = start, start, one, low, high, jnp.int32(0), jnp.array(False)
        return lax.while_loop(lambda c: ~c[6] & (c[5] < _MAX_STEPS), secant_step, first)[0]

    return preserving_rules(lambda: lax.custom_root(f, start, iterate, divide), (start, slope))
