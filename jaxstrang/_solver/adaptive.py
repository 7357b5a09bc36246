"""Steps whose length follows an estimate of their error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, State
from jaxstrang._base.checks import cast
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import dtype_of, pytree, select
from jaxstrang._base.vectors import rms
from jaxstrang._methods.protocol import Moment, Outcome, scheme_for
from jaxstrang._numerics.checkpoint import saved_for_reverse
from jaxstrang._solver.control import Controller, Position
from jaxstrang._solver.problem import Problem
from jaxstrang._solver.schedule import Schedule
from jaxstrang._tracing.clock import Time

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0
_SLIVER = 1e-3  # A step cut this short, between two close outputs, says nothing of the next.


class _Clock(NamedTuple):
    elapsed: jax.Array  # Counted from the start, which keeps short steps exact at late times.
    next_length: jax.Array
    attempts: jax.Array
    instability: jax.Array


@pytree()
class AdaptiveSteps:
    """Steps with a root-mean-square error of at most `tol`, cut short to land on each stop."""

    tol: Array
    elapsed: Array  # At each stop.
    max_steps: Array

    def prepare(self, problem: Problem, schedule: Schedule, differentiable: bool) -> Controller:
        dynamics, dtype = problem.safe_dynamics(), dtype_of(problem.u)
        frozen, tol = lax.stop_gradient(dynamics), jnp.asarray(self.tol, dtype)
        scheme, times = scheme_for(problem.method, frozen), jnp.asarray(schedule.times)
        first = jnp.fmin(
            jnp.asarray(frozen.time_scale() / 10).astype(times.dtype), self.elapsed[-1]
        )
        limits = [scheme_for(problem.method, sample).longest_step() for sample in frozen.samples()]
        limits.append(frozen.longest_step(jnp.asarray(self.elapsed[-1])))
        longest = jnp.stack([jnp.asarray(limit).astype(times.dtype) for limit in limits]).min()

        def moment(clock: _Clock) -> Moment:
            t = Time(*cast((schedule.origin, schedule.elapsed[0] + clock.elapsed), dtype))
            return Moment(t, clock.attempts, instability=clock.instability)

        def aside(u: State, clock: _Clock, length: jax.Array) -> Outcome:
            now, dt = moment(clock), length.astype(dtype)
            trial = scheme.attempt(*lax.stop_gradient((u, now, dt)), tol)
            return scheme_for(problem.method, dynamics).retake(
                trial, True, u, now, dt, tol
            ), trial.status

        def advance(position: Position, stop: jax.Array) -> Position:
            u, (elapsed, proposed, attempts, _), health = position
            left = self.elapsed[stop] - elapsed
            lands = left <= proposed
            # Two even steps are better than a full one and a sliver.
            length = jnp.where(lands, left, jnp.minimum(proposed, left / 2))
            now, dt = moment(position.clock)._replace(step=health.steps), length.astype(dtype)
            trial = scheme.attempt(lax.stop_gradient(u), now, dt, tol)
            ratio = jnp.where(trial.status == 0, rms(trial.error) / tol, jnp.inf)
            ratio = saved_for_reverse(jnp.fmin(ratio, jnp.inf).astype(times.dtype))  # Not NaN.
            accepted = ratio <= 1
            resolvable = tol >= 2 * float(jnp.finfo(dtype).eps) * rms(lax.stop_gradient(u))
            reached_u = trial.u
            if differentiable:
                live = scheme_for(problem.method, dynamics)
                reached_u = live.retake(trial, accepted, u, now, dt, tol)
            u = select(accepted, reached_u, u)

            factor = _SAFETY * ratio ** (-1 / trial.error_order)
            wanted = length * jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
            # A step that was cut short says little against the length proposed before.
            earlier = jnp.minimum(proposed, length * factor)
            wanted = jnp.where(accepted, jnp.maximum(wanted, earlier), wanted)
            wanted = jnp.fmin(wanted, jnp.asarray(trial.longest).astype(times.dtype))
            wanted = jnp.where(accepted & (length < _SLIVER * proposed), proposed, wanted)
            reached = select(accepted, select(lands, self.elapsed[stop], elapsed + length), elapsed)
            # What was estimated for one length need not hold for a much longer one.
            known = jnp.where(accepted, trial.instability_after, trial.instability_before)
            known = jnp.where(wanted > _MOST_GROWTH * length, jnp.nan, known).astype(dtype)
            clock = _Clock(reached, jnp.minimum(wanted, longest), attempts + 1, known)

            shortest = 4 * float(jnp.finfo(times.dtype).eps) * jnp.maximum(elapsed, 1e-6 * first)
            cause = fail_unless(
                problem.blame(trial.status, now.t + dt), False, Status.TOLERANCE_UNREACHABLE
            )
            status = fail_unless(Status.OK, resolvable, Status.TOLERANCE_UNREACHABLE)
            status = fail_unless(status, accepted | (wanted > shortest), cause)
            stepped = health.after_step(status, times[0] + clock.elapsed)
            steps = jnp.where(accepted, stepped.steps, health.steps)
            return Position(u, clock, stepped._replace(steps=steps))

        def short_of(position: Position, stop: jax.Array) -> jax.Array:
            running = (position.health.status == 0) & (position.clock.attempts < self.max_steps)
            return running & (position.clock.elapsed < self.elapsed[stop])

        def read(position: Position, stop: jax.Array) -> Outcome:
            arrived = position.clock.elapsed >= self.elapsed[stop]
            return position.carried, fail_unless(Status.OK, arrived, Status.MAX_STEPS)

        def fraction_done(position: Position) -> jax.Array:
            return jnp.float32(0.999 * position.clock.elapsed / self.elapsed[-1])

        unknown = jnp.array(jnp.nan, dtype)
        clock = _Clock(jnp.zeros_like(first), jnp.minimum(first, longest), jnp.int32(0), unknown)
        return Controller(
            *(problem.u, clock, short_of, advance, read, fraction_done),
            state=lambda u: u,
            moment=moment,
            elapsed=lambda clock: clock.elapsed,
            next_length=lambda clock: clock.next_length,
            overhang=lambda _: None,
            aside=aside,
        )
