"""Exponential time differencing."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Bool, Number, PyTree, State, checks
from jaxstrang._base.errors import Status, fail_unless
from jaxstrang._base.pytree import everywhere, pytree
from jaxstrang._base.vectors import all_of, mean, minus, plus, scaled, total
from jaxstrang._equations.protocol import Dynamics, Workload
from jaxstrang._methods.faint_motion import heeding_faint_motion
from jaxstrang._methods.linear import Linear
from jaxstrang._methods.protocol import Attempt, Method, Moment, Outcome, Scheme, Stepper, stepwise
from jaxstrang._space.laplacian import scale_modes

# The classical Runge-Kutta method, to which the reaction is left, is stable up to this τ·F″.
_STABILITY_LIMIT = 2.785


@pytree()
class ETDRK4(Method):
    """Cox and Matthews' fourth-order method, which has no error at a steady state.

        uⁿ⁺¹ = e^(τL) uⁿ + ∫ e^((τ − s)L) g(u(s)) ds,    L = ε² Δ

    The integral comes from four explicit evaluations of g = −F′. That is stable only for
    τ·F″(u) < 2.785, which is τ < 1.39 for the double well; beyond it the status is `BLOW_UP`.
    For `CahnHilliard`, L = MΔ(S − ε² Δ), where S is half of the largest F″ between the bounds, or
    θc. Any step is then stable while F″ < 2S. For a `System`, L holds the gradient terms alone.

    Examples:
        >>> u = js.step(js.AllenCahn(eps=1.0), js.Grid(1), [0.5], 0.1, method=js.ETDRK4())
        >>> round(float(u[0]), 5)
        0.5379
    """

    def _scheme(self, dynamics: Dynamics) -> Scheme:
        return _ETDRK4(dynamics)


class _ETDRK4(Scheme):
    order = 4

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        if not self.dynamics.varies:
            return self._stepper(self.dynamics, dt)

        def advance(u: State, now: Moment) -> Outcome:
            stepper = self._stepper(self.dynamics.at(now.t + dt / 2), dt)
            (_, u), status = stepper.advance(stepper.enter(u), now)
            return u, status

        return stepwise(advance)

    def _stepper(self, dynamics: Dynamics, dt: jax.Array) -> Stepper:
        """With the linear part of `dynamics`. What the true one differs by joins the remainder."""
        linear = Linear(dynamics)
        weights = jax.tree.map(lambda rates: _Weights(dt * rates), linear.eigenvalues())

        def field(modes: State) -> State:
            return linear.state(linear.modes.leave(modes))

        def each(formula: Callable[..., jax.Array], *terms: State) -> State:
            return jax.tree.map(formula, weights, *terms)

        def advance(carried: tuple[State, State], now: Moment) -> Outcome:
            (modes, u), stable = carried, []

            def drive(modes: State, share: float, u: State | None = None) -> State:
                t, u = now.t + share * dt, field(modes) if u is None else u
                there = self.dynamics.at(t)
                # Past the limit the error may also stay bounded, and look like an answer.
                if share == 0 or not dynamics.is_coupled:
                    damping = there.damping(t, u)
                    stable.append(jax.tree.map(lambda x: dt * x < _STABILITY_LIMIT, damping))
                if not self.dynamics.varies:
                    return there.drive(t, u, dt)
                change = scaled(dt, minus(Linear(there).eigenvalues(), linear.eigenvalues()))
                return plus(there.drive(t, u, dt), jax.tree.map(scale_modes, change, modes))

            first = drive(modes, 0, u)
            midway = each(_Weights.half_step, modes, first)
            second = drive(midway, 0.5)
            third = drive(again := each(_Weights.half_step, modes, second), 0.5)
            if dynamics.is_coupled:
                guesses = modes, midway, again, each(_Weights.half_step, modes, third)
                stable.append(jax.tree.map(_settles, *guesses))
            ahead = jax.tree.map(lambda first, third: 2 * third - first, first, third)
            fourth = drive(each(_Weights.half_step, midway, ahead), 1)
            modes = each(_Weights.whole_step, modes, first, second, third, fourth)
            u = field(modes)
            ok = jax.tree.map(lambda *x: all_of(x), dynamics.has_remainder(u), *stable)
            return (modes, u), fail_unless(Status.OK, everywhere(ok), Status.BLOW_UP)

        start = linear.modes.enter
        return Stepper(lambda u: (start(linear.offset(u)), u), advance, lambda both, _: both[1])

    def attempt(self, u: State, now: Moment, dt: jax.Array, tol: jax.Array | None) -> Attempt:
        # A disturbance below `tol` shows no error, but must still grow at its own rate.
        damping = jax.tree.leaves(self.dynamics.at(now.t).damping(now.t, u))
        growth = jnp.stack([jnp.max(-rate, initial=0) for rate in damping]).max()
        trial = super().attempt(u, now, dt, tol)._replace(longest=1 / abs(growth))
        return heeding_faint_motion(self.dynamics, trial, u, dt, tol)

    def admits(self, name: str, largest: PyTree) -> Bool:
        complaint = (
            "ETDRK4 evaluates F′, which is infinite where |{0}| = {1}. Keep {0} strictly inside "
            "the potential's domain, (-1, 1) for Logarithmic, or use Strang or Extrapolated."
        )
        inside = all_of(jax.tree.leaves(self.dynamics.has_remainder(largest)))
        return checks.require(inside, lambda: complaint.format(name, largest))

    def longest_step(self) -> Number:
        # At an unstable equilibrium the field has no error to gauge, but its derivatives do.
        return self.dynamics.growth_time()


def _settles(*guesses: jax.Array) -> jax.Array:
    """Whether guesses at the middle of a step do not swing ever wider, as unstable ones do."""
    # The real and imaginary parts add up to Hartley's transform, which has the same norm.
    waves = [x.real + x.imag for x in guesses]
    first, second, third = (after - before for before, after in itertools.pairwise(waves))
    noise = (100 * jnp.finfo(first.dtype).eps * waves[0]) ** 2

    def swings(before: jax.Array, after: jax.Array) -> jax.Array:
        return -mean(before * (after + _STABILITY_LIMIT / 2 * before) + noise) > 0

    return ~(swings(first, second) & swings(second, third))


class _Weights:
    """The formulas of a step, on the modes of one field."""

    def __init__(self, z: jax.Array) -> None:
        self.half, (phi1, phi2, phi3) = jnp.exp(z / 2), phi_functions(z)
        self.reach = phi1 / (1 + self.half)  # ½ φ₁(z/2)
        shares = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
        self.whole = [jnp.exp(z), *shares]

    def half_step(self, start: jax.Array, drive: jax.Array) -> jax.Array:
        return scale_modes(self.half, start) + scale_modes(self.reach, drive)

    def whole_step(self, start: jax.Array, *drives: jax.Array) -> jax.Array:
        terms = start, drives[0], drives[1] + drives[2], drives[3]
        return total(list(map(scale_modes, self.whole, terms)))


def phi_functions(z: jax.Array) -> list[jax.Array]:
    """φₖ(z) = Σ zⁿ/(n + k)! for k = 1, 2, 3."""
    # The recurrence is stable upwards from exp for large |z|, and downwards from φ₃ for small.
    near = abs(z) < 1.5
    small, large = jnp.where(near, z, 0), jnp.where(near, 1, z)
    terms = range(20 if z.dtype == np.float64 else 12, 2, -1)
    low3 = jnp.zeros_like(z)
    for n in terms:
        low3 = low3 * small + 1 / math.factorial(n)
    low2 = 1 / 2 + small * low3
    high1 = (jnp.exp(large) - 1) / large
    high2 = (high1 - 1) / large
    pairs = (1 + small * low2, high1), (low2, high2), (low3, (high2 - 1 / 2) / large)
    return [jnp.where(near, *pair) for pair in pairs]
