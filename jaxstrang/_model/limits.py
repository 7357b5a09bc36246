"""Every limit on the length of a step, with its reason."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Array, Number, Parameter, PyTree, State, checks
from jaxstrang._base.vectors import all_of, max_norm, mean_entry, minus, rms, scaled, size_of
from jaxstrang._model.component import Component
from jaxstrang._model.gradient import Nonlocal
from jaxstrang._model.jacobian import growth_rate, linear_radius, nonlinear_damping, ritz_values
from jaxstrang._model.kinetics import Transport
from jaxstrang._model.model import Model
from jaxstrang._model.of_time import ModelOfTime
from jaxstrang._numerics.series import STIFFEST
from jaxstrang._potentials.protocol import Pointwise
from jaxstrang._potentials.prrk import PRRK, reaction_for
from jaxstrang._potentials.reaction import Reaction
from jaxstrang._tracing.clock import Time

# The usual controller: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4.
_SAFETY, _LEAST_FACTOR, GREATEST_FACTOR = 0.9, 0.2, 4.0
_SLIVER = 1e-3  # A step cut this short, between two close outputs, says nothing of the next.

# The classical Runge-Kutta method, to which ETDRK4 leaves N, is stable on the real axis up to this.
_STABILITY_INTERVAL = 2.785
_NEUTRAL = 1e-5  # An oscillation with less growth per radian is taken to have none.
_USUAL_ITERATIONS = 150  # Implicit stages that need more than this tend to stall.
_ERROR_NOISE = {"float32": 1e-4, "float64": 1e-10}  # Round-off in an error estimate, over rms(u).
# A state's size may say little of the size that it will grow to, and below tol it says nothing.
_LOOSEST, _WHILE_FAINT = 1e-3, 1e-5
_FAINTEST = 1e-10  # The least motion to follow, over tol. A decay to 0 would go on to underflow.
_LEAST_WEIGHT = 1e-4

# An estimate of the Jacobian costs as much as a step, so it serves for so many attempts.
AGE_OF_ESTIMATES = 16
MOST_STAGES = 4096  # Of RKC. Reverse mode keeps about twice the root of this many states.
STAGES_BEFORE_FALLBACK = 64  # From about here, Implicit is faster for one field.
SLOW_STIFFNESS = 3e9  # A run of RKC whose duration times ρ is this takes over 10⁵ evaluations.


def time_scale(model: Model) -> Number:
    """The time over which a typical field changes."""
    with np.errstate(divide="ignore", over="ignore"):
        if not isinstance(model.bulk, Pointwise):
            # Without a state, all that is known is the rate of the gradient terms across a cell.
            return 1 / sum(_stiffness(x) * checks.known(x.kinetics.mobility) for x in model.fields)
        gradient, kinetics = model.components.gradient, model.components.kinetics
        curvature, mobility = model.bulk.curvature_scale(), checks.known(kinetics.mobility)
        if not isinstance(kinetics, Transport):
            return 1 / (mobility * curvature)
        if isinstance(gradient, Nonlocal):
            return 1 / jnp.max(kinetics.eigenvalues() / (1 + abs(gradient.eigenvalues())))
        # The fastest mode of spinodal decomposition grows at the rate M F″²/(4κ).
        return 4 * checks.known(gradient.kappa) / curvature / (mobility * curvature)


def growth_time(model: Model) -> Number:
    """The least time in which N can grow a disturbance e-fold, if that is known without a state.

    It limits ETDRK4: at an unstable equilibrium a field shows no error, but its derivatives do.
    """
    if not isinstance(model.bulk, Pointwise):
        return np.inf
    if isinstance(kinetics := model.components.kinetics, Transport):
        return time_scale(model)
    slope = checks.known(model.bulk.max_force_slope())
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (checks.known(kinetics.mobility) * slope.max())


def first_step(models: ModelOfTime, duration: jax.Array) -> jax.Array:
    """The first adaptive step: short enough that its estimate of the error can be trusted."""
    return jnp.fmin(jnp.asarray(time_scale(models.first) / 10).astype(duration.dtype), duration)


def shortest_step(elapsed: jax.Array, first: jax.Array) -> jax.Array:
    """The step that would no longer move the clock. A run that needs a shorter one has failed."""
    return 4 * float(jnp.finfo(elapsed.dtype).eps) * jnp.maximum(elapsed, 1e-6 * first)


def towards_stop(proposed: jax.Array, left: jax.Array) -> jax.Array:
    """The step with `left` to go. Two even steps are better than a full one and a sliver."""
    return jnp.where(left <= proposed, left, jnp.minimum(proposed, left / 2))


def next_step(
    length: jax.Array, proposed: jax.Array, ratio: jax.Array, order: Number, longest: Number
) -> jax.Array:
    """The step up to `longest` that should meet tol, after one whose error was `ratio` times that.

    An accepted step that was cut short says little against the length `proposed` before.
    """
    factor = _SAFETY * ratio ** (-1 / order)
    wanted = length * jnp.clip(factor, _LEAST_FACTOR, GREATEST_FACTOR)
    earlier = jnp.minimum(proposed, length * factor)
    wanted = jnp.where(ratio <= 1, jnp.maximum(wanted, earlier), wanted)
    wanted = jnp.fmin(wanted, jnp.asarray(longest).astype(length.dtype))
    return jnp.where((ratio <= 1) & (length < _SLIVER * proposed), proposed, wanted)


def for_forcing(models: ModelOfTime, duration: jax.Array) -> Number:
    """The longest step under forcing or parameters that change with time.

    Long steps from rest could pass over a pulse. So a run samples it 32 or 100 times, by choice.
    """
    if models.is_autonomous:
        return np.inf
    if not isinstance(models.first.bulk, Pointwise):  # It has no time scale of its own.
        return duration / 100
    times = [x for model in models.samples for x in (growth_time(model) / 2, time_scale(model))]
    return least([*times, duration / 32], duration.dtype)


def relative_tolerance(model: Model, u: State, tol: jax.Array) -> jax.Array:
    """The tolerance as a pure number: over half the span of a potential, or a state's size."""
    if isinstance(model.bulk, Pointwise):
        low, high = model.bulk.span()
        return tol / ((high - low) / 2)
    size = max_norm(u)
    return jnp.where(size > tol, jnp.minimum(tol / size, _LOOSEST), _WHILE_FAINT)


