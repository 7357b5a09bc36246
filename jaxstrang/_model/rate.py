"""A model's rate uₜ, and what it is like at one state for the checks of a run."""

import jax
import jax.numpy as jnp

from jaxstrang._base import State
from jaxstrang._base.pytree import everywhere
from jaxstrang._model.component import Component
from jaxstrang._model.linear import Linear
from jaxstrang._model.model import Model
from jaxstrang._space.modes import Modes
from jaxstrang._tracing.clock import Time


def increment(model: Model, t: Time, u: State, dt: jax.Array, held: State = None) -> State:
    """The change dt·uₜ, without the noise. If a state is `held`, K acts on that."""

    def of_field(x: Component, *fields: jax.Array) -> jax.Array:
        u, held, force, forcing = fields
        change = x.increment(u, force, dt, held)
        return change if forcing is None else change + dt * forcing

    held = u if held is None else held
    return model.each(of_field, u, held, model.force(u), model.forcing(t, u))


def has_nan_terms(model: Model, t: Time, u: State) -> jax.Array:
    """Whether the force, the forcing or a mobility is NaN anywhere."""
    u = model.bulk.confine(u)
    mobilities = model.each(lambda x, field: x.kinetics.relative_mobility(field), u)
    terms = model.force(u), model.forcing(t, u), mobilities
    return ~everywhere(jax.tree.map(lambda x: ~jnp.isnan(x), terms))


def semi_implicit_change(model: Model, t: Time, u: State, dt: jax.Array) -> State:
    """About the change in one step, (1 + dt |L|)⁻¹ dt uₜ, which stiffness cannot inflate."""

    def of_field(x: Component, eigenvalues: Modes, change: jax.Array) -> jax.Array:
        return x.preconditioner(1 / (1 + dt * abs(eigenvalues)))(change)

    return model.each(of_field, Linear(model).eigenvalues(), increment(model, t, u, dt))
