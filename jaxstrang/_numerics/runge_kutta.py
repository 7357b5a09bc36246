"""Adaptive classical Runge-Kutta steps for u′ = rate(t, u), with Zonneveld's error estimate.

All points take the same steps, so the rate need not be pointwise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Bool, PyTree, State
from jaxstrang._base.pytree import is_finite, select
from jaxstrang._base.quirks import for_custom_rule
from jaxstrang._base.vectors import plus, scaled
from jaxstrang._numerics.batching import batch_any
from jaxstrang._numerics.checkpoint import checkpointed_while
from jaxstrang._numerics.derivatives import derivative_tolerance, sparse_jvp
from jaxstrang._tracing.clock import Time

Rate = Callable[[Time, State], State]  # A pytree, such as a `Partial`.

# For each stage: cᵢ, bᵢ, its weight a₅ᵢ in the fifth stage, and its weight in the error.
_TABLEAU = [
    (0, 1 / 6, 5 / 32, 2 / 3),
    (1 / 2, 1 / 3, 7 / 32, -2),
    (1 / 2, 1 / 3, 13 / 32, -2),
    (1, 1 / 6, -1 / 32, -2),
]
_MIN_STEP = 2.0**-20  # Where a field rises from nothing, no step has a small relative error.
_ERROR_PER_CHANGE = 0.02  # This keeps steps stable near an equilibrium, where any error is small.


class _Progress(NamedTuple):
    u: State
    left: jax.Array  # The fraction of dt that remains; or −1, if the rate is not finite.
    h: jax.Array  # The next step to attempt, as a fraction of dt.
    spare: jax.Array  # The attempts that are left.

    def unfinished(self) -> jax.Array:
        return (self.left > 0) & (self.spare > 0)


def runge_kutta(
    rate: Rate, u: State, t: Time, dt: jax.Array, tol: float, probe: State
) -> tuple[State, Bool]:
    """u at t + dt, and whether each step's error was within `tol` of each field's largest value.

    A state at rest shows no error. So where derivatives are wanted, steps must also be accurate for
    a disturbance like `probe`, which should hold every mode, and is not otherwise used.
    """
    u, left = _run(tol, *for_custom_rule((probe, rate, u, t, dt)))
    return u, left == 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(tol: float, _: State, rate: Rate, u: State, t: Time, dt: jax.Array) -> PyTree:
    attempt = functools.partial(_attempt, rate, t, dt, tol, None)
    return lax.while_loop(lambda x: batch_any(x.unfinished()), attempt, _start(u, dt, tol))[:2]


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(tol: float, primals: PyTree, tangents: PyTree) -> PyTree:
    def reversible(probe: State, rate: Rate, u: State, t: Time, dt: jax.Array) -> PyTree:
        def attempt(before: _Progress) -> tuple[_Progress, list[PyTree]]:
            frozen = lax.stop_gradient((rate, t, dt))
            after = _attempt(*frozen, tol, probe, lax.stop_gradient(before))
            # Taken again, or a trial that overflowed would put NaN in the derivatives.
            h = jnp.where(after.left < 0, 0, before.left - after.left)
            end = _step(rate, t + (1 - before.left) * dt, before.u, h * dt)[0]
            return after._replace(u=end), []

        start = _start(u, dt, tol)
        end, _ = checkpointed_while(_Progress.unfinished, attempt, start, _most_attempts(tol))
        return end.u, end.left

    return sparse_jvp(reversible, primals, tangents)


def _most_attempts(tol: float) -> int:
    """A tight tolerance takes many more steps. A high bound slows every gradient a little."""
    return 1024 if tol > 1e-7 else 16384


def _start(u: State, dt: jax.Array, tol: float) -> _Progress:
    return _Progress(u, jnp.ones_like(dt), jnp.ones_like(dt), jnp.int32(_most_attempts(tol)))


def _attempt(
    rate: Rate, t: Time, dt: jax.Array, tol: float, probe: State | None, before: _Progress
) -> _Progress:
    u, left, h, spare = before
    h, info = jnp.minimum(h, left), jnp.finfo(dt.dtype)

    def step(u: State) -> tuple[State, State]:
        return _step(rate, t + (1 - left) * dt, u, h * dt)

    def error_ratio(start: jax.Array, end: jax.Array, error: jax.Array) -> jax.Array:
        size, change = abs(end).max(), abs(end - start).max()
        allowed = jnp.minimum(tol * (size + change), _ERROR_PER_CHANGE * change)
        return abs(error).max() / (allowed + 8 * info.eps * size + info.tiny)

    def probe_ratio(start: jax.Array, end: jax.Array, error: jax.Array) -> jax.Array:
        # Where the rate has no derivative, as √u has none at 0, no step would do.
        largest = jnp.max(abs(error), where=jnp.isfinite(error), initial=0)
        return largest / (derivative_tolerance(tol) * jnp.fmax(abs(start).max(), abs(end).max()))

    if probe is None:
        (end, error), of_probe = step(u), []
    else:
        (end, error), moved = jax.jvp(step, (u,), (probe,))
        of_probe = jax.tree.map(probe_ratio, probe, *moved)
    ratio = jax.tree.reduce(jnp.maximum, [jax.tree.map(error_ratio, u, end, error), of_probe])
    finite, shortest = is_finite(jax.tree.map(jnp.sum, error)), h <= _MIN_STEP
    accepted = before.unfinished() & finite & ((ratio <= 1) | shortest)
    failed = before.unfinished() & ~finite & (shortest | ~is_finite(jax.tree.map(jnp.sum, u)))
    left = jnp.where(accepted, left - h, jnp.where(failed, -1, left))
    # Powers of two do not move with the parameters, so derivatives are those of the result.
    factor = jnp.select([accepted & (ratio < 1 / 20), accepted, ratio < 12], [2.0, 1.0, 0.5], 0.25)
    return _Progress(select(accepted, end, u), left, h * factor.astype(dt.dtype), spare - 1)


def _step(rate: Rate, t: Time, u: State, dt: jax.Array) -> tuple[State, State]:
    """One step of order 4, and its difference from the embedded step of order 3."""

    # As a loop: XLA would compute each stage again within the later ones.
    def stage(carry: PyTree, item: jax.Array) -> tuple[PyTree, None]:
        (change, sums), (c, *weights) = carry, item
        change = scaled(dt, rate(t + c * dt, plus(u, scaled(c, change))))
        sums = [plus(x, scaled(weight, change)) for x, weight in zip(sums, weights, strict=True)]
        return (change, sums), None

    zero = jax.tree.map(jnp.zeros_like, u)
    change, fifth, error = lax.scan(stage, (zero, [zero] * 3), jnp.array(_TABLEAU, dt.dtype))[0][1]
    return plus(u, change), plus(error, scaled(16 / 3 * dt, rate(t + 0.75 * dt, plus(u, fifth))))
