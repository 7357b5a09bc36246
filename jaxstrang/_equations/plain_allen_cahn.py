"""Allen-Cahn on a grid, with the flows that a splitting needs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

from jaxstrang._base import Bool, Number, PyTree, T, checks
from jaxstrang._base.pytree import pytree
from jaxstrang._equations.gradient_flow import GradientFlow
from jaxstrang._equations.protocol import Energy, Flow, Workload
from jaxstrang._equations.source import source_at
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._potentials.prrk import PRRK
from jaxstrang._potentials.reaction import Reaction, ReactionMap, reaction_for, tabulated
from jaxstrang._potentials.table import BREAK_EVEN_POINTS
from jaxstrang._space import blocks, walls
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.grid import in_cells
from jaxstrang._space.laplacian import filter_modes
from jaxstrang._space.modes import Diagonal
from jaxstrang._tracing.clock import Time


@pytree()
class Relaxing(GradientFlow):
    def relaxation(self) -> jax.Array:
        return jnp.asarray(self.mobility * self.bulk.in_own_units()[1])

    def linear_part(self) -> Diffusion | Diagonal:
        if self.symbol is None:
            cells, unit = in_cells(self.grid)
            diffusivity = jnp.asarray((self.eps / unit) ** 2 * self.mobility)
            return Diffusion(cells, diffusivity, walls.lifting(cells, diffusivity.dtype))
        return self.diagonal(-self.relaxation() * self.stiffness())

    def remainder(self, t: Time, u: jax.Array) -> jax.Array:
        bulk, unit = self.bulk.in_own_units()
        rate = self.acting(u, bulk.force(u)) * (self.mobility * unit)
        return rate if self.source is None else rate + source_at(self.source, self.grid, t)

    def remainder_flow(self, reaction: Reaction | None) -> Flow:
        reaction = reaction_for(self.bulk, reaction)

        def prepare(dt: jax.Array, workload: Workload) -> ReactionMap:
            bulk, unit = self.bulk.in_own_units()
            react = ReactionMap(reaction, bulk, dt * (self.mobility * unit))
            large = math.prod(self.grid.shape) > BREAK_EVEN_POINTS[dt.dtype.name]
            pays = workload is Workload.MANY_STEPS or (workload is Workload.ONE_STEP and large)
            return tabulated(react) if pays else react

        def advance(
            u: jax.Array, t: Time, dt: jax.Array, react: ReactionMap
        ) -> tuple[jax.Array, Bool]:
            return self.react(react, u, t, dt)

        if not isinstance(reaction, PRRK):
            return Flow(advance, prepare)
        rate = reaction.a * checks.known(self.mobility) * self.bulk.growth_rate()
        return Flow(advance, prepare, implicit_rate=rate.max())

    def react(
        self, react: ReactionMap, u: jax.Array, t: Time, dt: jax.Array
    ) -> tuple[jax.Array, Bool]:
        """S_N, with half of the source on each side."""
        sharding = self.grid.sharding

        def of_block(react: ReactionMap, block: jax.Array) -> tuple[jax.Array, jax.Array]:
            block, succeeded = react(block)  # Devices iterate alone, and share only the outcome.
            return block, blocks.on_every_device(sharding, succeeded)

        push = dt / 2 * source_at(self.source, self.grid, t + dt / 2) if self.source else 0
        u, ok = self._on_blocks(of_block, react, u + push, (blocks.field_spec(sharding), P()))
        return u + push, ok

    def modified_energy(self, reaction: Reaction | None, dt: jax.Array) -> Energy:
        react = self.remainder_flow(reaction).prepare(dt, Workload.MANY_STEPS)
        linear = self.linear_part()
        half, decay = linear.flow(dt / 2, "fft"), dt * linear.eigenvalues()
        spec, (_, unit) = blocks.field_spec(self.grid.sharding), self.bulk.in_own_units()

        def of_field(u: jax.Array) -> jax.Array:
            offset = u - linear.lifting
            lost = filter_modes(linear.grid, offset, lambda _: -jnp.expm1(decay))
            half_step = self.confine(half(offset) + linear.lifting)
            density = self._on_blocks(ReactionMap.modified_density, react, half_step, spec)
            energy = self.integral((offset * lost / (2 * react.tau) + density) * unit)
            return nan_unless((decay <= 0).all(), energy)  # The proof needs A ≥ 0.

        return of_field

    def time_scale(self) -> Number:
        with np.errstate(divide="ignore"):
            return 1 / (checks.known(self.mobility) * self.bulk.curvature_scale())

    def growth_time(self) -> jax.Array:
        return 1 / (self.mobility * jnp.max(self.bulk.growth_rate()))

    def respects_walls(self) -> bool:
        if self.source is not None or self.bulk.varies_in_space():
            return set(self.grid.boundary) == {"periodic"}
        held = walls.dirichlet_axes(self.grid).values()
        return all(self.bulk.has_odd_force and not (wall.low or wall.high) for wall in held)

    def _on_blocks(
        self, function: Callable[..., T], react: ReactionMap, u: jax.Array, out: PyTree
    ) -> T:
        """function(react, u), on each device's own block."""
        field, varies = blocks.field_spec(self.grid.sharding), self.bulk.varies_in_space()
        specs = jax.tree.map(lambda leaf: field if varies and np.ndim(leaf) else P(), react)
        return blocks.on_blocks(self.grid.sharding, function, (specs, field), out)(react, u)
