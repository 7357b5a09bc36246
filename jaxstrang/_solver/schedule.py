"""When the outputs are due, and where they fall among fixed steps."""

from types import ModuleType
from typing import NoReturn

import jax
import numpy as np

from jaxstrang._base import Array, Bool, Number, checks
from jaxstrang._base.pytree import pytree
from jaxstrang._base.quirks import for_custom_rule
from jaxstrang._base.vectors import total

_NEAR = 1e-4  # Of a step.


@pytree("field_count", "observed_count")
class Schedule:
    """The stops of a run, in order. At each it keeps the field, observes it, or both.

    A stop that keeps no field names the next slot to be filled, which a later stop overwrites.
    """

    times: Array
    origin: Array  # The first time, rounded to the type of the field.
    elapsed: Array  # Since the origin.
    field_slots: Array
    observed_slots: Array
    observes: Array
    field_count: int
    observed_count: int


def as_times(name: str, given: object) -> Array:
    """A user's list of times as a 1-D array, in its own precision."""
    times = constant(name, checks.known(checks.as_real(name, given)))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must be a list of times like [0, 1], got shape {times.shape}.")
    return times


def constant(name: str, value: Array) -> Array:
    """`value`, with any request for its derivative turned into an error."""

    @jax.custom_jvp
    def guarded(value: jax.Array) -> jax.Array:
        return value

    @guarded.defjvp
    def refuse(*_: object) -> NoReturn:
        raise ValueError(
            f"solve has no derivative with respect to {name}. To stretch time, differentiate "
            "with respect to mobility; or loop over js.step, whose dt is differentiable."
        )

    return guarded(for_custom_rule(value)) if checks.is_traced(value) else value


def widen(xp: ModuleType, value: Number) -> Array:
    """A time in the best precision that `xp` has."""
    return xp.asarray(value, float)


def slack(xp: ModuleType, *times: Array) -> Array:
    """A few ulp of each of the times, in its own type or in that of the arithmetic."""
    least = float(np.finfo(widen(xp, 0.0).dtype).eps)
    ulps = [max(float(np.finfo(t.dtype).eps), least) * xp.abs(widen(xp, t)) for t in times]
    return 2 * total(ulps)


def check_times(ts: Array, observe_ts: Array | None) -> Bool:
    """Require times in order, with the observations inside the run."""
    valid = _check_order("ts", ts)
    if observe_ts is None:
        return valid
    valid, xp = valid & _check_order("observe_ts", observe_ts), checks.namespace(ts, observe_ts)
    first, last = widen(xp, observe_ts[0]), widen(xp, observe_ts[-1])
    inside = first >= widen(xp, ts[0]) - slack(xp, ts[0], observe_ts[0])
    inside &= last <= widen(xp, ts[-1]) + slack(xp, ts[-1], observe_ts[-1])
    complaint = "observe_ts runs from {:g} to {:g}, but must lie within ts, from {:g} to {:g}."
    return valid & checks.require(inside, lambda: complaint.format(first, last, ts[0], ts[-1]))


def _check_order(name: str, times: Array) -> Bool:
    ordered = times[1:] >= times[:-1]

    def complaint() -> str:
        i = int(np.argmin(ordered))
        return f"{name} must be in increasing order, but {times[i + 1]:g} follows {times[i]:g}."

    return checks.require_finite(name, times) & checks.require(ordered, complaint)


def merge(
    xp: ModuleType, ts: Array, observe_ts: Array | None, dtype: np.dtype
) -> tuple[Schedule, Array]:
    """The schedule, and the round-off in each of its times."""
    ts_wide = widen(xp, ts)
    origin = ts_wide[0].astype(dtype)
    if observe_ts is None:
        slots, every = np.arange(len(ts), dtype=np.int32), np.ones(len(ts), bool)
        stops = ts_wide, origin, ts_wide - widen(xp, origin), slots, slots, every
        return Schedule(*stops, len(ts), len(ts)), slack(xp, ts)
    # Observations sort first among equal times, so the last stop is that of the last field.
    times = xp.concatenate([xp.clip(widen(xp, observe_ts), ts_wide[0], ts_wide[-1]), ts_wide])
    order = xp.argsort(times, stable=True)
    observes = order < len(observe_ts)

    def count_before(flags: Array) -> Array:
        return xp.cumsum(flags, dtype=np.int32) - flags.astype(np.int32)

    field_slots, observed_slots = count_before(~observes), count_before(observes)
    times, counts = times[order], (len(ts), len(observe_ts))
    elapsed = times - widen(xp, origin)
    schedule = Schedule(times, origin, elapsed, field_slots, observed_slots, observes, *counts)
    return schedule, xp.concatenate([slack(xp, observe_ts), slack(xp, ts)])[order]


def place_on_steps(
    xp: ModuleType, times: Array, round_off: Array, dt: Array
) -> tuple[Array, Array]:
    """The whole steps before each time, as floats, and the time that is left over."""
    elapsed, length = times - times[0], widen(xp, dt)
    nearest = xp.round(elapsed / length)
    # A late clock's round-off may be whole steps, and a time so far from a step is not on it.
    fraction = elapsed / xp.maximum(xp.abs(times), xp.abs(times[0]) + length)
    near = _NEAR * length + 1.5 * fraction * round_off
    allowance = xp.minimum(round_off + round_off[0] / 2, near) + nearest * slack(xp, dt) / 2
    on_a_step = abs(elapsed - nearest * length) <= allowance
    steps = xp.where(on_a_step, nearest, xp.floor(elapsed / length))
    # Times of two precisions may round to steps out of order, and a run cannot go back.
    steps = np.maximum.accumulate(steps) if xp is np else jax.lax.cummax(steps)
    return steps, xp.where(on_a_step, 0, xp.maximum(elapsed - steps * length, 0))