def error_per_motion(model: Model, u: State, tol: jax.Array) -> Number:
    """The fraction of a step's motion that its error may be. A gradient flow cannot oscillate."""
    return 1 / 3 if model.rates is None else jnp.sqrt(relative_tolerance(model, u, tol)) / 10


def for_faint_motion(
    model: Model, u: State, end: State, error: State, order: Number, dt: jax.Array, tol: Parameter
) -> Number:
    """The next step that keeps the error small beside the motion, however far below tol that is.

    Steps that pass over the period of a faint oscillation damp or swell it, and show no error.
    Only rates can cause one. No step is rejected for this, since none across a jump could pass.
    """
    if tol is None or model.rates is None:
        return np.inf
    size, motion, miss = (rms(scaled(1 / tol, x)) for x in (u, minus(end, u), error))
    floor = _ERROR_NOISE[dt.dtype.name] * size + _FAINTEST
    allowed = error_per_motion(model, u, tol) * motion + floor
    return dt * jnp.maximum((allowed / miss) ** (1 / order), 0.5)


def is_stale(lengthening: jax.Array, age: jax.Array, ratio: jax.Array) -> jax.Array:
    """Whether to renew a limit for instability that is `age` attempts old.

    Steps have since grown by `lengthening`. An error of `ratio` times tol may show an outbreak.
    """
    return (lengthening > GREATEST_FACTOR) | (age >= AGE_OF_ESTIMATES) | (ratio > 100)


def for_growth_by_rates(model: Model, t: Time, u: State, dt: jax.Array) -> Number:
    """The step that follows a disturbance which rates make grow, though larger motion hides it.

    A method of order 4 changes an oscillation's amplitude by about (|λ| dt)⁶/5000 in a step. That
    must be far less than its true growth, Re λ dt.
    """
    if model.rates is None:
        return np.inf
    values, residuals = ritz_values(model, t, u, dt)
    size = abs(values)
    counts = (values.real > _NEUTRAL * size) & (residuals < size / 4)
    longest = jnp.minimum(1, (10 * values.real / size) ** 0.2) / size
    return jnp.min(longest, where=counts, initial=jnp.inf)


def for_chebyshev_growth(
    model: Model, t: Time, u: State, dt: jax.Array, tol: jax.Array
) -> jax.Array:
    """The step of RKC that follows a disturbance, however faint that is.

    Each e-fold of growth errs by about (λ dt)²/10. Off the real axis the steps are stable only
    within a narrow strip, and an oscillation's amplitude errs by about (|λ| dt)⁴/8 in each.
    """
    e_folds = jnp.minimum(1, 3 * jnp.sqrt(relative_tolerance(model, u, tol)))
    if model.rates is None:
        return e_folds * _time_to_grow(growth_rate(model, t, u, dt))
    values, residuals = ritz_values(model, t, u, dt)
    size, grows = abs(values), values.real > _NEUTRAL * abs(values)
    accurate = jnp.minimum(e_folds / values.real, (values.real / size / 100) ** (1 / 3) / size)
    longest = jnp.where(grows, accurate, 0.5 / abs(values.imag))
    return jnp.min(longest, where=residuals < size / 4, initial=jnp.inf)


