"""One step, for loops that users write themselves."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxstrang._base import State, checks
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import dtype_of, is_finite
from jaxstrang._equations.varying import Scheduled
from jaxstrang._methods.protocol import Method
from jaxstrang._model.linear import Workload
from jaxstrang._solver.noise import warn_of_repeats
from jaxstrang._solver.problem import Problem, checked_problem
from jaxstrang._space.grid import Grid, jit_on_grid
from jaxstrang._tracing.clock import Time, warn_of_late_clock


def step(
    equation: Scheduled,
    grid: Grid,
    u: State,
    dt: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    method: Method | None = None,
    key: jax.Array | None = None,
) -> State:
    """Advance u(t) to u(t + dt). For many equal steps, `solve` is about twice as fast.

    Args:
        equation: The equation to solve, or a function of t that returns it.
        grid: The grid that `u` is on.
        u: The field at time `t`, or for a `System` a dict of them.
        dt: The step length, which may be traced and differentiated.
        t: The time at the start of the step.
        method: By default as for `solve` with `dt`.
        key: A JAX key, for an equation with noise. The noise depends on it and on round(t/dt),
            so in a loop give each step its `t`, or a key of its own.

    Returns:
        The new field, or all NaN if the step failed.

    Examples:
        >>> equation, grid = js.AllenCahn(eps=1.0), js.Grid(8)
        >>> def advance(u, dt):
        ...     return js.step(equation, grid, u, dt), None
        >>> u, _ = jax.lax.scan(advance, jnp.full(8, 0.5), jnp.array([0.25, 0.75]))
        >>> round(float(u[0]), 4)
        0.8433
    """
    is_first = type(t) is float and t == 0
    dt, t = checks.known(checks.as_scalar("dt", dt)), checks.known(checks.as_scalar("t", t))
    times_ok = checks.require_positive("dt", dt, or_zero=True) & checks.require_finite("t", t)
    problem = checked_problem(equation, grid, method, ("u", u), [t], dt, times_ok, key)
    start = Time.of(t, dtype := dtype_of(problem.u))
    problem = problem.with_warning(warn_of_late_clock(problem.models, start.origin, dt))
    end = _step(problem, start, checks.cast(dt, dtype))
    if problem.keys is not None:
        warn_of_repeats(problem.keys, problem.shown(problem.u), end, 1)
        if is_first and checks.is_traced(u) and not checks.is_traced(key):
            warn(
                "With one key and no t, every step of a loop gets the same noise. Give each its t."
            )
    return end


@jit_on_grid
def _step(problem: Problem, t: Time, dt: jax.Array) -> State:
    now = problem.moment(t, jnp.int32(0))
    u, status = problem.scheme().step(problem.u, now, dt, Workload.ONE_STEP)
    ok = (problem.status() == 0) & (status == 0) & is_finite(u)
    return problem.output(ok, u, (t, dt))
