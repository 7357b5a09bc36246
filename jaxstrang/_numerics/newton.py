"""Newton's method for one scalar equation at every point of an array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays, Number
from jaxstrang._base.quirks import run_time_nan, shielded

Elementwise = Callable[[jax.Array], jax.Array]


def divide(linear: Elementwise, tangent: jax.Array) -> jax.Array:
    """The inverse of a linear map that acts on each point alone."""
    return tangent / linear(jnp.ones_like(tangent))


def newton(
    residual: Elementwise, start: jax.Array, scale: Number, tol: float, most: int
) -> jax.Array:
    """The root of `residual`, to a relative `tol` or to round-off; NaN if `most` moves miss it.

    `scale` is the size of the terms that cancel in the residual.
    Derivatives in whatever `residual` closes over are implicit, never through the iterations.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    scale = lax.stop_gradient(scale)

    def iterate(residual: Elementwise, start: jax.Array) -> jax.Array:
        def improve(carry: Arrays) -> Arrays:
            root, last, _, count = carry
            value, slope = jax.jvp(residual, (root,), (jnp.ones_like(root),))
            # Where the slope is flat, a residual that is only noise would throw the root away.
            at_root = abs(value) <= eps * scale
            stalled = (abs(last) <= eps**0.5 * abs(root)) & (2 * abs(value) >= abs(last * slope))
            move = jnp.where(at_root | stalled, 0, value) / slope
            return root - move, move, unsettled(root - move, move).any(), count + 1

        def unsettled(root: jax.Array, move: jax.Array) -> jax.Array:
            return abs(move) > tol * abs(root)

        first: Arrays = start, jnp.full_like(start, jnp.inf), jnp.array(True), jnp.int32(0)
        root, move, *_ = lax.while_loop(lambda c: c[2] & (c[3] < most), improve, first)
        return jnp.where(unsettled(root, move), run_time_nan(root), root)

    start = lax.stop_gradient(start)
    one_residual = residual(start).ravel()[:1]  # As dependent as all, and computed alone.
    return shielded(lambda: lax.custom_root(residual, start, iterate, divide), one_residual)
