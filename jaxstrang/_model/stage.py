"""The equation u = r + h·f(t, u) of an implicit stage, where f is the whole rate uₜ.

Its residual r + h f − u is preconditioned, field by field, by an operator that is diagonal in the
modes and stands in for 1 − h f′:

    P = 1 + h (G (K + c) + d),    where c stands in for F″, and d for the damping by the rates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number, Parameter, PyTree, State
from jaxstrang._base.vectors import minus, plus
from jaxstrang._model.component import Component
from jaxstrang._model.jacobian import row_sums
from jaxstrang._model.kinetics import VariableTransport
from jaxstrang._model.model import Model
from jaxstrang._numerics.anderson import Correction
from jaxstrang._potentials.protocol import Pointwise
from jaxstrang._space.flux import largest_nearby
from jaxstrang._space.grid import mean
from jaxstrang._space.modes import from_modes, scale_modes, to_modes
from jaxstrang._tracing.clock import Time


class _Shifts(NamedTuple):
    """The constants of one field's P. They do not move the root, and so carry no derivatives."""

    curvature: jax.Array  # c
    damping: Number = 0.0  # d
    under_relaxation: Parameter = 1.0  # A factor on the residual, at points where c is too small.


class Stage:
    """The stages of length h of a step from the state u at the time t.

    They are solved for the bulk's unconstrained variable z, so that no iterate leaves F's domain.
    """

    def __init__(self, model: Model, t: Time, u: State, h: jax.Array) -> None:
        self.model, self.h = model, h
        self.max_slope: Number = jnp.inf
        frozen, t, u, h = lax.stop_gradient((model, t, u, h))
        if isinstance(frozen.bulk, Pointwise):
            self.max_slope, self.shifts = _from_slopes(frozen.components, frozen.bulk, u, h)
        else:
            self.shifts = frozen.each(partial(_from_row_sums, h), *row_sums(frozen, t, u))
        self.resolvents = model.each(lambda x, s: x.resolvent(self.h, *s[:2]), self.shifts)

    def unrhs(self, u: State) -> State:
        """The variable z of a state."""
        return lax.stop_gradient(self.model.bulk).to_unconstrained(u, self.max_slope)

    def preconditioned_residual(self, t: Time, r: State) -> Correction:
        """The function z → P⁻¹(r + h f − u)."""
        model, source = self.model, self.model.source_at(t)
        rhs = r if source is None else r + self.h * source
        of_each = model.each(self._of_field, self.shifts, self.resolvents, rhs)

        def residual(z: State) -> State:
            u, force = model.bulk.from_unconstrained(z, self.max_slope)
            terms = u, model.force(u, force), model.rates_at(t, u)
            return model.each(lambda _, of, *x: of(*x), of_each, *terms)

        return residual

    def outcome(self, t: Time, r: State, z: State) -> tuple[State, State]:
        """The state that a root stands for, and the increment h f there."""
        model, u = self.model, self.model.bulk.from_unconstrained(z, self.max_slope)[0]

        def restored(x: Component, u: jax.Array, r: jax.Array, forcing: jax.Array | None) -> Number:
            if not x.kinetics.conserves:
                return 0
            # The iteration leaves a little of a conserved mean to restore.
            missing = r - u if forcing is None else (r - u) + self.h * forcing
            return x.mean_correction(model.bulk, u, missing)

        rest = model.each(restored, u, r, model.forcing(t, u))
        return plus(u, rest), plus(minus(u, r), rest)

    def _of_field(
        self, x: Component, shifts: _Shifts, resolvent: jax.Array, r: jax.Array
    ) -> Callable[..., jax.Array]:
        """One field's preconditioned residual, as a function of its u, its force and its rates."""
        grid, kinetics, h = x.grid, x.kinetics, self.h

        def precondition(resolvent: jax.Array, residual: jax.Array) -> jax.Array:
            return scale_modes(resolvent, to_modes(grid, residual))

        if isinstance(kinetics, VariableTransport) or grid.domain is not None:
            inverse = lax.stop_gradient(x).preconditioner(lax.stop_gradient(resolvent))
            return lambda u, g, rates: (
                shifts.under_relaxation
                * inverse((r - u) + x.increment(u, g, h) + (0 if rates is None else h * rates))
            )

        # With G diagonal, K cancels: the result is P⁻¹(r + hG (g + c u) + h (rates + d u)) − u.
        lifting, h_mobility = x.lifting(), h * kinetics.eigenvalues()
        rhs = precondition(resolvent, r - lifting) if kinetics.conserves else r - lifting
        gain = h_mobility * resolvent

        def residual(u: jax.Array, force: jax.Array, rates: jax.Array | None) -> jax.Array:
            offset = u - lifting
            force = kinetics.net_force(x.gradient, u, force) + shifts.curvature * offset
            forcing: PyTree = 0 if rates is None else h * (rates + shifts.damping * offset)
            if not kinetics.conserves:  # G is a number, so one transform serves all the terms.
                modes = precondition(resolvent, rhs + h_mobility * force + forcing)
            else:
                modes = rhs + precondition(gain, force)
                modes = modes if rates is None else modes + precondition(resolvent, forcing)
            return shifts.under_relaxation * (from_modes(grid, modes) - offset)

        return residual


def _from_slopes(
    x: Component, bulk: Pointwise, u: jax.Array, h: jax.Array
) -> tuple[jax.Array, _Shifts]:
    """The cap on ∂F′/∂z, and the shift c: the largest ∂F′/∂z under that cap.

    Where F″ has no bound, that keeps c near the least stiffness of the linear terms, 1/(hG) + K.
    """
    relative: Number = 1.0
    if isinstance(x.kinetics, VariableTransport):
        relative = jnp.maximum(largest_nearby(x.grid, x.kinetics.relative_mobility(u)), 1e-6)
    linear = 1 / (h * x.kinetics.eigenvalues()) + x.gradient.eigenvalues()
    scale = jnp.asarray(bulk.curvature_scale(), u.dtype)
    max_slope = jnp.clip(linear.min(), 2 * scale, 1e12) / relative
    z = bulk.to_unconstrained(u, max_slope)
    slopes = jax.jvp(lambda z: bulk.from_unconstrained(z, max_slope), (z,), (-jnp.ones_like(z),))
    return max_slope, _Shifts(jnp.maximum((relative * slopes[1][1]).max(), scale / 2))


def _from_row_sums(h: jax.Array, x: Component, curvature: jax.Array, damping: PyTree) -> _Shifts:
    """The shifts of a field that is coupled to others."""
    curvature = jnp.maximum(curvature, 0)
    # Rates that are a divergence get no d, so that every iterate keeps the mean.
    damping = jnp.maximum(jnp.fmin(damping.max(), 4 * mean(x.grid, damping).mean()), 0)
    if x.kinetics.conserves:
        return _Shifts(curvature.max(), damping)
    # A stack takes the least curvature of its members, since the stiff ones hardly move.
    shift, gain = mean(x.grid, curvature.min(0) if x.stack else curvature), h * x.kinetics.mobility
    return _Shifts(shift, damping, jnp.fmin(1, (1 + gain * shift) / (1 + gain * curvature)))
