"""A model's noise: σ ξ on a field that relaxes, and σ ∇·ξ on one that is transported."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._model.component import Component
from jaxstrang._model.jacobian import responses, row_sums
from jaxstrang._model.kinetics import Multiplier, Transport
from jaxstrang._model.model import Model
from jaxstrang._potentials.protocol import Pointwise
from jaxstrang._space.grid import jit_on_grid
from jaxstrang._space.laplacian import filter_modes
from jaxstrang._space.modes import Modes, squared_wavenumbers
from jaxstrang._tracing.clock import Time
from jaxstrang._tracing.doubts import doubt


def noise_adder(
    model: Model, dt: jax.Array, variance_factor: Callable[[jax.Array], jax.Array]
) -> Callable[[State, Time, jax.Array], State]:
    """A function of u, t and a key that adds noise to u.

    A mode that decays at the rate a gets `variance_factor(a dt)` times the variance of the noise
    over dt. Here a = G (K + c) + d, where c bounds the curvature below and d the rates' damping.
    """

    def amplitudes(x: Component, curvature: PyTree, damping: PyTree) -> Modes | None:
        if x.noise is None:
            return None
        if jnp.ndim(curvature):  # Each member of a stack has its own.
            return jax.vmap(partial(amplitudes, x))(curvature, damping)
        decay = dt * x.kinetics.eigenvalues() * (x.gradient.eigenvalues() + curvature)
        size = x.noise * jnp.sqrt(dt) * jnp.sqrt(variance_factor(decay + dt * damping))
        k = jnp.sqrt(squared_wavenumbers(x.grid, dt.dtype))
        return size * k if isinstance(x.kinetics, Transport) else size

    constant = None
    if isinstance(model.bulk, Pointwise):  # Its least curvature is known without a state.
        constant = amplitudes(model.components, model.bulk.convexity(dt.dtype), 0.0)

    def add_noise(u: State, t: Time, key: jax.Array) -> State:
        count = sum(x.noise is not None for x in model.fields)
        keys, sizes = iter(jax.random.split(key, count) if count > 1 else [key]), constant
        if sizes is None:
            sizes = model.each(amplitudes, *_lower_bounds(model, t, u))

        def of_field(x: Component, u: jax.Array, size: Modes | None) -> jax.Array:
            if size is None:
                return u
            own = jax.random.split(next(keys), x.stack) if x.stack else next(keys)
            noise = filter_modes(x.grid, x.white_noise(own), lambda _: size)
            if isinstance(x.kinetics, Multiplier):
                noise = x.kinetics.project(u, noise)
            return u + noise

        return model.confine(model.each(of_field, u, sizes))

    return add_noise


def warn_of_excess_variance(model: Model, t: Array, u: State, dt: Array) -> Bool:
    """Warn if steps of dt give the phases of a transported field too much noise."""
    if not any(map(_is_noisy_transport, model.fields)):
        return True
    t, u, dt = checks.cast((t, u, dt), model.energy_unit.dtype)
    excess = _excess_variance(*lax.stop_gradient((model, Time(t, 0 * t), u, dt)))
    text = (
        "dt is too long for this conserved noise: within a phase, the variance will be {} that of "
        "equilibrium. Take a smaller dt or a coarser grid."
    ).format
    return doubt(excess > 1.1, text("well above"), lambda: text(f"about {excess:.2g} times"))


def _is_noisy_transport(x: Component) -> bool:
    return x.noise is not None and isinstance(x.kinetics, Transport)


@jit_on_grid
def _excess_variance(model: Model, t: Time, u: State, dt: jax.Array) -> jax.Array:
    """The largest ratio of a phase's variance to that of Gibbs's distribution.

    The noise allows for the least curvature of F, but there each mode decays with the phase's own.
    A potential's phase is its deepest well. Those of coupled fields are known only from the state.
    """

    def of_field(x: Component, curvature: jax.Array, least: Number) -> jax.Array:
        if not _is_noisy_transport(x):
            return jnp.ones_like(dt)
        curvature, least = jnp.minimum(curvature.max(), 1e12), jnp.min(least)
        gain, stiffness = dt * x.kinetics.eigenvalues(), x.gradient.eigenvalues()
        zs = (jnp.maximum(abs(gain * (stiffness + c)), 1e-3) for c in (least, curvature))
        given, needed = (jnp.tanh(z) / z for z in zs)
        gibbs = jnp.where((gain > 0) & (stiffness + curvature > 0), 1 / (stiffness + curvature), 0)
        return (gibbs * given / needed).sum() / gibbs.sum()

    if not isinstance(bulk := model.bulk, Pointwise):
        each = model.each(of_field, row_sums(model, t, u)[0], _lower_bounds(model, t, u)[0])
        return jax.tree.reduce(jnp.fmax, each)
    low, well = (jnp.asarray(end, dt.dtype) for end in bulk.potential.bounds)
    if not bulk.varies_in_space():  # A user's bounds need not be the wells.
        values = jnp.linspace(low, well, 257)
        well = values[jnp.nanargmin(bulk.density(values))]
    return of_field(model.components, bulk.curvature(well), bulk.convexity(dt.dtype))


def _lower_bounds(model: Model, t: Time, u: State) -> list[State]:
    """Gershgorin's bounds on the curvature and on the rates' damping, or 0, for each member.

    A bound that was too high would starve the soft modes of noise. A uniform probe and one of
    random signs find what the points and the members of one field do to each other.
    """
    fields, axes = range(len(model.fields)), tuple(range(-model.grid.ndim, 0))
    probes = jax.tree.map(jnp.ones_like, u), jax.tree.map(jnp.sign, model.probe())
    found = [(jax.tree.leaves(probe), responses(model, t, u, probe)) for probe in probes]

    def bound(term: int, i: int, signs: list[jax.Array], each: PyTree) -> jax.Array:
        row = [jax.tree.leaves(pair[term])[i] for pair in each]
        return (row[i] * signs[i] - sum(abs(row[j]) for j in fields if j != i)).min(axes)

    least = ([jnp.minimum(*(bound(k, i, *x) for x in found)) for i in fields] for k in (0, 1))
    return [jax.tree.unflatten(jax.tree.structure(u), map(jax.nn.relu, x)) for x in least]
