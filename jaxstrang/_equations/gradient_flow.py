"""Allen-Cahn and Cahn-Hilliard as one form, uₜ = −G μ + s, where μ = ε² A u + F′(u).

A is −Δ, or the operator that was given.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, Bool, Number, checks
from jaxstrang._base.pytree import pytree
from jaxstrang._base.vectors import total
from jaxstrang._equations.gradient_stage import GradientStage
from jaxstrang._equations.protocol import Dynamics, Kick
from jaxstrang._equations.source import source_at
from jaxstrang._equations.stage import Stage
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._potentials.protocol import Pointwise
from jaxstrang._space import halo, walls
from jaxstrang._space.grid import in_cells, white_noise
from jaxstrang._space.laplacian import filter_modes, laplacian
from jaxstrang._space.modes import Diagonal, eigenvalues
from jaxstrang._tracing.clock import FunctionOfTime, Time
from jaxstrang._tracing.doubts import doubt

# Below this ε/h the grid holds a double well's front against a tenth of the largest drive.
_THINNEST = {"finite_difference": 0.7, "spectral": 0.6}
_TOO_THIN = "An interface is too thin for the grid, which will slow it or pin it. Take more nodes."


@pytree()
class GradientFlow(Dynamics):
    """Such an equation on a grid. Operators count in cells, and in the bulk's unit of energy."""

    eps: Number
    mobility: Number
    bulk: Pointwise
    source: FunctionOfTime | None
    noise: Number | None
    symbol: jax.Array | None  # The eigenvalues of an operator,
    sound: Bool | None  # and whether they can be used.
    conserves: ClassVar[bool] = False

    @abc.abstractmethod
    def relaxation(self) -> jax.Array:
        """G on each mode."""

    def tension(self) -> jax.Array:
        """ε², in those units."""
        return jnp.asarray((self.eps / in_cells(self.grid)[1]) ** 2 / self.bulk.in_own_units()[1])

    def stiffness(self) -> jax.Array:
        """ε² A on each mode."""
        if self.symbol is not None:
            return self.symbol * (self.eps * (self.eps / self.bulk.in_own_units()[1]))
        tension = self.tension()
        return -tension * total(eigenvalues(in_cells(self.grid)[0], tension.dtype))

    def diagonal(self, rates: jax.Array) -> Diagonal:
        cells = in_cells(self.grid)[0]
        return Diagonal(cells, rates, walls.lifting(cells, rates.dtype))

    def is_wave(self, dtype: np.dtype) -> jax.Array:
        """For each mode, whether it is not the mean."""
        return total(eigenvalues(in_cells(self.grid)[0], dtype)) < 0

    def is_sound(self) -> Bool:
        return True if self.sound is None else self.sound

    def acting(self, u: jax.Array, force: jax.Array) -> jax.Array:
        """What G acts on, apart from the linear part, given −F′(u)."""
        return force

    def balanced(self, u: jax.Array, push: jax.Array) -> jax.Array:
        """What is left of a push on u, once any multiplier has acted."""
        return push

    def margin(self, u: jax.Array) -> jax.Array:
        """u may move by half of this and keep its bounds."""
        margin = self.bulk.margin(u)
        return jnp.ones_like(u) if margin is None else margin

    def spread(self, u: jax.Array, missing: jax.Array) -> jax.Array:
        """A small change with this mean, put where u has room for it."""
        room = self.margin(lax.stop_gradient(u))
        capacity = jnp.maximum(room.mean(), 2 * abs(lax.stop_gradient(missing)))
        return room * (missing * jnp.where(capacity > 0, 1 / capacity, 0))

    @property
    def has_noise(self) -> bool:
        return self.noise is not None

    def loudness(self, dtype: np.dtype) -> Number:
        """That of the noise on each mode, over σ."""
        return 1.0

    def kick(self, dt: jax.Array, share: Callable[[jax.Array], jax.Array]) -> Kick:
        assert self.noise is not None
        grid, convexity = self.grid, self.bulk.in_own_units()[0].convexity(dt.dtype)
        decay = dt * self.relaxation() * (self.stiffness() + convexity)
        size = self.noise * jnp.sqrt(dt) * math.prod(grid.spacing) ** -0.5
        factors = size * self.loudness(dt.dtype) * jnp.sqrt(share(decay))

        def kicked(u: jax.Array, key: jax.Array) -> jax.Array:
            push = filter_modes(grid, white_noise(grid, key, u.dtype), lambda _: factors)
            return self.confine(u + self.balanced(u, push))

        return kicked

    def pushed(self, u: jax.Array, t: Time, dt: Number) -> jax.Array:
        """u + dt·s(t)."""
        return u if self.source is None else u + dt * source_at(self.source, self.grid, t)

    def stage(self, t: Time, u: jax.Array, h: jax.Array) -> Stage:
        return GradientStage(self, u, h)

    def instability(self, t: Time, u: jax.Array, dt: jax.Array) -> jax.Array:
        # F″ < 0 within every interface, which is stable all the same. Its mean over 3ε is not.
        bulk = self.bulk.in_own_units()[0]
        steepest = jnp.max(jnp.asarray(bulk.growth_rate(), u.dtype))
        steepest = jnp.maximum(steepest, 1e-3 * bulk.curvature_scale())
        curvature = jnp.fmin(bulk.curvature(u), 2 * steepest)
        blur = jnp.where(self.is_wave(u.dtype), jnp.exp(-4.5 * abs(self.stiffness()) / steepest), 1)
        blurred = filter_modes(self.grid, curvature - 2 * steepest, lambda _: blur) + 2 * steepest
        lowest = jnp.maximum(blurred.min(), curvature.min())
        return jnp.max(-self.relaxation() * (self.stiffness() + lowest))

    def energy(self, u: jax.Array) -> jax.Array:
        offset, bending = self._bending(u)
        return self.integral(offset * bending / 2 + self.bulk.potential.density(u))

    def chemical_potential(self, u: jax.Array) -> jax.Array:
        return self._bending(u)[1] - self.bulk.force(self.bulk.confine(u))

    def interface(self) -> tuple[Number, Pointwise]:
        return self.eps, self.bulk

    def longest_step(self, duration: jax.Array) -> Number:
        return (
            np.inf if self.source is None or self.source.is_steady else self.forced_step(duration)
        )

    def admits(self, name: str, largest: Array) -> Bool:
        return super().admits(name, largest) & self.bulk.admits(name, largest)

    def has_remainder(self, u: Array) -> Array:
        return self.bulk.has_force(u)

    def confine(self, u: jax.Array) -> jax.Array:
        inside = self.bulk.confine(u)
        if not self.conserves or inside is u:
            return inside
        # What was cut off goes back, in proportion to the distance from the edge that it left.
        (low, high), lost = self.bulk.span(), jnp.mean(u - inside)
        room = lax.stop_gradient(jnp.where(lost > 0, high - inside, inside - low))
        return self.bulk.confine(inside + lost * jnp.where(room > 0, room / room.mean(), 0))

    def warn_if_doubtful(self, u: Array, largest: Array) -> Bool:
        return self._warn_if_segmented(u, largest) & self._warn_if_thin()

    def _warn_if_segmented(self, u: Array, largest: Array) -> Bool:
        """A picture's 0 and 1 are seldom meant as the top of the barrier and one phase."""
        if checks.is_traced(largest, self.bulk.potential) or float(largest) not in (1, 255, 65535):
            return True
        if not isinstance(u := checks.known(u), np.ndarray):
            return True  # Other processes hold parts of it.
        with jax.ensure_compile_time_eval():
            low, high = map(np.max, self.bulk.potential.bounds)
        zeros, ones = np.count_nonzero(u == 0), np.count_nonzero(u == largest)
        # Not a few marked cells, nor noise.
        is_picture = zeros + ones == u.size and min(zeros, ones) >= max(8, u.size / 100)
        is_picture = is_picture and np.count_nonzero(np.diff(u)) < u.size / 3
        text = (
            f"The field holds only 0 and {largest:g}, but the phases are {low:.3g} and {high:.3g}. "
            f"If it is a segmentation, read it with value_range=(0, {largest:g})."
        )
        return doubt(bool(is_picture and low < -high / 2 < 0), text, text.format)

    def _warn_if_thin(self) -> Bool:
        grid, axes = self.grid, halo.coupled_axes(self.grid)
        if not axes or self.symbol is not None:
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
        on_walls = (self.eps / unit) ** 2 / 2 * walls.mean_square_gradient_of_lifting(cells, dtype)
        volume, size = (
            math.prod(hi - lo for lo, hi in self.grid.bounds),
            self.bulk.curvature_scale(),
        )
        in_range = (size == 0) | (size * volume >= np.finfo(dtype).tiny)
        return nan_unless(in_range, self.grid.integrate(density + on_walls))

    def _bending(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The offset of u from the walls' steady state, and ε² A u."""
        cells, unit = in_cells(self.grid)
        offset = u - walls.lifting(cells, u.dtype)
        if (symbol := self.symbol) is not None:
            return offset, filter_modes(cells, offset, lambda _: self.eps**2 * symbol)
        return offset, laplacian(cells, offset) * -((self.eps / unit) ** 2)