def for_transients(
    model: Model, u: State, elapsed: Number, radius: jax.Array, tol: jax.Array
) -> jax.Array:
    """The step of a method that hardly damps stiff modes: a fraction of the time so far.

    Each mode then decays before the steps outgrow it, in a derivative too, which shows no error.
    """
    return 3 * relative_tolerance(model, u, tol) ** (1 / 3) * jnp.fmax(elapsed, 2 / radius)


def second_order_weight(model: Model, u: State, stiffness: jax.Array, tol: jax.Array) -> jax.Array:
    """A factor on the error of a step of order 2, with which a run's error falls as tol does.

    Beyond 100 it would cost too many steps. Nor is it to magnify the round-off in the estimate,
    which grows with the `stiffness` dt·ρ.
    """
    rtol = relative_tolerance(model, u, tol)
    noise = jnp.finfo(tol.dtype).eps * (stiffness + 10) / rtol
    return 1 / jnp.minimum(1, jnp.sqrt(10 * jnp.maximum(rtol, 1e-5)) + 4 * noise)


def has_no_spike(u: State, error: State, tol: jax.Array) -> jax.Array:
    """Whether no point errs by more than the state's size, as a loose tol on the mean allows."""
    return ~(max_norm(error) > jnp.maximum(max_norm(u), tol))


def is_too_stiff(model: Model, u: State, stiffness: jax.Array, tol: jax.Array) -> jax.Array:
    """Whether a step of RKC with this dt·ρ has too many stages, or too much round-off, to pay."""
    noise = jnp.finfo(tol.dtype).eps * stiffness / relative_tolerance(model, u, tol)
    return ~(stiffness < STAGES_BEFORE_FALLBACK**2 / 2) | ((noise > 0.1) & (stiffness > 10))


def for_derivatives_at_rest(
    model: Model, t: Time, u: State, order: Number, tol: jax.Array, affordable: jax.Array
) -> Number:
    """The step of a splitting whose derivatives are wanted at rest: part of the relaxation time.

    A state at rest shows no error, but a disturbance of it is forced in one substep and relaxes in
    another. Nothing can force it so if the bulk is uniform and there is no source. If max_steps
    makes only longer steps `affordable`, they are taken while the error stays near 1%.
    """
    bulk = model.bulk
    if isinstance(bulk, Pointwise) and model.source is None and not bulk.varies_in_space():
        return np.inf
    time = 4 / jnp.maximum(max_norm(nonlinear_damping(model, t, u)), 1 / time_scale(model))
    accurate = time * relative_tolerance(model, u, tol) ** (1 / order)
    return jnp.maximum(accurate, jnp.minimum(affordable, time * _LOOSEST ** (1 / order)))


def for_forcing_at_rest(
    model: Model, u: State, usual: jax.Array, order: Number, tol: jax.Array, affordable: jax.Array
) -> jax.Array:
    """The step when derivatives are wanted at rest, if `for_forcing` allows the `usual` one.

    A forcing of strength 0 shows no error, but moves the derivative in that strength.
    """
    accurate = usual * jnp.minimum(1, 3 * relative_tolerance(model, u, tol) ** (1 / order))
    return jnp.maximum(accurate, affordable)


def error_norm(model: Model, error: State) -> jax.Array:
    """The root mean square over the sample, in which even a sliver of a cell counts a little."""
    if (domain := model.grid.domain) is None:
        return rms(error)
    weights = model.masked(jnp.sqrt(domain / domain.max() + _LEAST_WEIGHT))
    weighed = jax.tree.map(lambda x: x * jnp.broadcast_to(weights, x.shape), error)
    return rms(weighed) / rms(weights)


def is_at_rest(u: State, end: State, error: State, tol: jax.Array) -> jax.Array:
    """Whether a step moved the state by less than tol, and showed next to no error."""
    return (rms(scaled(1 / tol, minus(end, u))) < 1) & (rms(scaled(1 / tol, error)) < 1e-3)


