"""A diagonally implicit Runge-Kutta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Bool, Number, PyTree, State
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import dtype_of, is_finite, member, pytree, select
from jaxstrang._base.vectors import combined, plus, rms, scaled, size_of
from jaxstrang._methods.protocol import Attempt, Method, Moment, Outcome, Scheme, Stepper, Tol
from jaxstrang._model import limits
from jaxstrang._model.jacobian import growth_rate
from jaxstrang._model.linear import Workload
from jaxstrang._model.of_time import ModelOfTime
from jaxstrang._model.stage import Stage
from jaxstrang._numerics.anderson import Correction, anderson, with_derivatives
from jaxstrang._numerics.batching import when
from jaxstrang._numerics.checkpoint import saved_for_reverse, stacked, written
from jaxstrang._numerics.derivatives import nan_unless, nudge
from jaxstrang._tracing.clock import Time

# Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5.
_GAMMA = 1 / 4
_TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_EMBEDDED = np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])

# The part of a step's tolerance that a stage's iteration may leave. The tableau magnifies that
# thirtyfold, and slow modes converge last.
_STAGE_TOLERANCE = 3e-4
_WHILE_UNSTABLE = 1e-3  # A factor on that, since what is left then grows, maybe by many e-folds.
_ROUND_OFF = {"float32": 5e-7, "float64": 1e-13}

# A stage's index, its preconditioned residual as a function of the correction to its predictor,
# the step's start and the predicted increment → that correction, and the iterations that it took.
_Solve = Callable[[jax.Array, Correction, State, State], tuple[State, jax.Array]]


@pytree()
class Implicit(Method):
    """Hairer and Wanner's L-stable, stiffly accurate Runge-Kutta method of order 4.

        Uᵢ = uⁿ + dt Σ_{j<i} aᵢⱼ f(Uⱼ) + dt/4 f(Uᵢ),    i = 1 … 5,    uⁿ⁺¹ = U₅

    It runs every equation uₜ = f(u). Its steps follow the motion, not the stiffness, so it is at
    its best with `tol`. It keeps a conserved mean to round-off, and with `Logarithmic` every
    field stays in [−1, 1]. If a stage stalls, the status is `NOT_CONVERGED`. If a disturbance
    could grow by e⁴ within one `dt`, it is `STEP_TOO_LARGE`.

    Examples:
        >>> u = js.step(js.AllenCahn(eps=1.0), js.Grid(1), [0.5], 0.1, method=js.Implicit())
        >>> round(float(u[0]), 5)
        0.5379
    """

    def _scheme(self, models: ModelOfTime) -> Scheme:
        return _Implicit(models)


class _Record(NamedTuple):
    corrections: State  # Those of the five stages, stacked.
    growth_before: jax.Array
    growth_after: jax.Array


class _Implicit(Scheme):
    """The scheme, whose `attempt` solves the stages, and whose `retake` differentiates them.

    Its `solver_state` is the growth rate of disturbances of the present state, or NaN if unknown.
    """

    order, is_exact_at_rest = 4, True

    def __init__(self, models: ModelOfTime) -> None:
        self.models = models

    def first_solver_state(self, u: State) -> jax.Array:
        return jnp.full((), jnp.nan, dtype_of(u))

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        frozen = _Implicit(lax.stop_gradient(self.models))

        def advance(u: State, now: Moment) -> Outcome:
            trial = frozen.attempt(*lax.stop_gradient((u, now, dt)), None)
            # As NaN, a failed run costs no more iterations.
            trial = trial._replace(record=nan_unless(trial.status == 0, trial.record))
            return self.retake(trial, True, u, now, dt, None), trial.status

        return Stepper(advance)

    def attempt(self, u: State, now: Moment, dt: jax.Array, tol: Tol) -> Attempt:
        model, unit, cached = self.models.at(now.t), size_of(u), now.solver_state
        patience = 400 if tol is None else 50  # Under tol, a stalled stage only shortens the step.
        round_off = _ROUND_OFF[dt.dtype.name]

        def estimate() -> jax.Array:
            return growth_rate(model, now.t, u, dt)

        before = estimate() if cached is None else when(jnp.isnan(cached), estimate, cached)
        is_unstable = (before > 0) | now.is_unstable
        factor = jnp.where(is_unstable, _WHILE_UNSTABLE, 1).astype(dt.dtype) * _STAGE_TOLERANCE

        per_motion = 0.0 if tol is None else limits.error_per_motion(model, u, tol)

        def iterate(_: jax.Array, residual: Correction, start: State, predicted: State) -> PyTree:
            size, motion = (rms(scaled(1 / unit, x)) for x in (start, predicted))

            def tolerance(correction: jax.Array) -> Number:
                floor = round_off * (size + correction)
                if tol is None:
                    return floor
                relative = per_motion * (motion + correction)
                return jnp.maximum(floor, factor * jnp.minimum(tol / unit, relative))

            def in_units(correction: State) -> State:
                return scaled(1 / unit, residual(scaled(unit, correction)))

            correction, count = anderson(in_units, u, tolerance, patience)
            return scaled(unit, correction), count

        end, error, corrections, counts = self._stages(u, now, dt, iterate)
        found, after = is_finite(end), growth_rate(self.models.at(now.t + dt), now.t + dt, end, dt)
        unique = limits.has_unique_stages(_GAMMA * dt, jnp.fmax(before, after))
        status = fail_unless(Status.OK, unique, Status.STEP_TOO_LARGE)
        status = fail_unless(status, found, Status.NOT_CONVERGED)
        longest = limits.for_implicit_growth(model, u, jnp.where(found, after, before), tol)
        longest = jnp.minimum(longest, limits.for_iterations(dt, counts.max()))
        longest = jnp.fmin(longest, limits.for_faint_motion(model, u, end, error, 4, dt, tol))
        return Attempt(end, error, status, 4, longest, _Record(corrections, before, after))

    def retake(
        self, trial: Attempt, accepted: Bool, u: State, now: Moment, dt: jax.Array, tol: Tol
    ) -> State:
        found = trial.record.corrections
        corrections = jax.tree.map(lambda x: saved_for_reverse(jnp.where(accepted, x, 0)), found)
        # Derivatives start from the predictor too, so they need shrink their residual only as much.
        floor = 20 * _ROUND_OFF[dt.dtype.name]
        relative: Number = floor
        if tol is not None:
            rtol = limits.relative_tolerance(*lax.stop_gradient((self.models.first, u)), tol)
            relative = jnp.clip(rtol / 10, floor, 1e-4)

        def recall(index: jax.Array, residual: Correction, *_: State) -> tuple[State, jax.Array]:
            def if_accepted(correction: State) -> State:
                return select(accepted, residual(correction), scaled(-1, correction))

            return with_derivatives(if_accepted, member(corrections, index), relative), index

        return self._stages(u, now, dt, recall)[0]

    def next_solver_state(self, trial: Attempt, accepted: Bool, factor: jax.Array) -> jax.Array:
        growth = jnp.where(accepted, trial.record.growth_after, trial.record.growth_before)
        # What was estimated for one length need not hold for a much longer one.
        return jnp.where(factor > limits.GREATEST_FACTOR, jnp.nan, growth)

    def for_instability(self, u: State, t: Time, dt: jax.Array, tol: jax.Array) -> Number:
        return limits.for_growth_by_rates(self.models.at(t), t, u, dt)

    def stability_function(self, z: jax.Array) -> jax.Array:
        increments: list[jax.Array] = []
        gain = z / (1 - _GAMMA * z)
        for row in _TABLEAU.tolist():
            rhs = 1 + sum(a * x for a, x in zip(row, increments, strict=False))
            increments.append(gain * rhs)
        return rhs / (1 - _GAMMA * z)

    def _stages(self, u: State, now: Moment, dt: jax.Array, solve: _Solve) -> PyTree:
        """The end of a step and its error, and what `solve` gave for each stage."""
        stage_at = self.models.prepared(lambda model: Stage(model, now.t, u, _GAMMA * dt))
        start = jax.tree.map(nudge, u, stage_at(now.t).unconstrained(lax.stop_gradient(u)))

        def one(carry: PyTree, item: PyTree) -> PyTree:
            # Increments are γ dt f(Uᵢ). Changes are Uᵢ − uⁿ, in the stage's own variable.
            (_, increments, changes), (index, c, weights, predictor_weights) = carry, item
            t, rhs = now.t + c * dt, plus(u, combined(weights, increments))
            stage, predicted = stage_at(t), combined(predictor_weights, changes)
            residual, predictor = stage.preconditioned_residual(t, rhs), plus(start, predicted)
            correction, count = solve(
                index, lambda x: residual(plus(predictor, x)), start, predicted
            )
            end, increment = stage.outcome(t, rhs, plus(predictor, correction))
            increments = written(increments, stacked(increment, 1), index)
            changes = written(changes, stacked(plus(predicted, correction), 1), index)
            return (end, increments, changes), (correction, count)

        numbers = _TABLEAU.sum(1), np.tril(_TABLEAU, -1) / _GAMMA, _predictor_weights()
        items = np.arange(5, dtype=np.int32), *(x.astype(dt.dtype) for x in numbers)
        none = stacked(jax.tree.map(jnp.zeros_like, u), 5)
        (end, increments, _), solved = lax.scan(one, (u, none, none), items)
        error = combined(jnp.asarray((_TABLEAU[-1] - _EMBEDDED) / _GAMMA, dt.dtype), increments)
        return end, error, *solved


def _predictor_weights() -> np.ndarray:
    """Weights that predict each Uᵢ − uⁿ from the earlier ones, to the highest order they can."""
    c = _TABLEAU.sum(1)
    terms, slopes = np.stack([np.ones(5), c, _TABLEAU @ c]), np.zeros((5, 5))
    for i in range(1, 5):
        slopes[i, :i] = np.linalg.lstsq(terms[:i, :i], terms[:i, i])[0]
    return np.tril((np.tril(_TABLEAU, -1) + _GAMMA * slopes) @ np.linalg.inv(_TABLEAU), -1)
