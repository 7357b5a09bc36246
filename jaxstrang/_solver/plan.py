"""From a schedule and `dt` or `tol` to step control, and to the segments of reverse mode."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Array, Bool
from jaxstrang._methods.protocol import Method, takes_many_steps
from jaxstrang._solver import schedule as scheduling
from jaxstrang._solver.adaptive import AdaptiveSteps
from jaxstrang._solver.fixed import FixedSteps
from jaxstrang._solver.loop import Segments

STEP_LIMIT = 10**9
DEFAULT_MAX_STEPS = 2**20
DEFAULT_MAX_ATTEMPTS = 2**16
_LONGEST_SEGMENT = 16
_LONGEST_ADAPTIVE_SEGMENT = 8  # Each of these steps stores several fields.


def fixed_steps(
    xp: ModuleType, times: Array, round_off: Array, dt: Array, max_steps: int | None, times_ok: Bool
) -> tuple[FixedSteps, Segments]:
    with np.errstate(over="ignore", invalid="ignore"):
        steps, remainders = scheduling.place_on_steps(xp, times, round_off, dt)
    if xp is jnp:
        max_steps = max_steps or DEFAULT_MAX_STEPS
        steps = jnp.where(times_ok, jnp.minimum(steps, 2 * STEP_LIMIT), 0).astype(jnp.int32)
        control = FixedSteps(dt, steps, jnp.where(times_ok, remainders, 0), jnp.int32(max_steps))
        steps_each = min(-(-max_steps // len(times)), _LONGEST_SEGMENT)
        return control, Segments(len(times) + max_steps // steps_each, steps_each)
    if not steps[-1] <= (max_steps or STEP_LIMIT):
        limit = f"max_steps = {max_steps:,}" if max_steps else f"the limit of {STEP_LIMIT:,}"
        raise ValueError(
            f"dt = {dt:g} needs {steps[-1]:,.0f} steps to reach t = {times[-1]:g}, which is more "
            f"than {limit}. Take a larger dt or a shorter run."
        )
    steps = steps.astype(np.int32)
    gaps = np.diff(steps, prepend=0)
    # Segments of even length across the longest gap waste the fewest steps.
    longest = max(int(gaps.max()), 1)
    steps_each = -(-longest // -(-longest // _LONGEST_SEGMENT))
    segments = Segments(int(np.maximum(-(-gaps // steps_each), 1).sum()), steps_each)
    return FixedSteps(dt, steps, remainders if remainders.any() else None, steps[-1]), segments


def adaptive_steps(
    times: Array, tol: Array, limit: int | None, method: Method
) -> tuple[AdaptiveSteps, Segments]:
    limit = limit or (DEFAULT_MAX_STEPS if takes_many_steps(method) else DEFAULT_MAX_ATTEMPTS)
    control = AdaptiveSteps(tol, times - times[0], np.array(limit, np.int32))
    each = _LONGEST_ADAPTIVE_SEGMENT
    return control, Segments(len(times) + limit // each, each)