def prrk_rate(models: Sequence[Model], reaction: Reaction | None) -> Array | None:
    """The largest a M g′, if the reaction is PR-RK. Its stages are unique for dt below 1/that."""
    bulk = models[0].bulk
    if not (isinstance(bulk, Pointwise) and isinstance(prrk := reaction_for(bulk, reaction), PRRK)):
        return None
    pairs: list[PyTree] = [(checks.known(x.components.kinetics.mobility), x.bulk) for x in models]
    rates = [(prrk.a * mobility * bulk.max_force_slope()).max() for mobility, bulk in pairs]
    return functools.reduce(checks.namespace(rates).fmax, rates)


def for_series(models: Sequence[Model]) -> Array | None:
    """On a sample, the longest step of diffusion that the round-off in its series allows."""
    if models[0].grid.domain is None:
        return None
    radii = [checks.known(linear_radius(x)) for model in models for x in model.fields]
    fastest = functools.reduce(checks.namespace(radii).fmax, radii)
    with np.errstate(divide="ignore", over="ignore"):
        return 0.99 * STIFFEST[fastest.dtype.name] / fastest


def for_prrk_theorems(rate: Array) -> Array:
    """The longest step for which the paper proves the maximum principle and the decay of energy."""
    return 1 / (3 * rate)


def for_explicit_growth(model: Model, t: Time, u: State) -> jax.Array:
    """One e-fold of the growth that N gives a disturbance, which shows no error while below tol.

    That bound is far too high for most rates. They get two, and Ritz values find the true growth.
    """
    rates = jax.tree.leaves(nonlinear_damping(model, t, u))
    e_folds = 1 if model.rates is None else 2
    return e_folds * _time_to_grow(jnp.stack([jnp.max(-rate) for rate in rates]).max())


def is_explicitly_stable(
    stages: Sequence[tuple[Model, Time, State]], midpoints: Sequence[State], dt: jax.Array
) -> State:
    """Whether explicit stages were stable at each point. Unstable ones can look like an answer.

    The damping of coupled fields leaves out what they do to each other. So for them it is checked
    at the start, and then successive guesses at the `midpoints` must not swing ever wider.
    """
    is_pointwise = isinstance(stages[0][0].bulk, Pointwise)
    dampings = [nonlinear_damping(*stage) for stage in (stages if is_pointwise else stages[:1])]
    stable = jax.tree.map(lambda *x: all_of(dt * y < _STABILITY_INTERVAL for y in x), *dampings)
    if is_pointwise:
        return stable
    return jax.tree.map(lambda ok, *x: ok & _do_not_diverge(x), stable, *midpoints)


def has_unique_stages(h: jax.Array, growth: Array) -> jax.Array:
    """Whether u = r + h f(u) has one root nearby: whether 1 − h f′ is positive definite."""
    return ~(h * growth >= 1)


def for_implicit_growth(model: Model, u: State, growth: jax.Array, tol: Parameter) -> jax.Array:
    """At most one e-fold of growth. An L-stable method damps what is faster, and sees no error."""
    e_folds = 1 if tol is None else (100 * relative_tolerance(model, u, tol)) ** 0.25
    return jnp.minimum(1, e_folds) * _time_to_grow(growth)


def for_iterations(dt: jax.Array, iterations: jax.Array) -> jax.Array:
    """The step whose implicit stages would take the usual iterations, if those grow as dt does."""
    return dt * _USUAL_ITERATIONS / iterations.astype(dt.dtype)


def least(limits: Sequence[Number], dtype: np.dtype) -> jax.Array:
    """The smallest of several limits."""
    return jnp.stack([jnp.asarray(limit).astype(dtype) for limit in limits]).min()


def _time_to_grow(rate: jax.Array) -> jax.Array:
    return jnp.where(rate > 0, 1 / rate, jnp.inf)  # The rate may be −0.


def _stiffness(component: Component) -> Number:
    if isinstance(component.gradient, Nonlocal):
        return abs(component.gradient.eigenvalues()).max()
    return checks.known(component.gradient.kappa)


def _do_not_diverge(guesses: Sequence[jax.Array]) -> jax.Array:
    """Whether successive guesses do not alternate with a growing amplitude."""
    # The real and imaginary parts add up to Hartley's transform, which has the same norm.
    waves = [x.real + x.imag for x in guesses]
    waves = scaled(1 / size_of([waves[0], waves[1]]), waves)  # Or products could be out of range.
    first, second, third = (after - before for before, after in itertools.pairwise(waves))
    noise = (100 * jnp.finfo(first.dtype).eps * waves[0]) ** 2

    def swings(before: jax.Array, after: jax.Array) -> jax.Array:
        return -mean_entry(before * (after + _STABILITY_INTERVAL / 2 * before) + noise) > 0

    return ~(swings(first, second) & swings(second, third))
