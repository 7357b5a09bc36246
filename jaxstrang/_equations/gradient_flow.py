"""What Allen-Cahn and Cahn-Hilliard share: uₜ = −G μ + s, where μ = −ε² Δu + F′(u)."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, checks
from jaxstrang._base.clock import FunctionOfTime, Time
from jaxstrang._base.derivatives import nan_unless
from jaxstrang._base.doubts import doubt
from jaxstrang._base.pytree import assign, brief, pytree, replaced
from jaxstrang._base.tracing import as_partial
from jaxstrang._equations.gradient_stage import GradientStage
from jaxstrang._equations.protocol import Dynamics, Equation
from jaxstrang._equations.source import source_at, trace_source
from jaxstrang._equations.stage import Stage
from jaxstrang._potentials.protocol import Bulk, Potential, as_bulk
from jaxstrang._space import halo, walls
from jaxstrang._space.grid import Grid, as_field, in_cells, spectral_and_free
from jaxstrang._space.laplacian import filter_modes, laplacian, total
from jaxstrang._space.modes import eigenvalues

# Below this ε/h the grid holds a double well's front against a tenth of the largest drive.
_THINNEST = {"finite_difference": 0.7, "spectral": 0.6}
_TOO_THIN = "An interface is too thin for the grid, which will slow it or pin it. Take more nodes."


class PhaseField(Equation):
    """The settings of such an equation."""

    eps: Number
    potential: Potential
    source: Callable[..., ArrayLike] | None

    def __post_init__(self) -> None:
        checks.require_type("potential", self.potential, Potential, "js.DoubleWell()")
        assign(self, eps=checks.as_scalar("eps", self.eps))
        if self.source is not None:
            checks.require_function("source", self.source, "lambda t, x, y: jnp.sin(x)")
            assign(self, source=as_partial(self.source))
        self._check()

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        shown = (f"{name}={brief(x)}" for name, x in values.items() if x is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _bulk_and_source(self, grid: Grid, dtype: np.dtype) -> tuple[Bulk, FunctionOfTime | None]:
        bulk = as_bulk(self.potential, dtype, lambda name, x: _parameter_field(name, x, grid))
        for wall in walls.dirichlet_axes(grid).values():
            bulk.admits(f"{wall}", np.abs([wall.low, wall.high]).max())
        return bulk, None if self.source is None else trace_source(self.source, grid, dtype)

    def _unforced(self) -> Self:
        return replaced(self, source=None)

    def _phases(self) -> tuple[Number, Number]:
        return self.potential.bounds


@pytree()
class GradientFlow(Dynamics):
    """Such an equation on a grid. Operators count in cells, and in the bulk's unit of energy."""

    eps: Number
    mobility: Number
    bulk: Bulk
    source: FunctionOfTime | None
    conserves: ClassVar[bool] = False

    @abc.abstractmethod
    def relaxation(self) -> jax.Array:
        """G on each mode."""

    def tension(self) -> jax.Array:
        """ε², in those units."""
        return jnp.asarray((self.eps / in_cells(self.grid)[1]) ** 2 / self.bulk.in_own_units()[1])

    def stiffness(self) -> jax.Array:
        """−ε² Δ on each mode."""
        tension = self.tension()
        return -tension * total(eigenvalues(in_cells(self.grid)[0], tension.dtype))

    def pushed(self, u: jax.Array, t: Time, dt: Number) -> jax.Array:
        """u + dt·s(t)."""
        return u if self.source is None else u + dt * source_at(self.source, self.grid, t)

    def stage(self, t: Time, u: jax.Array, h: jax.Array) -> Stage:
        return GradientStage(self, u, h)

    def instability(self, t: Time, u: jax.Array) -> jax.Array:
        # F″ < 0 within every interface, which is stable all the same. Its mean over 3ε is not.
        bulk, (cells, _) = self.bulk.in_own_units()[0], in_cells(self.grid)
        steepest = jnp.max(jnp.asarray(bulk.growth_rate(), u.dtype))
        curvature, spread = (
            jnp.fmin(bulk.curvature(u), 2 * steepest),
            4.5 * self.tension() / steepest,
        )
        blurred = filter_modes(
            spectral_and_free(cells), curvature, lambda k: jnp.exp(spread * total(k))
        )
        lowest = jnp.maximum(blurred.min(), curvature.min())
        return jnp.max(-self.relaxation() * (self.stiffness() + lowest))

    def energy(self, u: jax.Array) -> jax.Array:
        offset, bending = self._bending(u)
        return self.integral(offset * bending / 2 + self.bulk.potential.density(u))

    def chemical_potential(self, u: jax.Array) -> jax.Array:
        return self._bending(u)[1] - self.bulk.force(self.confine(u))

    def interface(self) -> tuple[Number, Bulk]:
        return self.eps, self.bulk

    def longest_step(self, duration: jax.Array) -> Number:
        if self.source is None or self.source.is_steady:
            return np.inf
        # Where a field rests, steps that nothing limits would pass over a source.
        return jnp.minimum(jnp.asarray(self.growth_time(), duration.dtype) / 2, duration / 32)

    def admits(self, name: str, largest: Array) -> Bool:
        return super().admits(name, largest) & self.bulk.admits(name, largest)

    def has_remainder(self, u: Array) -> Array:
        return self.bulk.has_force(u)

    def confine(self, u: jax.Array) -> jax.Array:
        return self.bulk.confine(u)

    def warn_if_doubtful(self, u: Array) -> Bool:
        grid, axes = self.grid, halo.coupled_axes(self.grid)
        if not axes:
            return True
        eps, coarsest = checks.known(self.eps), max(grid.spacing[axis] for axis in axes)
        with np.errstate(all="ignore"):
            widest = eps * self.bulk.interface_width() / _THINNEST[grid.laplacian]

        def detail() -> str:
            needed = tuple(
                max(n, math.ceil(min(n * h / widest, 1e18))) if axis in axes else n
                for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True))
            )
            return (
                f"With eps = {eps:g} an interface is too thin for a spacing of {coarsest:.3g}: "
                f"the grid will slow it or pin it. Use a shape of at least {needed}, or eps of at "
                f"least {eps / widest * coarsest:.3g}."
            )

        return doubt((widest > 0) & (widest < coarsest), _TOO_THIN, detail, eps, self.bulk)

    def integral(self, density: jax.Array) -> jax.Array:
        """With the share of the walls' values. NaN if the energy of the whole box underflows."""
        (cells, unit), dtype = in_cells(self.grid), density.dtype
        on_walls = (self.eps / unit) ** 2 / 2 * walls.steady_mean_square_gradient(cells, dtype)
        volume, size = math.prod(hi - lo for lo, hi in self.grid.bounds), self.bulk.energy_unit()
        in_range = (size == 0) | (size * volume >= np.finfo(dtype).tiny)
        return nan_unless(in_range, self.grid.integrate(density + on_walls))

    def _bending(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The offset of u from the walls' steady state, and −ε² Δu."""
        cells, unit = in_cells(self.grid)
        offset = u - walls.steady_state(cells, u.dtype)
        return offset, laplacian(cells, offset) * -((self.eps / unit) ** 2)


def _parameter_field(name: str, value: Array, grid: Grid) -> Array:
    if value.shape != grid.shape:
        raise ValueError(
            f"{name} must be one number or a field of shape {grid.shape}, got shape "
            f"{value.shape}. For a batch, wrap the call in jax.vmap."
        )
    return as_field(name, value, grid)
