"""The Cahn-Hilliard equation."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.pytree import ABSENT_AT_DEFAULT, assign, pytree, replaced
from jaxstrang._base.vectors import total
from jaxstrang._equations.gradient_flow import GradientFlow
from jaxstrang._equations.gradient_stage import GradientStage
from jaxstrang._equations.phase_field import PhaseField
from jaxstrang._equations.protocol import Dynamics
from jaxstrang._equations.stage import Stage
from jaxstrang._numerics.anderson import Correction
from jaxstrang._potentials.double_well import DoubleWell
from jaxstrang._potentials.protocol import Potential
from jaxstrang._space import walls
from jaxstrang._space.flux import largest_nearby, weighted_laplacian
from jaxstrang._space.grid import Grid, in_cells, jit_on_grid
from jaxstrang._space.laplacian import filter_modes, laplacian, scale_modes
from jaxstrang._space.modes import Diagonal, eigenvalues, from_modes, to_modes
from jaxstrang._space.operators import Operator
from jaxstrang._tracing.clock import Time
from jaxstrang._tracing.doubts import doubt
from jaxstrang._tracing.functions import TracedFunction, as_partial, at_every_point, trace_pointwise


@pytree(kw_only=True, repr=False)
class CahnHilliard(PhaseField):
    """The equation uₜ = ∇·(M ∇μ) + s(t, x) + σ ∇·ξ, where μ = −ε² Δu + F′(u).

    Only the source changes the mean of u: nothing crosses a Neumann wall, and Dirichlet walls are
    refused. `Implicit` and `ETDRK4` run it. Its numbers are pytree leaves.

    Args:
        eps: ε > 0, a length that sets the width of an interface.
        potential: F.
        mobility: M > 0, an area per time; or a JAX function of one number u, such as
            `lambda u: 1 - u**2`, whose negative values count as 0.
        source: s, as for `AllenCahn`.
        operator: A `Symbol` or a `Kernel`, in the place of −Δ within μ.
        noise: σ ≥ 0, where each component of ξ is white in space and time. It needs `dt`, a `key`
            and a constant mobility. The equilibrium is exp(−E/T), with T = σ²/(2M).

    Examples:
        >>> grid = js.Grid(64)
        >>> u0 = js.initial.noise(grid, 0, mean=0.2)
        >>> u = js.solve(js.CahnHilliard(eps=0.1), grid, u0, [0, 100], tol=1e-3).final
        >>> round(float(u.mean()), 12), round(float(u.max()), 1)
        (0.2, 1.0)
    """

    eps: Number
    potential: Potential = dataclasses.field(default_factory=DoubleWell)
    mobility: Number | Callable[[jax.Array], ArrayLike] = 1.0
    source: Callable[..., ArrayLike] | None = None
    operator: Operator | None = None
    noise: Number = dataclasses.field(default=0.0, metadata=ABSENT_AT_DEFAULT)

    def __post_init__(self) -> None:
        given = self.mobility
        assign(
            self,
            mobility=as_partial(given) if callable(given) else checks.as_scalar("mobility", given),
        )
        super().__post_init__()

    def _check(self) -> Bool:
        ok = checks.require_positive("eps", checks.as_scalar("eps", self.eps)) & super()._check()
        if callable(self.mobility):
            if self._has_noise():
                raise ValueError("noise needs a constant mobility, not a function of u.")
            return ok
        return ok & checks.require_positive("mobility", checks.as_scalar("mobility", self.mobility))

    def _discretise(self, grid: Grid, dtype: np.dtype) -> Dynamics:
        walls.refuse_dirichlet(grid, "CahnHilliard, which conserves the mean,")
        parts = self._parts(grid, dtype)
        if not callable(self.mobility):
            return _EvenMobility(grid, self.eps, self.mobility, *parts)
        function = trace_pointwise("mobility", self.mobility, dtype)
        largest = _largest_mobility(function, parts[0].across(257, dtype))
        return _VaryingMobility(grid, self.eps, largest, *parts, function)

    def _unforced(self) -> Self:
        return replaced(super()._unforced(), mobility=1.0)


@pytree()
class _EvenMobility(GradientFlow):
    """G = −MΔ. The linear part holds −G S u too, so it damps more than the remainder excites."""

    conserves = True

    def pace(self) -> jax.Array:
        """M, in the units of the operators."""
        per_area = in_cells(self.grid)[1] ** -2
        return jnp.asarray(self.mobility * self.bulk.in_own_units()[1] * per_area)

    def relaxation(self) -> jax.Array:
        pace = self.pace()
        return -pace * total(eigenvalues(in_cells(self.grid)[0], pace.dtype))

    def linear_part(self) -> Diagonal:
        shift = self.bulk.in_own_units()[0].stabiliser(self.pace().dtype)
        return self.diagonal(-self.relaxation() * (self.stiffness() + shift))

    def remainder(self, t: Time, u: jax.Array) -> jax.Array:
        return from_modes(in_cells(self.grid)[0], self.drive(t, u, jnp.ones((), u.dtype)))

    def drive(self, t: Time, u: jax.Array, dt: jax.Array) -> jax.Array:
        bulk, cells = self.bulk.in_own_units()[0], in_cells(self.grid)[0]
        explicit = to_modes(cells, bulk.force(u) + bulk.stabiliser(u.dtype) * u)
        modes = scale_modes(dt * self.relaxation(), explicit)
        if self.source is None:
            return modes
        return modes + to_modes(cells, self.pushed(jnp.zeros_like(u), t, dt))

    def share(self, u: jax.Array) -> Number:
        """M(u) over `mobility`."""
        return 1.0

    def damping(self, t: Time, u: jax.Array) -> jax.Array:
        # Of the mode that is worst off, beyond what the linear part takes care of.
        bulk, share = self.bulk.in_own_units()[0], self.share(u)
        excess = jnp.max(share * bulk.curvature(u)) - 2 * bulk.stabiliser(u.dtype)
        worst = jnp.max(self.relaxation() * (excess - self.stiffness()))
        return jnp.where(share > 2, jnp.inf, worst)

    def loudness(self, dtype: np.dtype) -> Number:
        cells, unit = in_cells(self.grid)
        return jnp.sqrt(-total(eigenvalues(cells, dtype))) / unit

    def time_scale(self) -> Number:
        if self.symbol is not None:
            return 1 / jnp.max(self.relaxation() / (1 + abs(self.stiffness())))
        unit, length = self.bulk.curvature_scale(), in_cells(self.grid)[1]
        eps, mobility = checks.known(self.eps) / length, checks.known(self.mobility)
        with np.errstate(divide="ignore"):
            return 4 * eps**2 / unit / (mobility * unit * length**-2)


@pytree()
class _VaryingMobility(_EvenMobility):
    """`mobility` is the largest value that `function` takes between the bounds."""

    function: TracedFunction

    def share(self, u: jax.Array) -> jax.Array:
        return _mobility_at(self.function, u) * (1 / lax.stop_gradient(self.mobility))

    def change(self, u: jax.Array, force: jax.Array, dt: jax.Array) -> jax.Array:
        """dt ∇·(M ∇μ), given −F′(u)."""
        cells = in_cells(self.grid)[0]
        if self.symbol is None:
            potential = -self.tension() * laplacian(cells, u) - force
        else:
            potential = filter_modes(cells, u, lambda _: self.stiffness()) - force
        return (
            dt
            * lax.stop_gradient(self.pace())
            * weighted_laplacian(cells, self.share(u), potential)
        )

    def drive(self, t: Time, u: jax.Array, dt: jax.Array) -> jax.Array:
        linear, change = (
            self.linear_part(),
            self.change(u, self.bulk.in_own_units()[0].force(u), dt),
        )
        whole = to_modes(linear.grid, self.pushed(change, t, dt))
        return whole - scale_modes(dt * linear.eigenvalues(), to_modes(linear.grid, u))

    def stage(self, t: Time, u: jax.Array, h: jax.Array) -> Stage:
        return _VaryingStage(self, u, h)

    def warn_if_doubtful(self, u: Array, largest: Array) -> Bool:
        text = (
            "The field jumps between two values at which the mobility is 0, and the grid cannot "
            "move such an edge. Smooth the field, or scale it by 0.99."
        )
        stuck = _has_stuck_edge(*lax.stop_gradient((self, u)))
        return super().warn_if_doubtful(u, largest) & doubt(stuck, text, text.format)


class _VaryingStage(GradientStage):
    flow: _VaryingMobility

    def __init__(self, flow: _VaryingMobility, u: jax.Array, h: jax.Array) -> None:
        share = lax.stop_gradient(flow).share(lax.stop_gradient(u))
        super().__init__(flow, u, h, jnp.maximum(largest_nearby(flow.grid, share), 1e-6))

    def correction(self, t: Time, r: jax.Array) -> Correction:
        known, resolvent = self.flow.pushed(r, t, self.h), lax.stop_gradient(self.resolvent)

        def of(z: jax.Array) -> jax.Array:
            u, force = self.bulk.from_unconstrained(z, self.steepest)
            residual = to_modes(self.cells, (known - u) + self.flow.change(u, force, self.h))
            return from_modes(self.cells, scale_modes(resolvent, residual))

        return of


def _mobility_at(function: TracedFunction, u: jax.Array) -> jax.Array:
    values = at_every_point(function, u).astype(u.dtype)
    return jnp.where(values < 0, 0, values)


@jit_on_grid
def _has_stuck_edge(flow: _VaryingMobility, u: jax.Array) -> jax.Array:
    immobile, (low, high) = flow.share(u) < 1e-9, flow.bulk.span()
    jump = largest_nearby(flow.grid, jnp.where(immobile, u, -jnp.inf)) - u
    return (immobile & (jump > (high - low) / 2)).any()


@bounded_jit
def _largest_mobility(function: TracedFunction, u: jax.Array) -> jax.Array:
    values = _mobility_at(function, u[1:-1])
    largest = jnp.max(values, where=jnp.isfinite(values), initial=0)
    return jnp.where(largest > 0, largest, 1)
