"""Steps whose length follows an estimate of their error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, PyTree, State
from jaxstrang._base.checks import cast
from jaxstrang._base.errors import Status, fail_unless, first_failure
from jaxstrang._base.pytree import dtype_of, pytree, select
from jaxstrang._base.vectors import rms
from jaxstrang._methods.protocol import Moment, Outcome, scheme_for
from jaxstrang._model import limits
from jaxstrang._numerics.checkpoint import saved_for_reverse
from jaxstrang._solver.control import Controller, Position
from jaxstrang._solver.problem import Problem
from jaxstrang._solver.schedule import Schedule
from jaxstrang._tracing.clock import Time


@pytree()
class AdaptiveSteps:
    """Steps with a root-mean-square error of at most `tol`, cut short to land on each stop."""

    tol: Array
    elapsed: Array  # The time from the start to each stop.
    max_steps: Array

    def controller(self, problem: Problem, schedule: Schedule, differentiable: bool) -> Controller:
        return _AdaptiveController(self, problem, schedule, differentiable)


class _Clock(NamedTuple):
    elapsed: jax.Array  # Counted from the start, which keeps short steps exact at late times.
    next_length: jax.Array
    attempts: jax.Array
    solver_state: PyTree


class _AdaptiveController(Controller):
    """The controller of adaptive steps. No derivative passes through its choice of them."""

    def __init__(
        self, steps: AdaptiveSteps, problem: Problem, schedule: Schedule, differentiable: bool
    ) -> None:
        self.steps, self.problem, self.schedule = steps, problem, schedule
        self.differentiable, self.dtype = differentiable, dtype_of(problem.u)
        models, duration = problem.safe_models(), jnp.asarray(steps.elapsed[-1])
        frozen, self.tol = lax.stop_gradient(models), jnp.asarray(steps.tol, self.dtype)
        self.scheme, self.live = (scheme_for(problem.method, x) for x in (frozen, models))
        self.first = limits.first_step(frozen, duration)
        bounds = self.scheme.longest_step(), limits.for_forcing(frozen, duration)
        self.longest = limits.least(bounds, duration.dtype)
        length, state = jnp.minimum(self.first, self.longest), self.scheme.first_solver_state
        self.start = problem.u, _Clock(jnp.zeros_like(length), length, jnp.int32(0), state)

    def short_of(self, position: Position, stop: jax.Array) -> jax.Array:
        running = (position.health.status == 0) & (position.clock.attempts < self.steps.max_steps)
        return running & (position.clock.elapsed < self.steps.elapsed[stop])

    def advance(self, position: Position, stop: jax.Array) -> Position:
        (u, (elapsed, proposed, attempts, _), health), tol = position, self.tol
        left = (target := self.steps.elapsed[stop]) - elapsed
        length = limits.towards_stop(proposed, left)
        now, dt = self.moment(position.clock)._replace(step=health.steps), length.astype(self.dtype)
        trial = self.scheme.attempt(lax.stop_gradient(u), now, dt, tol)
        ratio = jnp.where(trial.status == 0, rms(trial.error) / tol, jnp.inf)
        ratio = saved_for_reverse(jnp.fmin(ratio, jnp.inf).astype(length.dtype))  # Not NaN.
        accepted = ratio <= 1
        resolvable = tol >= 2 * float(jnp.finfo(self.dtype).eps) * rms(lax.stop_gradient(u))
        end = self.live.retake(trial, accepted, u, now, dt, tol) if self.differentiable else trial.u

        wanted = limits.next_step(length, proposed, ratio, trial.error_order, trial.longest)
        reached = select(accepted, select(length == left, target, elapsed + length), elapsed)
        solver_state = self.scheme.next_solver_state(trial, accepted, wanted / length)
        clock = _Clock(reached, jnp.minimum(wanted, self.longest), attempts + 1, solver_state)

        cause = self.problem.step_status(trial.status, now.t + dt)
        cause = first_failure(cause, jnp.int32(Status.TOLERANCE_UNREACHABLE))
        status = fail_unless(Status.OK, resolvable, Status.TOLERANCE_UNREACHABLE)
        can_shrink = wanted > limits.shortest_step(elapsed, self.first)
        status = fail_unless(status, accepted | can_shrink, cause)
        stepped = health.after_step(status, self.schedule.times[0] + reached)
        steps = jnp.where(accepted, stepped.steps, health.steps)
        return Position(select(accepted, end, u), clock, stepped._replace(steps=steps))

    def read(self, position: Position, stop: jax.Array) -> Outcome:
        arrived = position.clock.elapsed >= self.steps.elapsed[stop]
        return position.carried, fail_unless(Status.OK, arrived, Status.MAX_STEPS)

    def fraction_done(self, clock: _Clock) -> jax.Array:
        return jnp.float32(0.999 * clock.elapsed / self.steps.elapsed[-1])

    def state(self, carried: State) -> State:
        return carried

    def moment(self, clock: _Clock) -> Moment:
        parts = self.schedule.origin, self.schedule.elapsed[0] + clock.elapsed
        return Moment(Time(*cast(parts, self.dtype)), clock.attempts, None, clock.solver_state)

    def elapsed(self, clock: _Clock) -> jax.Array:
        return clock.elapsed

    def next_length(self, clock: _Clock) -> jax.Array:
        return clock.next_length

    def side_step(self, u: State, clock: _Clock, length: jax.Array) -> Outcome:
        now, dt = self.moment(clock), length.astype(self.dtype)
        trial = self.scheme.attempt(*lax.stop_gradient((u, now, dt)), self.tol)
        return self.live.retake(trial, True, u, now, dt, self.tol), trial.status
