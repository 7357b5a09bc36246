"""A diagonally implicit Runge-Kutta method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Bool, Number, PyTree, State
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import is_finite, member, pytree, select
from jaxstrang._base.vectors import combined, plus, rms, scaled, size_of
from jaxstrang._equations.protocol import Dynamics, Workload
from jaxstrang._methods.faint_motion import heeding_faint_motion, share_of_motion
from jaxstrang._methods.protocol import Attempt, Method, Moment, Outcome, Scheme, Stepper, stepwise
from jaxstrang._numerics.anderson import Correction, anderson, with_derivatives
from jaxstrang._numerics.batching import when
from jaxstrang._numerics.checkpoint import saved_for_reverse, stacked, written
from jaxstrang._numerics.derivatives import nan_unless, nudge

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

# The tableau magnifies the error of a stage thirtyfold, and slow modes converge last.
_SHARE_OF_TOL, _SHARE_OF_MOTION = 3e-4, 1e-4
_SHARE_WHILE_UNSTABLE = 1e-3  # What the iteration leaves then grows, maybe by many e-folds.
_ROUND_OFF = {"float32": 5e-7, "float64": 1e-13}
_USUAL_ITERATIONS = 150  # Longer steps than need this many in a stage are likely to stall.

# A stage's index, its correction as a function of the departure from a guess, how far that guess
# is from the start → the departure, and the iterations that it took.
_Solve = Callable[[jax.Array, Correction, State], tuple[State, jax.Array]]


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

    def _scheme(self, dynamics: Dynamics) -> Scheme:
        return _Implicit(dynamics)


class _Implicit(Scheme):
    """An attempt finds the stages, with no derivatives. Retaking it puts those on what it found."""

    order = 4

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        frozen = _Implicit(lax.stop_gradient(self.dynamics))

        def advance(u: State, now: Moment) -> Outcome:
            trial = frozen.attempt(*lax.stop_gradient((u, now, dt)), None)
            # As NaN, a failed run costs no more iterations.
            trial = trial._replace(notes=nan_unless(trial.status == 0, trial.notes))
            return self.retake(trial, True, u, now, dt, None), trial.status

        return stepwise(advance)

    def attempt(self, u: State, now: Moment, dt: jax.Array, tol: jax.Array | None) -> Attempt:
        unit = size_of(u)
        size, round_off = rms(scaled(1 / unit, u)), _ROUND_OFF[dt.dtype.name]
        estimate = functools.partial(self.dynamics.at(now.t).instability, now.t, u, dt)
        known = now.instability
        at_start = estimate() if known is None else when(jnp.isnan(known), estimate, known)
        care = jnp.where(at_start > 0, _SHARE_WHILE_UNSTABLE, 1).astype(dt.dtype)

        def find(_: jax.Array, correction: Correction, lead: State) -> tuple[State, jax.Array]:
            moved = rms(scaled(1 / unit, lead))

            def goal(departure: jax.Array) -> Number:
                least = round_off * (size + departure)
                if tol is None:
                    return least
                share: Number = _SHARE_OF_MOTION
                if self.dynamics.may_oscillate():  # What is left must not pass for a faint error.
                    share = _SHARE_OF_TOL * share_of_motion(tol)
                motion = share * (moved + departure)
                return jnp.maximum(least, care * jnp.minimum(_SHARE_OF_TOL * tol / unit, motion))

            def in_units(departure: State) -> State:
                return scaled(1 / unit, correction(scaled(unit, departure)))

            departure, count = anderson(in_units, u, goal, 400 if tol is None else 50)
            return scaled(unit, departure), count

        end, error, departures, counts = self._stages(u, now, dt, find)
        found = is_finite(end)
        # The method damps what grows too fast for its step, and its estimate does not see that.
        growth = self.dynamics.at(now.t + dt).instability(now.t + dt, end, dt)
        unique = ~(_GAMMA * dt * jnp.fmax(at_start, growth) >= 1)
        status = fail_unless(Status.OK, unique, Status.STEP_TOO_LARGE)
        status = fail_unless(status, found, Status.NOT_CONVERGED)
        e_folds = 1 if tol is None else jnp.minimum(1, (100 * tol) ** 0.25)
        affordable = dt * _USUAL_ITERATIONS / counts.max().astype(dt.dtype)
        longest = jnp.minimum(e_folds / jnp.fmax(jnp.where(found, growth, at_start), 0), affordable)
        trial = Attempt(end, error, status, self.order, longest, departures, at_start, growth)
        return heeding_faint_motion(self.dynamics, trial, u, dt, tol)

    def retake(
        self,
        trial: Attempt,
        accepted: Bool,
        u: State,
        now: Moment,
        dt: jax.Array,
        tol: jax.Array | None,
    ) -> State:
        departures = jax.tree.map(
            lambda x: saved_for_reverse(jnp.where(accepted, x, 0)), trial.notes
        )
        # Derivatives start from the guess too, so they need shrink their residual only as much.
        least = 20 * _ROUND_OFF[dt.dtype.name]
        relative = least if tol is None else jnp.clip(tol / 10, least, 1e-4)

        def recall(index: jax.Array, correction: Correction, _: State) -> tuple[State, jax.Array]:
            def if_accepted(departure: State) -> State:
                return select(accepted, correction(departure), scaled(-1, departure))

            return with_derivatives(if_accepted, member(departures, index), relative), index

        return self._stages(u, now, dt, recall)[0]

    def amplification(self, z: jax.Array) -> jax.Array:
        stages: list[jax.Array] = []
        pace = z / (1 - _GAMMA * z)
        for row in _TABLEAU.tolist():
            known = 1 + sum(a * slope for a, slope in zip(row, stages, strict=False))
            stages.append(pace * known)
        return known / (1 - _GAMMA * z)

    def _stages(self, u: State, now: Moment, dt: jax.Array, solve: _Solve) -> PyTree:
        """The end of a step and its error, and what `solve` gave for each stage."""
        usual = self.dynamics.at(now.t).stage(now.t, u, _GAMMA * dt)
        start = jax.tree.map(nudge, u, usual.unknown(lax.stop_gradient(u)))

        def one(carry: PyTree, item: PyTree) -> PyTree:
            (_, increments, leads), (index, share, weights, foresight) = carry, item
            t, known = now.t + share * dt, plus(u, combined(weights, increments))
            stage = self.dynamics.at(t).stage(t, u, _GAMMA * dt) if self.dynamics.varies else usual
            correction, lead = stage.correction(t, known), combined(foresight, leads)
            guess = plus(start, lead)
            departure, count = solve(index, lambda x: correction(plus(guess, x)), lead)
            end, increment = stage.outcome(t, known, plus(guess, departure))
            increments = written(increments, stacked(increment, 1), index)
            leads = written(leads, stacked(plus(lead, departure), 1), index)
            return (end, increments, leads), (departure, count)

        numbers = _TABLEAU.sum(1), np.tril(_TABLEAU, -1) / _GAMMA, _foresight()
        items = np.arange(5, dtype=np.int32), *(x.astype(dt.dtype) for x in numbers)
        none = stacked(jax.tree.map(jnp.zeros_like, u), 5)
        (end, increments, _), solved = lax.scan(one, (u, none, none), items)
        error = combined(jnp.asarray((_TABLEAU[-1] - _EMBEDDED) / _GAMMA, dt.dtype), increments)
        return end, error, *solved


def _foresight() -> np.ndarray:
    """Weights that guess each Uᵢ − uⁿ from the earlier ones, to as high an order as they allow."""
    times = _TABLEAU.sum(1)
    terms, slopes = np.stack([np.ones(5), times, _TABLEAU @ times]), np.zeros((5, 5))
    for i in range(1, 5):
        slopes[i, :i] = np.linalg.lstsq(terms[:i, :i], terms[:i, i])[0]
    return np.tril((np.tril(_TABLEAU, -1) + _GAMMA * slopes) @ np.linalg.inv(_TABLEAU), -1)
