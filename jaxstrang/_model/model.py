"""The model that every equation becomes: uₜ = −G (K u + ∂F/∂u) + s(t, x) + rates(t, u) + noise."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import keystr

from jaxstrang._base import Bool, Parameter, PyTree, State, checks
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._base.vectors import all_of
from jaxstrang._model.component import Component
from jaxstrang._model.kinetics import Multiplier
from jaxstrang._model.wetting import Wetting
from jaxstrang._potentials.protocol import Bulk, Pointwise
from jaxstrang._space import walls
from jaxstrang._space.grid import Grid, coordinates, eagerly, masked, mean
from jaxstrang._space.modes import to_modes
from jaxstrang._tracing.clock import FunctionOfTime, Time
from jaxstrang._tracing.programs import with_quick_sums


class NotOffered(ValueError):
    """The equation lacks what was asked of it."""


@pytree()
class Model:
    """An equation on a grid. Methods see it as uₜ = L u + N(t, u), with L diagonal in the modes.

    Its lengths are counted in cells and its energies in `energy_unit`, so that SI values neither
    overflow nor underflow. A `Pointwise` bulk, a source and wetting go with a state of one field.
    Outside a sample, a state holds a constant, and every rate is 0.
    """

    grid: Grid  # In the user's units.
    components: PyTree  # A `Component` in the place of each field of the state.
    bulk: Bulk
    energy_unit: Parameter
    source: FunctionOfTime | None = None
    rates: FunctionOfTime | None = None
    wetting: Wetting | None = None
    disturbance: PyTree = None  # Random modes, from which a power iteration starts.

    @property
    def fields(self) -> list[Component]:
        """The components, in the order of the state's leaves."""
        return jax.tree.leaves(self.components, _is_component)

    def each(self, function: Callable[..., PyTree], *states: PyTree) -> PyTree:
        """The tree of `function(component, *entries)`, over the fields of these states."""
        return jax.tree.map(function, self.components, *states, is_leaf=_is_component)

    def linear_part(self) -> PyTree:
        """The linear part L: an operator such as `Diffusion` in the place of each field."""
        stabiliser = self.bulk.stabiliser(self.energy_unit.dtype)
        return self.each(lambda x: x.linear(stabiliser))

    def force(self, u: State, of_bulk: State = None) -> State:
        """The force g = −∂F/∂u of the bulk and the walls. That `of_bulk` may be at hand."""
        force = self.bulk.force(u) if of_bulk is None else of_bulk
        return self.masked(force if self.wetting is None else force + self.wetting.force(u))

    def density(self, u: State) -> jax.Array:
        """The energy density F of the bulk and the walls."""
        density = self.bulk.density(u)
        return density if self.wetting is None else density + self.wetting.density(u)

    def masked(self, u: State, outside: State = None) -> State:
        """A state with the values of another outside the sample, or with 0."""
        of_field = functools.partial(masked, self.grid)
        return jax.tree.map(of_field, u, *[] if outside is None else [outside])

    def entered(self, u: State) -> State:
        """A user's state as the solver holds it. What is known stays so, for the checks."""
        if self.grid.domain is None:
            return u
        with eagerly(self.grid):
            return jax.tree.map(lambda x: masked(self.grid, x, self.bulk.outside_value()), u)

    def nonlinear_modes(self, t: Time, u: State, dt: jax.Array) -> PyTree:
        """The modes of dt·N(t, u). It is free of units, so its derivatives cannot underflow."""
        stabiliser, terms = self.bulk.stabiliser(dt.dtype), (self.force(u), self.forcing(t, u))
        return self.each(lambda x, *fields: x.nonlinear_modes(stabiliser, dt, *fields), u, *terms)

    def source_at(self, t: Time) -> State | None:
        if self.source is None:
            return None
        position = coordinates(self.grid, dtype := t.origin.dtype)
        values = jnp.asarray(self.source(t, *position)).astype(dtype)
        return self.masked(jnp.zeros_like(position[0]) + values)

    def rates_at(self, t: Time, u: State) -> State:
        """The value of rates(t, u), with None for a field that has none."""
        given = {} if self.rates is None else _rates_at(self.rates, t, self.bulk.filled(u))
        given = self.masked(given)
        return {name: given.get(name) for name in u} if given else self.each(lambda _: None)

    def forcing(self, t: Time, u: State) -> State:
        """The part of N that comes from no energy: the source or the rates, or else None."""
        return self.rates_at(t, u) if self.source is None else self.source_at(t)

    def probe(self, *, alternating: bool = False) -> State:
        """A fixed state that holds some of every mode; or mostly the shortest, if `alternating`."""
        random = np.random.default_rng(0)
        return self.each(lambda x: x.probe(random, alternating))

    def starting_from(self, u: State) -> Self:
        """The model with what it keeps for a whole run from the state u."""
        if not isinstance(self.bulk, Pointwise):
            modes = self.each(lambda x, probe: to_modes(x.grid, probe), self.probe())
            return replaced(self, disturbance=modes)
        if self.source is not None or not isinstance(self.components.kinetics, Multiplier):
            return self
        kinetics = replaced(self.components.kinetics, mean=mean(self.grid, u))
        return replaced(self, components=replaced(self.components, kinetics=kinetics))

    def admits(self, name: str, largest: PyTree) -> Bool:
        """Whether the model is defined on a state whose fields have these largest magnitudes."""
        complaint = "{} must be finite, but holds {}.".format
        finite = all_of(
            checks.require(x < np.inf, functools.partial(complaint, name + keystr(path), x))
            for path, x in jax.tree.leaves_with_path(largest)
        )
        return finite & self.bulk.admits(name, largest)

    def has_force(self, u: State) -> State:
        return self.bulk.has_force(u)

    def confine(self, u: State) -> State:
        """The nearest state on which F is defined, with the same mean if that is conserved."""
        inside = self.bulk.confine(u)
        if inside is u or not self.components.kinetics.conserves:
            return inside
        assert isinstance(self.bulk, Pointwise)
        # What was cut off goes back, in proportion to the distance from the edge that it left.
        (low, high), mean_of = self.bulk.span(), self.components.conserved_mean
        lost = mean_of(u - inside)
        distance = self.masked(lax.stop_gradient(jnp.where(lost > 0, high - inside, inside - low)))
        capacity = mean_of(distance)
        weight = distance / jnp.where(capacity > 0, capacity, 1)
        return self.bulk.confine(inside + lost * weight)

    def respects_walls(self) -> bool:
        """Whether a solution, mirrored in each wall, is known to be a smooth solution too."""
        if self.source is not None or self.wetting is not None or self.bulk.varies_in_space():
            is_periodic = len(walls.periodic_axes(self.grid)) == self.grid.ndim
            return is_periodic and self.grid.domain is None
        held = (wall for x in self.fields for wall in walls.dirichlet_axes(x.grid).values())
        return all(self.bulk.has_odd_force and not (wall.low or wall.high) for wall in held)


def _is_component(node: object) -> bool:
    return isinstance(node, Component)


@with_quick_sums
def _rates_at(rates: FunctionOfTime, t: Time, u: State) -> State:
    given = rates(t, u).items()
    return {k: jnp.zeros_like(u[k]) + jnp.asarray(x).astype(u[k].dtype) for k, x in given}
