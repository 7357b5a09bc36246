"""The Allen-Cahn equation."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, PyTree, T, checks
from jaxstrang._base.clock import Time
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._equations.gradient_flow import GradientFlow, PhaseField
from jaxstrang._equations.protocol import Dynamics, Energy, Flow, Workload
from jaxstrang._equations.source import source_at
from jaxstrang._potentials.double_well import DoubleWell
from jaxstrang._potentials.protocol import Potential
from jaxstrang._potentials.prrk import PRRK
from jaxstrang._potentials.reaction import React, Reaction
from jaxstrang._potentials.table import BREAK_EVEN_POINTS
from jaxstrang._space import blocks, walls
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.grid import Grid
from jaxstrang._space.laplacian import filter_modes, total


@pytree(kw_only=True, repr=False)
class AllenCahn(PhaseField):
    """The equation uₜ = M (ε² Δu − F′(u)) + s(t, x).

    Its numbers are pytree leaves: they can be traced, batched and differentiated.

    Args:
        eps: ε ≥ 0, a length that sets the width of an interface.
        potential: F.
        mobility: M > 0, a rate.
        source: s, as a JAX function `source(t, *coords)`. It may close over values that are
            traced or differentiated, or be a `jax.tree_util.Partial`.

    Example:
        >>> js.AllenCahn(eps=0.1, potential=js.Logarithmic(theta=0.25)).potential
        Logarithmic(theta=0.25, theta_c=1.0)
    """

    eps: Number
    potential: Potential = dataclasses.field(default_factory=DoubleWell)
    mobility: Number = 1.0
    source: Callable[..., ArrayLike] | None = None

    def __post_init__(self) -> None:
        assign(self, mobility=checks.as_scalar("mobility", self.mobility))
        super().__post_init__()

    def _check(self) -> Bool:
        eps, mobility = (checks.as_scalar(x, getattr(self, x)) for x in ("eps", "mobility"))
        eps_ok = checks.require_positive("eps", eps, or_zero=True)
        return eps_ok & checks.require_positive("mobility", mobility)

    def _discretise(self, grid: Grid, dtype: np.dtype) -> Dynamics:
        return _Dynamics(grid, self.eps, self.mobility, *self._bulk_and_source(grid, dtype))

    def _keeps_phases(self) -> bool:
        return True

    def _usual_method(self, adaptive: bool) -> str:
        return "Extrapolated" if adaptive else "Strang"


@pytree()
class _Dynamics(GradientFlow):
    def relaxation(self) -> jax.Array:
        return jnp.asarray(self.mobility * self.bulk.in_own_units()[1])

    def linear_part(self) -> Diffusion:
        return Diffusion(self.grid, self.mobility, self.eps)

    def remainder(self, t: Time, u: jax.Array) -> jax.Array:
        bulk, unit = self.bulk.in_own_units()
        rate = bulk.force(u) * (self.mobility * unit)
        return rate if self.source is None else rate + source_at(self.source, self.grid, t)

    def remainder_flow(self, reaction: Reaction | None) -> Flow:
        reaction, sharding = self.bulk.reaction(reaction), self.grid.sharding

        def prepare(dt: jax.Array, workload: Workload) -> React:
            bulk, unit = self.bulk.in_own_units()
            react = React(reaction, bulk, dt * (self.mobility * unit))
            large = math.prod(self.grid.shape) > BREAK_EVEN_POINTS[dt.dtype.name]
            pays = workload is Workload.MANY_STEPS or (workload is Workload.ONE_STEP and large)
            return react.tabulated() if pays else react

        def of_block(react: React, block: jax.Array) -> tuple[jax.Array, jax.Array]:
            block, succeeded = react(block)  # Devices iterate alone, and share only the outcome.
            return block, blocks.on_every_device(sharding, succeeded)

        def advance(u: jax.Array, t: Time, dt: jax.Array, react: React) -> tuple[Array, Bool]:
            # Half of the source acts on each side of the reaction.
            push = dt / 2 * source_at(self.source, self.grid, t + dt / 2) if self.source else 0
            u, ok = self._on_blocks(of_block, react, u + push, (blocks.field_spec(sharding), P()))
            return u + push, ok

        if not isinstance(reaction, PRRK):
            return Flow(advance, prepare)
        rate = reaction.a * checks.known(self.mobility) * self.bulk.growth_rate()
        return Flow(advance, prepare, implicit_rate=rate.max())

    def modified_energy(self, reaction: Reaction | None, dt: jax.Array) -> Energy:
        linear, react = (
            self.linear_part(),
            self.remainder_flow(reaction).prepare(dt, Workload.MANY_STEPS),
        )
        spread, half = linear.diffusivity * dt, linear.flow(dt / 2, "fft")
        spec, (_, unit) = blocks.field_spec(self.grid.sharding), self.bulk.in_own_units()

        def of_field(u: jax.Array) -> jax.Array:
            offset = u - linear.steady
            lost = filter_modes(linear.grid, offset, lambda k: -jnp.expm1(spread * total(k)))
            half_step = self.confine(linear.steady + half(offset))
            density = self._on_blocks(React.modified_density, react, half_step, spec)
            return self.integral((offset * lost / (2 * react.tau) + density) * unit)

        return of_field

    def time_scale(self) -> Number:
        with np.errstate(divide="ignore"):
            return 1 / (checks.known(self.mobility) * self.bulk.energy_unit())

    def growth_time(self) -> jax.Array:
        return 1 / (self.mobility * jnp.max(self.bulk.growth_rate()))

    def respects_walls(self) -> bool:
        if self.source is not None or self.bulk.varies_in_space():
            return set(self.grid.boundary) == {"periodic"}
        held = walls.dirichlet_axes(self.grid).values()
        return all(self.bulk.has_odd_force and not (wall.low or wall.high) for wall in held)

    def _on_blocks(self, function: Callable[..., T], react: React, u: jax.Array, out: PyTree) -> T:
        """function(react, u), on each device's own block."""
        field, varies = blocks.field_spec(self.grid.sharding), self.bulk.varies_in_space()
        specs = jax.tree.map(lambda leaf: field if varies and np.ndim(leaf) else P(), react)
        return blocks.on_blocks(self.grid.sharding, function, (specs, field), out)(react, u)
