"""Steps whose length follows an estimate of their error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base.checkpoint import worth_keeping
from jaxstrang._base.errors import Status, flag
from jaxstrang._base.pytree import pytree
from jaxstrang._methods.protocol import Method
from jaxstrang._model.grid import Grid
from jaxstrang._solver.control import Controller, Health, Position

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0


class _Clock(NamedTuple):
    elapsed: jax.Array  # Counted from the start, which keeps short steps exact at late times.
    next_length: jax.Array
    attempts: jax.Array


@pytree()
@dataclasses.dataclass(frozen=True)
class AdaptiveSteps:
    """Steps with a root-mean-square error of at most `tol`, cut short to land on each stop."""

    tol: Any
    elapsed: Any  # At each stop.
    max_steps: Any

    def prepare(
        self,
        equation: Any,
        grid: Grid,
        method: Method,
        times: jax.Array,
        dtype: Any,
        differentiable: bool,
    ) -> Controller:
        frozen, tol = lax.stop_gradient(equation), self.tol.astype(dtype)
        first = (frozen._time_scale() / 10).astype(times.dtype)
        limits = method._longest_step(frozen), frozen._step_to_see_source(self.elapsed[-1])
        longest = jnp.minimum(*(jnp.asarray(limit).astype(times.dtype) for limit in limits))

        def advance(position: Position, stop: jax.Array) -> Position:
            u, (elapsed, proposed, attempts), health = position
            left = self.elapsed[stop] - elapsed
            lands = left <= proposed
            # Two even steps are better than a full one and a sliver.
            length = jnp.where(lands, left, jnp.minimum(proposed, left / 2))
            when = (times[0] + elapsed).astype(dtype), length.astype(dtype)
            trial = method._attempt(frozen, grid, lax.stop_gradient(u), *when)
            ratio = jnp.where(trial.status == 0, _rms(trial.error) / tol, jnp.inf)
            ratio = worth_keeping(jnp.where(ratio < jnp.inf, ratio, jnp.inf).astype(times.dtype))
            accepted = ratio <= 1
            resolvable = tol >= 2 * float(jnp.finfo(dtype).eps) * _rms(lax.stop_gradient(u))
            reached_u = trial.u
            if differentiable:
                # Taken again, with no length if rejected: a blow-up would put NaN in derivatives.
                kept = jnp.where(accepted, when[1], 0)
                reached_u = method._attempt(equation, grid, u, when[0], kept).u
            u = jnp.where(accepted, reached_u, u)

            factor = _SAFETY * ratio ** (-1 / trial.error_order)
            wanted = length * jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
            # A step that was cut short says little against the length proposed before.
            wanted = jnp.where(
                accepted, jnp.maximum(wanted, jnp.minimum(proposed, length * factor)), wanted
            )
            reached = jnp.where(lands, self.elapsed[stop], elapsed + length)
            clock = _Clock(
                jnp.where(accepted, reached, elapsed), jnp.minimum(wanted, longest), attempts + 1
            )

            shortest = 4 * float(jnp.finfo(times.dtype).eps) * jnp.maximum(elapsed, 1e-6 * first)
            cause = flag(trial.status, False, Status.TOLERANCE_UNREACHABLE)
            status = flag(Status.OK, resolvable, Status.TOLERANCE_UNREACHABLE)
            status = flag(status, accepted | (wanted > shortest), cause)
            stepped = health.after_step(status, times[0] + clock.elapsed)
            health = Health(
                stepped.status, jnp.where(accepted, stepped.steps, health.steps), stepped.time
            )
            return Position(u, clock, health)

        def short_of(position: Position, stop: jax.Array) -> jax.Array:
            clock, running = position.clock, position.health.status == 0
            return (
                running & (clock.elapsed < self.elapsed[stop]) & (clock.attempts < self.max_steps)
            )

        def read(position: Position, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
            arrived = position.clock.elapsed >= self.elapsed[stop]
            return position.state, flag(Status.OK, arrived, Status.MAX_STEPS)

        return Controller(
            start=lambda u, health: Position(
                u, _Clock(jnp.zeros_like(first), jnp.minimum(first, longest), jnp.int32(0)), health
            ),
            short_of=short_of,
            advance=advance,
            read=read,
            fraction_done=lambda p: jnp.float32(0.999 * p.clock.elapsed / self.elapsed[-1]),
        )


def _rms(u: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(u**2))
