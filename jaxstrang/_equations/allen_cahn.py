"""The Allen-Cahn equation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, PyTree, T, checks
from jaxstrang._base.clock import FunctionOfTime, Time, trace_in_time
from jaxstrang._base.derivatives import nan_unless
from jaxstrang._base.doubts import doubt
from jaxstrang._base.pytree import assign, brief, pytree, replaced
from jaxstrang._base.tracing import as_partial
from jaxstrang._equations.protocol import Dynamics, Energy, Equation, Flow, Workload
from jaxstrang._potentials.double_well import DoubleWell
from jaxstrang._potentials.protocol import Bulk, Potential, as_bulk
from jaxstrang._potentials.prrk import PRRK
from jaxstrang._potentials.reaction import React, Reaction
from jaxstrang._potentials.table import BREAK_EVEN_POINTS
from jaxstrang._space import blocks, halo, walls
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.grid import Grid, as_field, coordinates, in_cells
from jaxstrang._space.laplacian import filter_modes, laplacian, total

# Below this ε/h the grid holds a double well's front against a tenth of the largest drive.
_THINNEST = {"finite_difference": 0.7, "spectral": 0.6}
_TOO_THIN = "An interface is too thin for the grid, which will slow it or pin it. Take more nodes."


@pytree(kw_only=True)
class AllenCahn(Equation):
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
        checks.require_type("potential", self.potential, Potential, "js.DoubleWell()")
        assign(self, **{x: checks.as_scalar(x, getattr(self, x)) for x in ("eps", "mobility")})
        if self.source is not None:
            checks.require_function("source", self.source, "lambda t, x, y: jnp.sin(x)")
            assign(self, source=as_partial(self.source))
        self._check()

    def __repr__(self) -> str:
        source = "" if self.source is None else f", source={brief(self.source)}"
        rest = f"potential={self.potential}, mobility={brief(self.mobility)}{source}"
        return f"AllenCahn(eps={brief(self.eps)}, {rest})"

    def _check(self) -> Bool:
        eps, mobility = (checks.as_scalar(x, getattr(self, x)) for x in ("eps", "mobility"))
        eps_ok = checks.require_positive("eps", eps, or_zero=True)
        return eps_ok & checks.require_positive("mobility", mobility)

    def _discretise(self, grid: Grid, dtype: np.dtype) -> Dynamics:
        bulk = as_bulk(self.potential, dtype, lambda name, x: _parameter_field(name, x, grid))
        for wall in walls.dirichlet_axes(grid).values():
            bulk.admits(f"{wall}", np.abs([wall.low, wall.high]).max())
        source = None if self.source is None else _trace_source(self.source, grid, dtype)
        return _Dynamics(grid, self.eps, self.mobility, bulk, source)

    def _unforced(self) -> Self:
        return replaced(self, source=None)

    def _phases(self) -> tuple[Number, Number]:
        return self.potential.bounds


@pytree()
class _Dynamics(Dynamics):
    eps: Number
    mobility: Number
    bulk: Bulk
    source: FunctionOfTime | None

    def linear_part(self) -> Diffusion:
        return Diffusion(self.grid, self.mobility, self.eps)

    def remainder(self, t: Time, u: jax.Array) -> jax.Array:
        bulk, unit = self.bulk.in_own_units()
        rate = bulk.force(u) * (self.mobility * unit)
        return rate if self.source is None else rate + _source_at(self.source, self.grid, t)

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
            push = dt / 2 * _source_at(self.source, self.grid, t + dt / 2) if self.source else 0
            u, ok = self._on_blocks(of_block, react, u + push, (blocks.field_spec(sharding), P()))
            return u + push, ok

        if not isinstance(reaction, PRRK):
            return Flow(advance, prepare)
        rate = reaction.a * checks.known(self.mobility) * self.bulk.growth_rate()
        return Flow(advance, prepare, implicit_rate=rate.max())

    def energy(self, u: jax.Array) -> jax.Array:
        cells, unit = in_cells(self.grid)
        offset = u - walls.steady_state(cells, u.dtype)
        gradient_term = offset * laplacian(cells, offset) * (-((self.eps / unit) ** 2) / 2)
        return self._integral(gradient_term + self.bulk.potential.density(u))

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
            return self._integral((offset * lost / (2 * react.tau) + density) * unit)

        return of_field

    def interface(self) -> tuple[Number, Bulk]:
        return self.eps, self.bulk

    def time_scale(self) -> Number:
        with np.errstate(divide="ignore"):
            return 1 / (checks.known(self.mobility) * self.bulk.energy_unit())

    def growth_time(self) -> jax.Array:
        return 1 / (self.mobility * jnp.max(self.bulk.growth_rate()))

    def longest_step(self, duration: jax.Array) -> Number:
        if self.source is None:
            return np.inf
        # Where a field rests, steps that nothing limits would pass over a source.
        return jnp.minimum(self.growth_time().astype(duration.dtype) / 2, duration / 32)

    def admits(self, name: str, largest: Array) -> Bool:
        return super().admits(name, largest) & self.bulk.admits(name, largest)

    def has_remainder(self, u: Array) -> Array:
        return self.bulk.has_force(u)

    def confine(self, u: jax.Array) -> jax.Array:
        return self.bulk.confine(u)

    def respects_walls(self) -> bool:
        if self.source is not None or self.bulk.varies_in_space():
            return set(self.grid.boundary) == {"periodic"}
        held = walls.dirichlet_axes(self.grid).values()
        return all(self.bulk.has_odd_force and not (wall.low or wall.high) for wall in held)

    def warn_if_doubtful(self) -> Bool:
        grid, axes = self.grid, halo.coupled_axes(self.grid)
        if not axes:
            return True
        eps, coarsest = checks.known(self.eps), max(grid.spacing[axis] for axis in axes)
        with np.errstate(all="ignore"):
            widest = eps * self.bulk.interface_width() / _THINNEST[grid.laplacian]

        def detail() -> str:
            needed = tuple(
                max(n, math.ceil(n * h / float(widest))) if axis in axes else n
                for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True))
            )
            return (
                f"With eps = {eps:g} an interface is too thin for a spacing of {coarsest:.3g}: "
                f"the grid will slow it or pin it. Use a shape of at least {needed}, or eps of at "
                f"least {eps / widest * coarsest:.3g}."
            )

        return doubt((widest > 0) & (widest < coarsest), _TOO_THIN, detail, eps, self.bulk)

    def _integral(self, density: jax.Array) -> jax.Array:
        """With the share of the walls' values. NaN if the energy of the whole box underflows."""
        (cells, unit), dtype = in_cells(self.grid), density.dtype
        on_walls = (self.eps / unit) ** 2 / 2 * walls.steady_mean_square_gradient(cells, dtype)
        volume, size = math.prod(hi - lo for lo, hi in self.grid.bounds), self.bulk.energy_unit()
        in_range = (size == 0) | (size * volume >= np.finfo(dtype).tiny)
        return nan_unless(in_range, self.grid.integrate(density + on_walls))

    def _on_blocks(self, function: Callable[..., T], react: React, u: jax.Array, out: PyTree) -> T:
        """function(react, u), on each device's own block."""
        field, varies = blocks.field_spec(self.grid.sharding), self.bulk.varies_in_space()
        specs = jax.tree.map(lambda leaf: field if varies and np.ndim(leaf) else P(), react)
        return blocks.on_blocks(self.grid.sharding, function, (specs, field), out)(react, u)


def _parameter_field(name: str, value: Array, grid: Grid) -> Array:
    if value.shape != grid.shape:
        raise ValueError(
            f"{name} must be one number or a field of shape {grid.shape}, got shape "
            f"{value.shape}. For a batch, wrap the call in jax.vmap."
        )
    return as_field(name, value, grid)


def _trace_source(source: Callable[..., ArrayLike], grid: Grid, dtype: np.dtype) -> FunctionOfTime:
    position = [jax.ShapeDtypeStruct(grid.shape, dtype, sharding=grid.sharding)] * grid.ndim
    traced = trace_in_time("source", ", ".join("txyz"[: grid.ndim + 1]), source, dtype, *position)
    result = traced.function.program.result
    if getattr(result, "shape", None) not in ((), grid.shape) or result.dtype.kind == "c":
        raise ValueError(f"source must give reals of shape () or {grid.shape}, got {result}.")
    return traced


def _source_at(source: FunctionOfTime, grid: Grid, t: Time) -> jax.Array:
    position = coordinates(grid, dtype := t.origin.dtype)
    return jnp.zeros_like(position[0]) + jnp.asarray(source(t, *position)).astype(dtype)
