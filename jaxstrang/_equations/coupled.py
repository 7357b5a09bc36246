"""A system on a grid: ∂uᵢ/∂t = −Gᵢ (∂density/∂uᵢ − κᵢ Δuᵢ) + ratesᵢ, where G is M or −MΔ."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import Bool, Number, PyTree, State, checks
from jaxstrang._base.pytree import dtype_of, pytree, replaced
from jaxstrang._base.vectors import total
from jaxstrang._equations.coupled_stage import CoupledStage, growth_rate
from jaxstrang._equations.protocol import Dynamics, Flow, NotOffered
from jaxstrang._equations.stage import Stage
from jaxstrang._numerics.runge_kutta import runge_kutta
from jaxstrang._potentials.reaction import ExactFlow, Reaction, tolerance
from jaxstrang._space import walls
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.grid import Grid, for_each_field, in_cells, white_noise
from jaxstrang._space.laplacian import laplacian, scale_modes
from jaxstrang._space.modes import Diagonal, eigenvalues, to_modes
from jaxstrang._tracing.clock import FunctionOfTime, Time
from jaxstrang._tracing.functions import TracedFunction
from jaxstrang._tracing.programs import with_quick_sums

Fields = dict[str, jax.Array]

_REACTION_TOL = 1e-3  # A step long enough to reach this has a larger error from splitting.


@pytree("conserved", "stack")
class Component:
    """One field, on the grid with its own walls. Its operators count in cells."""

    grid: Grid
    kappa: Number
    mobility: Number
    conserved: bool
    stack: tuple[int, ...]

    @property
    def cells(self) -> Grid:
        return in_cells(self.grid)[0]

    def tension(self) -> jax.Array:
        return jnp.asarray(self.kappa * in_cells(self.grid)[1] ** -2)

    def pace(self) -> jax.Array:
        return jnp.asarray(self.mobility * in_cells(self.grid)[1] ** (-2 * self.conserved))

    def k2(self) -> jax.Array:
        return -total(eigenvalues(self.cells, self.pace().dtype))

    def relaxation(self) -> jax.Array:
        """G on each mode."""
        return self.pace() * self.k2() if self.conserved else self.pace()

    def linear(self) -> Diffusion | Diagonal:
        if self.conserved:
            return Diagonal(self.cells, -self.relaxation() * (self.tension() * self.k2()), 0)
        lifting = walls.lifting(self.cells, self.pace().dtype)
        part = Diffusion(self.cells, self.pace() * self.tension(), lifting)
        if not np.ndim(part.lifting):
            return part
        return replaced(part, lifting=jnp.broadcast_to(part.lifting, self.stack + self.grid.shape))

    def laplacian(self, u: jax.Array) -> jax.Array:
        return for_each_field(functools.partial(laplacian, self.cells), self.grid, u)

    def damping(self, curvature: jax.Array) -> jax.Array:
        """What a curvature of the density does to the mode that diffusion protects least."""
        if not self.conserved:
            return self.pace() * curvature
        k2 = jnp.fmin(abs(curvature) / (2 * self.tension()), self.k2().max())
        return jnp.sign(curvature) * (self.pace() * k2) * (abs(curvature) - self.tension() * k2)


@pytree()
class Coupled(Dynamics):
    parts: dict[str, Component]
    density: TracedFunction | None
    rates: FunctionOfTime | None
    disturbance: Fields | None  # The modes of one that holds a little of each.
    is_coupled = True

    def each(self, function: Callable[..., PyTree], *fields: Fields) -> Fields:
        """function(part, *entries) for each field. An entry that a dict lacks is None."""
        return {k: function(x, *(f.get(k) for f in fields)) for k, x in self.parts.items()}

    @with_quick_sums
    def forces(self, u: Fields) -> Fields:
        """−∂density/∂u."""
        density, pull_back = jax.vjp(self._density, u)
        return pull_back(-jnp.ones_like(density))[0]

    @with_quick_sums
    def pushes(self, t: Time, u: Fields) -> Fields:
        """The entries that `rates` has."""
        given = {} if self.rates is None else self.rates(t, u)
        return {
            k: jnp.zeros_like(u[k]) + jnp.asarray(x).astype(u[k].dtype) for k, x in given.items()
        }

    def curvatures(self, t: Time, u: Fields) -> tuple[Fields, Fields]:
        """How fast its force, and its push, fall as one field is raised everywhere."""

        def fall(function: Callable[[Fields], Fields], name: str) -> jax.Array:
            def of_one(field: jax.Array) -> jax.Array:
                return function(u | {name: field}).get(name, jnp.zeros_like(field))

            return jax.jvp(of_one, (u[name],), (-jnp.ones_like(u[name]),))[1]

        pushes = functools.partial(self.pushes, t)
        return {k: fall(self.forces, k) for k in u}, {k: fall(pushes, k) for k in u}

    def linear_part(self) -> PyTree:
        return self.each(Component.linear)

    def remainder(self, t: Time, u: Fields) -> Fields:
        def of_field(part: Component, force: jax.Array, push: jax.Array | None) -> jax.Array:
            rate = part.pace() * (-part.laplacian(force) if part.conserved else force)
            return rate if push is None else rate + push

        return self.each(of_field, self.forces(u), self.pushes(t, u))

    def drive(self, t: Time, u: Fields, dt: jax.Array) -> Fields:
        def of_field(part: Component, force: jax.Array, push: jax.Array | None) -> jax.Array:
            if not part.conserved:
                change = dt * part.pace() * force
                return to_modes(part.cells, change if push is None else change + dt * push)
            modes = scale_modes(dt * part.relaxation(), to_modes(part.cells, force))
            return modes if push is None else modes + to_modes(part.cells, dt * push)

        return self.each(of_field, self.forces(u), self.pushes(t, u))

    def remainder_flow(self, reaction: Reaction | None) -> Flow:
        if any(part.conserved for part in self.parts.values()):
            return super().remainder_flow(reaction)
        if not isinstance(reaction, ExactFlow | None):
            raise NotOffered(f"A System cannot use {reaction}. Leave it out, or give ExactFlow().")

        def advance(u: Fields, t: Time, dt: jax.Array, _: None) -> tuple[Fields, Bool]:
            rate = jax.tree_util.Partial(Coupled.remainder, replaced(self, disturbance=None))
            tol = _REACTION_TOL if reaction is None else tolerance(reaction, dt.dtype)
            return runge_kutta(rate, u, t, dt, tol)

        return Flow(advance)

    def stage(self, t: Time, u: Fields, h: jax.Array) -> Stage:
        return CoupledStage(self, t, u, h)

    def damping(self, t: Time, u: Fields) -> Fields:
        return self.each(lambda part, a, b: part.damping(a) + b, *self.curvatures(t, u))

    def instability(self, t: Time, u: Fields, dt: jax.Array) -> jax.Array:
        # Most of that bound comes from within interfaces, which are stable all the same.
        bound = super().instability(t, u, dt)
        return growth_rate(self, t, u, jnp.fmin(4 * dt, 2 / jnp.maximum(bound, 0)))

    def starting_from(self, u: Fields) -> Dynamics:
        def noise(part: Component, key: jax.Array) -> jax.Array:
            draw = jax.vmap(lambda key: white_noise(self.grid, key, dtype_of(u)))
            fields = draw(jax.random.split(key, math.prod(part.stack)))
            return to_modes(part.cells, fields if part.stack else fields[0])

        keys = dict(zip(u, jax.random.split(jax.random.key(0), len(u)), strict=True))
        return replaced(self, disturbance=self.each(noise, keys))

    def time_scale(self) -> Number:
        """That of the gradient energy across a cell, which is all that is known without a state."""
        unit, rates = in_cells(self.grid)[1], []
        for part in self.parts.values():
            kappa, mobility = checks.known(part.kappa), checks.known(part.mobility)
            rates.append((kappa * unit**-2) * (mobility * unit ** (-2 * part.conserved)))
        with np.errstate(divide="ignore"):
            return 1 / sum(rates)

    def may_oscillate(self) -> bool:
        return self.rates is not None

    def growth_time(self) -> Number:
        return np.inf

    def longest_step(self, duration: jax.Array) -> Number:
        return np.inf if self.rates is None or self.rates.is_steady else self.forced_step(duration)

    def forced_step(self, duration: jax.Array) -> jax.Array:
        return duration / 100

    def energy(self, u: Fields) -> jax.Array:
        def gradient_energy(part: Component, u: jax.Array) -> jax.Array:
            offset = u - part.linear().lifting
            on_walls = walls.mean_square_gradient_of_lifting(part.cells, u.dtype)
            squares = on_walls - offset * part.laplacian(offset)
            return part.tension() / 2 * (squares.sum(0) if part.stack else squares)

        terms = [self._density(u), *self.each(gradient_energy, u).values()]
        return self.grid.integrate(total(terms))

    def chemical_potential(self, u: Fields) -> Fields:
        def of_field(part: Component, u: jax.Array, force: jax.Array) -> jax.Array:
            return -part.tension() * part.laplacian(u - part.linear().lifting) - force

        return self.each(of_field, u, self.forces(u))

    def batch_rank(self, u: State) -> int:
        name, part = next(iter(self.parts.items()))
        return u[name].ndim - len(part.stack) - self.grid.ndim

    def respects_walls(self) -> bool:
        """What users' functions do at a wall is not known, so only the usual case is trusted."""
        return not any(walls.dirichlet_axes(part.grid) for part in self.parts.values())

    def _density(self, u: Fields) -> jax.Array:
        if self.density is not None:
            return jnp.asarray(self.density(u)).astype(dtype_of(u))
        name, part = next(iter(self.parts.items()))
        return jnp.zeros_like(u[name][0] if part.stack else u[name])
