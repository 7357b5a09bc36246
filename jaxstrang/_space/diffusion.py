"""The heat flow exp(DtΔ), by stencil or by transform; on a sample, by a series."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxstrang._base import Array, Bool, Number, PyTree
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._base.quirks import FFT_IS_THREADED
from jaxstrang._base.vectors import total
from jaxstrang._numerics.batching import batch_max
from jaxstrang._numerics.checkpoint import saved_for_reverse
from jaxstrang._numerics.derivatives import self_adjoint
from jaxstrang._space import blocks, halo, stencil, walls
from jaxstrang._space.grid import Grid, for_each_field, has_constant_cells, is_plain_box, weighted
from jaxstrang._space.laplacian import laplacian, symmetric
from jaxstrang._space.modes import ModeFlow, Modes, eigenvalues, from_modes, scale_modes, to_modes
from jaxstrang._space.polynomials import integrated_flow

CHOICES = ("auto", "fft", "stencil")


def check_choice(choice: str, grid: Grid) -> None:
    """Refuse a way to diffuse that the grid lacks."""
    if choice != "auto" and not is_plain_box(grid):
        raise ValueError(f'With a domain or symmetry, diffusion must be "auto", got {choice!r}.')
    if choice == "stencil" and grid.laplacian == "spectral":
        raise ValueError(
            'diffusion="stencil" needs laplacian="finite_difference": the spectral Laplacian has '
            'no short kernel. Use diffusion="auto".'
        )


class Diffusion:
    """The linear operator D Δ, on a grid in cell units. It acts on u − `lifting`."""

    def __init__(self, grid: Grid, diffusivity: Number, lifting: Number = 0) -> None:
        self.grid, self.diffusivity, self.lifting = grid, jnp.asarray(diffusivity), lifting

    def eigenvalues(self) -> Modes:
        """The eigenvalue −Dk² on each of the grid's modes."""
        return self.diffusivity * total(eigenvalues(self.grid, self.diffusivity.dtype))

    def flow(self, dt: jax.Array, choice: str) -> "HeatFlow | SeriesFlow | ModeFlow":
        """The flow over dt. It stores its stencil's weights, which are costly on a small grid."""
        if self.grid.domain is not None:
            return SeriesFlow(self.grid, self.diffusivity * dt)
        if self.grid.symmetry:
            return ModeFlow(self.grid, jnp.exp(dt * self.eigenvalues()))
        time, widths = self.diffusivity * dt, tuple(_widths(self.grid, dt.dtype, choice))
        weights = stencil.kernel(_mesh_ratios(self.grid, time), widths[-1]) if widths else None
        return HeatFlow(self.grid, time, widths, weights)


@pytree("widths")
class HeatFlow:
    """The flow exp(DtΔ). Each call picks the stencil or the transform, once for a whole batch."""

    grid: Grid
    diffusion_time: jax.Array  # Dt.
    widths: tuple[int, ...] = ()
    weights: Array | None = None  # The widest kernel, with one row per coupled axis.

    @bounded_jit
    def __call__(self, u: jax.Array) -> jax.Array:
        frozen = replaced(self, diffusion_time=lax.stop_gradient(self.diffusion_time))

        def of_field(u: jax.Array) -> jax.Array:
            smoothed = saved_for_reverse(self_adjoint(frozen._apply, u))
            zero = self.diffusion_time - frozen.diffusion_time
            return _infinitesimal_flow(self.grid, zero, smoothed)

        return for_each_field(of_field, self.grid, u)

    def on_modes(self, modes: Modes) -> Modes:
        """The flow in the eigenbasis: each mode times exp(−Dt k²)."""
        spectra = eigenvalues(self.grid, self.diffusion_time.dtype)
        decays = [jnp.exp(self.diffusion_time * values) for values in spectra]
        return scale_modes(functools.reduce(operator.mul, decays), modes)

    def stays_at_nodes(self) -> Bool:
        """Whether the stencil of one of the `widths` is exact to round-off."""
        return bool(self.widths) and self._narrowest() < len(self.widths)

    def _apply(self, u: jax.Array) -> jax.Array:
        def by_transform() -> jax.Array:
            return from_modes(self.grid, self.on_modes(to_modes(self.grid, u)))

        if not self.widths:
            return by_transform()
        branch = self._narrowest()
        convolve = functools.partial(stencil.convolve, self.grid, self.widths)
        return lax.cond(
            branch < len(self.widths),
            lambda: blocks.blockwise(self.grid.sharding, convolve, u, self.weights, branch),
            by_transform,
        )

    def _narrowest(self) -> jax.Array:
        """The index of the narrowest exact stencil, or one past the last."""
        dtype = self.diffusion_time.dtype
        limits = np.array([stencil.largest_ratio(width, dtype) for width in self.widths], dtype)
        ratio = _mesh_ratios(self.grid, self.diffusion_time).max()
        # NaN exceeds no limit, so a failed member does not decide for the others.
        return batch_max(jnp.sum(ratio > limits, dtype=jnp.int32))


