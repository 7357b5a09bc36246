"""The time loop, in two forms: a lean one to run, and a checkpointed one to differentiate."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base.batching import batch_any, batch_max, when
from jaxstrang._base.checkpoint import checkpointed_while, keeping_little, repeat
from jaxstrang._base.derivatives import sparse_jvp
from jaxstrang._base.errors import Status, flag
from jaxstrang._base.nans import nan_unless
from jaxstrang._base.progress import report
from jaxstrang._base.pytree import pytree
from jaxstrang._base.staging import Staged
from jaxstrang._model.grid import within_mesh
from jaxstrang._solver.control import Health, Position
from jaxstrang._solver.launch import Launch
from jaxstrang._solver.schedule import Schedule

_STEPS_BETWEEN_REPORTS = 32


@pytree("progress")
@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that the loop needs."""

    launch: Launch
    schedule: Schedule
    control: Any
    observe: Staged | None
    progress: bool


class Legs(NamedTuple):
    """For reverse mode a run is cut into at most `bound` legs, each ending at or before a stop."""

    bound: int
    steps_each: int


class Outputs(NamedTuple):
    us: jax.Array
    observed: Any
    health: Health


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(legs: Legs, run: Run) -> Outputs:
    """Carry out the run."""
    return _run_directly(run)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(legs: Legs, primals: Any, tangents: Any) -> Any:
    return sparse_jvp(functools.partial(_run_in_legs, legs), primals, tangents)


@jax.jit
@within_mesh
def _run_directly(run: Run) -> Outputs:
    loop = _Loop(run, differentiable=False)

    def to_stop(carry: Any, stop: jax.Array) -> tuple[Any, None]:
        position, buffers = carry
        position = lax.while_loop(
            lambda position: loop.controller.short_of(position, stop),
            lambda position: loop.watch(loop.controller.advance(position, stop), sparingly=True),
            position,
        )
        health, values = loop.sample(position, stop)
        return (position._replace(health=health), loop.store(buffers, values, stop)), None

    stops = jnp.arange(len(run.schedule.times), dtype=jnp.int32)
    return loop.finish(*lax.scan(to_stop, loop.start(), stops)[0])


@functools.partial(jax.jit, static_argnums=0)
@within_mesh
def _run_in_legs(legs: Legs, run: Run) -> Outputs:
    loop, last = _Loop(run, differentiable=True), len(run.schedule.times) - 1

    def leg(carry: Any) -> Any:
        position, buffers, stops_made = carry
        stop = jnp.minimum(stops_made, last)

        def step_if_short(position: Position) -> Position:
            short = loop.controller.short_of(position, stop)
            return when(short, lambda: loop.controller.advance(position, stop), position)

        position = repeat(keeping_little(step_if_short), legs.steps_each)(position)
        arrived = ~loop.controller.short_of(position, stop)
        unchanged = position.health, loop.blank()
        health, values = when(arrived, lambda: loop.sample(position, stop, arrived), unchanged)
        buffers = loop.store(buffers, values, stop)
        return position._replace(health=health), buffers, stop + arrived.astype(jnp.int32)

    position, buffers, _ = checkpointed_while(
        lambda carry: carry[2] <= last,
        leg,
        (*loop.start(), jnp.int32(0)),
        bound=legs.bound,
        watch=lambda carry: (loop.watch(carry[0]), *carry[1:]),
    )
    return loop.finish(position, buffers)


class _Loop:
    """What both forms of the loop share: the start, the outputs and the progress bar."""

    def __init__(self, run: Run, *, differentiable: bool) -> None:
        self.run, self.launch, self.schedule = run, run.launch, run.schedule
        self.dtype = run.launch.u.dtype
        self.controller = run.control.prepare(
            run.launch.safe_equation(),
            run.launch.grid,
            run.launch.method,
            run.schedule.times,
            self.dtype,
            differentiable,
        )

    def blank(self) -> tuple[jax.Array, Any]:
        shapes = self.run.observe.program.result if self.run.observe else None
        return jnp.zeros_like(self.launch.u), jax.tree.map(jnp.zeros_like, shapes)

    def start(self) -> tuple[Position, Any]:
        if self.run.progress:
            report(jnp.float32(0), first=True)
        health = Health(self.launch.status(), jnp.int32(0), self.schedule.times[0])
        field, observed = self.blank()
        # The spare slot takes what the stops after the last observation write.
        buffers = (
            _stack(field, self.schedule.field_count),
            _stack(observed, self.schedule.observed_count + 1),
        )
        return self.controller.start(self.launch.u, health), buffers

    def sample(self, position: Position, stop: jax.Array, due: Any = True) -> tuple[Health, Any]:
        u, outcome = self.controller.read(position, stop)
        # A member that is only keeping its batch company has not failed by being short of the stop.
        status = flag(position.health.status, (outcome == 0) | jnp.logical_not(due), outcome)
        status = flag(status, jnp.isfinite(u).all(), Status.BLOW_UP)
        ok, time = status == 0, self.schedule.times[stop]
        u = nan_unless(ok, u, (self.launch.equation, self.launch.u))
        observed = self.blank()[1]
        if (observe := self.run.observe) is not None:
            observed = lax.cond(
                batch_any(self.schedule.observes[stop]),
                lambda: jax.tree.map(
                    lambda x: nan_unless(ok, x), observe(time.astype(self.dtype), u)
                ),
                lambda: observed,
            )
        health = Health(status, position.health.steps, jnp.where(ok, time, position.health.time))
        return health, (u, observed)

    def store(self, buffers: Any, values: Any, stop: jax.Array) -> Any:
        slots = self.schedule.field_slots[stop], self.schedule.observed_slots[stop]
        return tuple(map(_write, buffers, values, slots))

    def watch(self, position: Position, *, sparingly: bool = False) -> Position:
        if self.run.progress:
            fraction = self.controller.fraction_done(position)
            due = not sparingly or batch_max(position.health.steps) % _STEPS_BETWEEN_REPORTS == 1
            lax.cond(due, lambda: report(fraction), lambda: None)
        return position

    def finish(self, position: Position, buffers: Any) -> Outputs:
        if self.run.progress:
            # Depending on the last position keeps this report from running ahead of the loop.
            report(jnp.where(position.health.steps >= 0, jnp.float32(1), 0))
        us, observed = buffers
        return Outputs(us, jax.tree.map(lambda x: x[:-1], observed), position.health)


def _stack(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _write(buffers: Any, values: Any, slot: jax.Array) -> Any:
    return jax.tree.map(
        lambda b, x: lax.dynamic_update_index_in_dim(b, x, slot, 0), buffers, values
    )
