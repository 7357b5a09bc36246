"""The entry point: from a user's arguments to a run, and from its outputs to a `Solution`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxstrang._base import checks, memory
from jaxstrang._base.derivatives import for_custom_rule
from jaxstrang._base.errors import warn
from jaxstrang._base.staging import Staged, stage
from jaxstrang._methods.extrapolated import Extrapolated
from jaxstrang._methods.protocol import Method
from jaxstrang._methods.strang import Strang
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid, bytes_per_device
from jaxstrang._solver import plan
from jaxstrang._solver import schedule as scheduling
from jaxstrang._solver.launch import launch
from jaxstrang._solver.loop import Run, integrate
from jaxstrang._solver.solution import Solution, describe_failure


def solve(
    equation: AllenCahn,
    grid: Grid,
    u0: ArrayLike,
    ts: Any,
    *,
    dt: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    method: Method | None = None,
    observe: Callable[[jax.Array, jax.Array], Any] | None = None,
    observe_ts: Any = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve uₜ = M (ε² Δu − F′(u)) + s from u(ts[0]) = u0.

    Fixed steps lie at ts[0] + n·dt. An output between two of them comes from a shorter step on
    the side, so asking for more outputs does not change the trajectory. Adaptive steps are cut
    short to land on each output.

    Args:
        equation: The equation to solve.
        grid: The grid that `u0` is on.
        u0: The field at `ts[0]`. Its floating type is that of the whole run.
        ts: The times at which to keep the field, in increasing order.
        dt: The length of fixed steps.
        tol: In place of `dt`, a bound on the root-mean-square error of each adaptive step.
        method: By default `Strang()` with `dt`, and `Extrapolated()` with `tol`.
        observe: A function `observe(t, u)` that returns any pytree. It runs inside the loop,
            so a long run need keep no fields.
        observe_ts: The times at which to observe, by default `ts`.
        max_steps: A bound on the steps, for when their number is not known at the call. By
            default 2²⁰ if `ts` or `dt` is traced, and 2¹⁶ under `tol`, where rejected ones count.
            Unused steps are skipped, but a tight bound makes gradients cheaper.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: For a bad value that is known at the call. One that is traced sets the
            `status` and gives NaN.

    Example:
        >>> equation, grid = js.AllenCahn(eps=0.2), js.Grid((32, 32))
        >>> x, y = grid.coords()
        >>> solution = js.solve(
        ...     equation, grid, 0.05 * jnp.sin(x) * jnp.sin(y), [0, 10], dt=0.1,
        ...     observe=lambda t, u: js.energy(equation, grid, u), observe_ts=[0, 5, 10],
        ... )
        >>> [round(float(value), 1) for value in solution.observed]
        [9.9, 4.5, 4.2]
    """
    if (dt is None) == (tol is None):
        raise ValueError("Give dt for fixed steps or tol for adaptive ones: exactly one of them.")
    if observe is None and observe_ts is not None:
        raise ValueError("observe_ts was given without observe, the function to run at them.")
    if (
        max_steps is not None
        and (max_steps := checks.as_count("max_steps", max_steps)) > plan.STEP_LIMIT
    ):
        raise ValueError(f"max_steps = {max_steps:,} is above the limit of {plan.STEP_LIMIT:,}.")
    if method is None:
        method = Strang() if tol is None else Extrapolated()
    ts = scheduling.as_times("ts", ts)
    observe_ts = None if observe_ts is None else scheduling.as_times("observe_ts", observe_ts)
    name, given = ("dt", dt) if tol is None else ("tol", tol)
    recorded = {"dt": None, "tol": None, name: checks.as_scalar(name, given)}
    setting = scheduling.constant(name, checks.known(checks.as_real(name, given)))
    times_ok = scheduling.check_times(ts, observe_ts) & checks.require_positive(name, setting)
    start = launch(equation, grid, method, "u0", u0, setting if tol is None else None, times_ok)

    xp = scheduling.namespace(ts, observe_ts, setting)
    schedule, round_off = scheduling.merge(xp, ts, observe_ts)
    times = schedule.times
    control: Any
    if tol is None:
        control, legs = plan.fixed_steps(xp, times, round_off, setting, max_steps, times_ok)
        plan.warn_of_round_off(times, setting, start.equation._time_scale(), start.u.dtype)
    else:
        control, legs = plan.adaptive_steps(times, setting, max_steps)
    observer = _stage_observer(observe, grid, start.u)
    time_type = jax.dtypes.canonicalize_dtype(float)
    schedule, control = checks.cast((schedule, control), time_type)
    run = Run(start, schedule, control, observer, bool(progress))
    _require_room(run)
    us, observed, health = integrate(legs, for_custom_rule(run))

    def as_output(times: Any) -> jax.Array:
        return jnp.asarray(checks.cast(times, time_type))

    solution = Solution(
        ts=as_output(ts),
        us=us,
        observed_ts=as_output(ts if observe_ts is None else observe_ts) if observer else None,
        observed=observed,
        steps=health.steps,
        status=health.status,
        t_reached=lax.stop_gradient(health.time),
        equation=equation,
        grid=grid,
        method=method,
        **recorded,
    )
    if not checks.is_traced(health) and (failure := describe_failure(solution)):
        warn(f"{failure} Its later fields are NaN.")
    return solution


def _stage_observer(observe: Any, grid: Grid, u: Any) -> Staged | None:
    if observe is None:
        return None
    checks.require_type("observe", observe, Callable, "lambda t, u: u.mean()")
    field = jax.ShapeDtypeStruct(u.shape, u.dtype, sharding=grid.sharding)
    return stage(observe, jax.ShapeDtypeStruct((), u.dtype), field)


def _require_room(run: Run) -> None:
    schedule, start = run.schedule, run.launch
    outputs = [
        memory.Output(
            f"{schedule.field_count:,} fields at ts",
            schedule.field_count * bytes_per_device(start.grid, start.u.dtype),
            (start, schedule, run.control),  # A vmap over `observe` alone leaves them unbatched.
            "Keep fewer fields, and use observe to reduce the others to what you need.",
        )
    ]
    if run.observe is not None:
        size = schedule.observed_count * memory.size_in_bytes(run.observe.program.result)
        name = f"{schedule.observed_count:,} observations"
        outputs.append(memory.Output(name, size, run, "Make observe return less, or less often."))
    memory.require_room_for_outputs(outputs)