@pytree()
class SeriesFlow:
    """The flow exp(DtΔ) on a sample, as u + Dt φ₁(DtΔ) Δu. That form keeps a constant exactly."""

    grid: Grid
    diffusion_time: jax.Array

    @bounded_jit
    def __call__(self, u: jax.Array) -> jax.Array:
        grid, time = self.grid, self.diffusion_time

        def change(time: jax.Array, u: jax.Array) -> jax.Array:
            return integrated_flow(grid, 1, time, laplacian(grid, u) + walls.source(grid, u.dtype))

        def of_field(u: jax.Array) -> jax.Array:
            if walls.has_values(grid) or not has_constant_cells(grid):
                return u + change(time, u)
            # Derivatives need not pass through the series, which is several times faster.
            frozen = lax.stop_gradient(time)
            u = saved_for_reverse(u + symmetric(grid, functools.partial(change, frozen), u))
            v = weighted(grid, u, 0.5)
            return u + weighted(grid, _infinitesimal_flow(grid, time - frozen, v) - v, -0.5)

        return for_each_field(of_field, grid, u)

    def stays_at_nodes(self) -> bool:
        return True


def _mesh_ratios(grid: Grid, diffusion_time: jax.Array) -> jax.Array:
    """r = Dt/h² along each coupled axis."""
    inverse_squares = [grid.spacing[axis] ** -2 for axis in halo.coupled_axes(grid)]
    return lax.stop_gradient(diffusion_time) * np.array(inverse_squares, diffusion_time.dtype)


def _widths(grid: Grid, dtype: np.dtype, choice: str) -> list[int]:
    """The stencil widths that are worth compiling."""
    if choice == "fft" or grid.laplacian == "spectral" or not halo.coupled_axes(grid):
        return []
    longest = max(grid.shape)
    if choice == "stencil":
        return [width for width in stencil.WIDTHS[dtype.name] if width <= max(longest, 16)]
    if jax.default_backend() != "cpu":  # The costs below were measured only there.
        return []
    widths = [width for width in stencil.WIDTHS[dtype.name] if width <= longest]
    useful = [width for width in widths if _beats_transform(grid, dtype, width)]
    return useful if len(useful) > 1 else []


def _beats_transform(grid: Grid, dtype: np.dtype, width: int) -> bool:
    """Whether this stencil is faster than the transform, as benchmarks/choice.py measured."""
    axes = halo.coupled_axes(grid)
    taps = sum(width * (1 + 5 / grid.shape[axis]) for axis in axes)  # The halo's included.
    size = math.prod(grid.shape)
    transform = 450 if size < 2**18 else 600  # Per node, in bytes of taps; more out of cache.
    if any(i not in walls.periodic_axes(grid) or _has_large_factor(grid.shape[i]) for i in axes):
        transform *= 2
    elif FFT_IS_THREADED and len(axes) > 1 and size >= 2**14 and width > 16:
        return False
    return taps * dtype.itemsize <= transform


def _has_large_factor(size: int) -> bool:
    """Whether a size has a prime factor above 13, which slows the FFT."""
    return pow(2 * 3 * 5 * 7 * 11 * 13, size.bit_length(), size) != 0


def _infinitesimal_flow(grid: Grid, zero: jax.Array, u: jax.Array) -> jax.Array:
    """exp(zero·Δ) u, which costs nothing and carries the derivatives in `zero`, of every order.

    On a sample u is a field times √V, for which Δ is symmetric.
    It is written as a linear solve because JAX keeps the rule of a solve under transposition.
    It would drop that of a bare `custom_jvp`, and give a wrong Hessian.
    """
    backwards = functools.partial(_backward_flow, grid, zero)
    return lax.custom_linear_solve(backwards, u, lambda _, x: x, symmetric=True)


@jax.custom_jvp
def _backward_flow(grid: Grid, zero: jax.Array, u: jax.Array) -> jax.Array:
    return u


@functools.partial(_backward_flow.defjvp, symbolic_zeros=True)
def _backward_flow_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (grid, zero, u), (_, d_zero, d_u) = primals, tangents
    result = _infinitesimal_flow(grid, -zero, u)
    terms = []
    if not isinstance(d_zero, SymbolicZero):
        terms.append(-d_zero * weighted(grid, laplacian(grid, weighted(grid, result, -0.5)), 0.5))
    if not isinstance(d_u, SymbolicZero):
        terms.append(_infinitesimal_flow(grid, -zero, d_u))
    return result, total(terms)
