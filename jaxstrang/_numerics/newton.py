"""Newton's method for one scalar equation at every point of an array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays, Number
from jaxstrang._base.quirks import preserving_rules, run_time_nan

Elementwise = Callable[[jax.Array], jax.Array]


def divide(linear: Elementwise, tangent: jax.Array) -> jax.Array:
    """Solve linear(x) = tangent, for a linear map that acts on each point alone."""
    return tangent / linear(jnp.ones_like(tangent))


def newton(
    residual: Elementwise, start: jax.Array, scale: Number, tol: float, max_steps: int
) -> jax.Array:
    """The root of `residual`, to a relative `tol` or to round-off; NaN after `max_steps`.

    `scale` is the size of the terms that cancel in the residual.
    Derivatives in whatever `residual` closes over are implicit, never through the iterations.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    scale = lax.stop_gradient(scale)

    def iterate(residual: Elementwise, start: jax.Array) -> jax.Array:
        def newton_step(carry: Arrays) -> Arrays:
            root, last, _, count = carry
            value, slope = jax.jvp(residual, (root,), (jnp.ones_like(root),))
            # Where the slope is flat, a residual that is only noise would throw the root away.
            at_root = abs(value) <= eps * scale
            stalled = (abs(last) <= eps**0.5 * abs(root)) & (2 * abs(value) >= abs(last * slope))
            step = jnp.where(at_root | stalled, 0, value) / slope
            return root - step, step, unconverged(root - step, step).any(), count + 1

        def unconverged(root: jax.Array, step: jax.Array) -> jax.Array:
            return abs(step) > tol * abs(root)

        first: Arrays = start, jnp.full_like(start, jnp.inf), jnp.array(True), jnp.int32(0)
        root, step, *_ = lax.while_loop(lambda c: c[2] & (c[3] < max_steps), newton_step, first)
        return jnp.where(unconverged(root, step), run_time_nan(root), root)

    start = lax.stop_gradient(start)
    entry = residual(start).ravel()[:1]  # It depends on all the inputs, and is cheap.
    return preserving_rules(lambda: lax.custom_root(residual, start, iterate, divide), entry)
