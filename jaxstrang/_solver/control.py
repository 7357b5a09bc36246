"""Step control: how a run gets from one stop of its schedule to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, PyTree, State
from jaxstrang._base.checks import cast
from jaxstrang._base.errors import Status, fail_unless, first_failure
from jaxstrang._base.pytree import dtype_of, pytree, select
from jaxstrang._equations.protocol import Workload
from jaxstrang._methods.protocol import Moment, Outcome
from jaxstrang._numerics.batching import batch_any
from jaxstrang._solver.problem import Problem
from jaxstrang._solver.schedule import Schedule
from jaxstrang._tracing.clock import Time

_FEW_STOPS = 16


class Health(NamedTuple):
    """A run's status, and how far it had come while that was OK."""

    status: jax.Array
    steps: jax.Array
    time: jax.Array

    def after_step(self, status: jax.Array, time: jax.Array) -> "Health":
        status = first_failure(self.status, status)
        ok = status == 0
        return Health(status, self.steps + ok.astype(jnp.int32), jnp.where(ok, time, self.time))


class Position(NamedTuple):
    """Where a run is. Only its controller looks inside `carried` and `clock`."""

    carried: PyTree
    clock: PyTree
    health: Health


class Controller(NamedTuple):
    """Step control made ready for one run. Stops are given by their index."""

    carried: PyTree  # At the start.
    clock: PyTree
    short_of: Callable[[Position, jax.Array], jax.Array]
    advance: Callable[[Position, jax.Array], Position]
    read: Callable[[Position, jax.Array], Outcome]
    fraction_done: Callable[[Position], jax.Array]
    # For events. From what is carried:
    state: Callable[[PyTree], State]
    # and from the clock:
    moment: Callable[[PyTree], Moment]
    elapsed: Callable[[PyTree], jax.Array]
    next_length: Callable[[PyTree], jax.Array]
    overhang: Callable[[PyTree], jax.Array | None]  # How far the last stop lies past the last step.
    aside: Callable[[State, PyTree, jax.Array], Outcome]  # One step of a given length.


@pytree()
class FixedSteps:
    """Steps of exactly `dt`. A stop between two steps is reached by a shorter one on the side.

    `remainders` is None when every stop is known to lie on a step.
    """

    dt: Array
    steps_before: Array
    remainders: Array | None
    max_steps: Array

    def prepare(self, problem: Problem, schedule: Schedule, differentiable: bool) -> Controller:
        scheme, dtype = problem.scheme(), dtype_of(problem.u)
        times, dt = jnp.asarray(schedule.times), jnp.asarray(self.dt).astype(dtype)
        stepper = scheme.stepper(dt, Workload.MANY_STEPS)
        targets = jnp.minimum(self.steps_before, self.max_steps)

        def time_at(count: jax.Array) -> jax.Array:
            return times[0] + count.astype(times.dtype) * self.dt

        def moment(count: jax.Array) -> Moment:
            elapsed = schedule.elapsed[0] + count.astype(times.dtype) * self.dt
            return problem.moment(Time(*cast((schedule.origin, elapsed), dtype)), count)

        # A failed run steps on, so that the count stays the same across a batch.
        def advance(position: Position, stop: jax.Array) -> Position:
            carried, count, health = position
            carried, status = stepper.advance(carried, moment(count))
            status = problem.blame(status, moment(count).t + dt / 2)
            return Position(carried, count + 1, health.after_step(status, time_at(count + 1)))

        def aside(u: State, count: jax.Array, length: jax.Array) -> Outcome:
            now, length = moment(count), length.astype(dtype)
            u, status = scheme.step(u, now, length, Workload.OCCASIONAL)
            return u, problem.blame(status, now.t + length / 2)

        def read(position: Position, stop: jax.Array) -> Outcome:
            (carried, count, _), often = position, len(times) > _FEW_STOPS
            u = stepper.read(carried, Workload.MANY_STEPS if often else Workload.OCCASIONAL)
            status = fail_unless(Status.OK, count == self.steps_before[stop], Status.MAX_STEPS)
            if self.remainders is None:
                return u, status
            rest = self.remainders[stop].astype(dtype)
            length = jnp.where(rest > 0, rest, dt)

            def step_aside() -> Outcome:
                further, outcome = aside(u, count, length)
                outcome = fail_unless(status, (outcome == 0) | (rest == 0), outcome)
                return select(rest > 0, further, u), outcome

            return lax.cond(batch_any(rest > 0), step_aside, lambda: (u, status))

        return Controller(
            carried=stepper.enter(problem.u),
            clock=jnp.int32(0),
            short_of=lambda position, stop: position.clock < targets[stop],
            advance=advance,
            read=read,
            fraction_done=lambda p: jnp.float32(p.clock) / jnp.float32(targets[-1] + 1),
            state=lambda carried: stepper.read(carried, Workload.MANY_STEPS),
            moment=moment,
            elapsed=lambda count: count.astype(times.dtype) * self.dt,
            next_length=lambda _: jnp.asarray(self.dt),
            overhang=lambda _: (
                None if self.remainders is None else jnp.asarray(self.remainders[-1])
            ),
            aside=aside,
        )
