"""A model's rate uₜ, and what it is like at one state for the checks of a run."""

import jax
import jax.numpy as jnp

from jaxstrang._base import State
from jaxstrang._base.pytree import everywhere
from jaxstrang._model.component import Component
from jaxstrang._model.linear import Linear
from jaxstrang._model.model import Model
from jaxstrang._space.modes import Modes, scale_modes
from jaxstrang._tracing.clock import Time


def increment(model: Model, t: Time, u: State, dt: jax.Array, held: State = None) -> State:
    """The change dt·uₜ, without the noise. If a state is `held`, K acts on that."""

    def of_field(x: Component, *fields: jax.Array) -> jax.Array:
        u, held, force, forcing = fields
        change = x.increment(u, force, dt, held)
        return change if forcing is None else change + dt * forcing

    held = u if held is None else held
    return model.each(of_field, u, held, model.bulk.force(u), model.forcing(t, u))


def has_nan_terms(model: Model, t: Time, u: State) -> jax.Array:
    """Whether the force, the forcing or a mobility is NaN anywhere."""
    u = model.bulk.confine(u)
    mobilities = model.each(lambda x, field: x.kinetics.relative_mobility(field), u)
    terms = model.bulk.force(u), model.forcing(t, u), mobilities
    return ~everywhere(jax.tree.map(lambda x: ~jnp.isnan(x), terms))


def semi_implicit_change(model: Model, t: Time, u: State, dt: jax.Array) -> State:
    """About the change in one step, (1 + dt |L|)⁻¹ dt (L u + N), which stiffness cannot inflate."""

    def of_field(eigenvalues: Modes, modes: Modes, nonlinear: Modes) -> Modes:
        z = dt * eigenvalues
        return scale_modes(1 / (1 + abs(z)), scale_modes(z, modes) + nonlinear)

    linear = Linear(model)
    terms = linear.modes.enter(linear.offset(u)), model.nonlinear_modes(t, u, dt)
    return linear.modes.leave(jax.tree.map(of_field, linear.eigenvalues(), *terms))
