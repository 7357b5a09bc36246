"""The heat flow exp(spread·Δ), where spread = M ε² t, by stencil or by transform."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxstrang._base.batching import batch_max
from jaxstrang._base.checkpoint import worth_keeping
from jaxstrang._flows import stencil
from jaxstrang._model import blocks, halo
from jaxstrang._model.grid import Grid
from jaxstrang._model.laplacian import laplacian, scale_modes
from jaxstrang._model.modes import eigenvalues, from_modes, to_modes

CHOICES = ("auto", "fft", "stencil")
_FFT_IS_THREADED = jax.__version_info__ >= (0, 11, 1)


def check_choice(choice: str, grid: Grid) -> None:
    """Refuse a stencil where there is none."""
    if choice == "stencil" and grid.laplacian == "spectral":
        raise ValueError(
            'diffusion="stencil" needs laplacian="finite_difference": the spectral Laplacian has '
            'no short kernel. Use diffusion="auto".'
        )


@functools.partial(jax.jit, static_argnames="choice")
def diffuse(
    grid: Grid, u: jax.Array, spread: jax.Array, choice: str, weights: jax.Array | None = None
) -> jax.Array:
    """exp(spread·Δ) u. The way to compute it is picked at run time, once for a whole batch.

    A loop can pass the `stencil_weights`, which cost as much as the rest on a small grid.
    """
    frozen = lax.stop_gradient(spread)
    weights = stencil_weights(grid, frozen, choice) if weights is None else weights
    smoothed = _self_adjoint(lambda u: _by_cheapest_way(grid, u, frozen, choice, weights), u)
    return _infinitesimal_flow(grid, spread - frozen, worth_keeping(smoothed))


def stencil_weights(grid: Grid, spread: jax.Array, choice: str) -> jax.Array:
    """The widest kernel that `diffuse` may use, with one row per coupled axis."""
    widest = max(_widths(grid, spread.dtype, choice), default=1)
    return stencil.kernel(_ratios(grid, lax.stop_gradient(spread)), widest)


def _by_cheapest_way(
    grid: Grid, u: jax.Array, spread: jax.Array, choice: str, weights: jax.Array
) -> jax.Array:
    widths = _widths(grid, u.dtype, choice)
    if not widths:
        return _by_transform(grid, u, spread)
    branch = _narrowest(grid, spread, widths)
    convolve = functools.partial(stencil.convolve, grid, widths)
    return lax.cond(
        branch < len(widths),
        lambda: blocks.blockwise(grid.sharding, convolve, u, weights, branch),
        lambda: _by_transform(grid, u, spread),
    )


def prefers_stencil(grid: Grid, spread: jax.Array, choice: str) -> bool | jax.Array:
    """Whether `diffuse` would take the stencil. A plain False if it never would."""
    widths = _widths(grid, spread.dtype, choice)
    return bool(widths) and _narrowest(grid, lax.stop_gradient(spread), widths) < len(widths)


def diffuse_modes(grid: Grid, modes: jax.Array, spread: jax.Array) -> jax.Array:
    """The heat flow in the eigenbasis."""
    decays: Any = (jnp.exp(spread * values) for values in eigenvalues(grid, spread.dtype))
    return scale_modes(functools.reduce(jnp.multiply, decays), modes)


def _by_transform(grid: Grid, u: jax.Array, spread: jax.Array) -> jax.Array:
    return from_modes(grid, diffuse_modes(grid, to_modes(grid, u), spread))


def _ratios(grid: Grid, spread: jax.Array) -> jax.Array:
    per_area = [grid.spacing[axis] ** -2 for axis in halo.coupled_axes(grid)]
    return spread * np.array(per_area, spread.dtype)


def _narrowest(grid: Grid, spread: jax.Array, widths: list[int]) -> jax.Array:
    """The index of the narrowest exact stencil, or one past the last."""
    limits = np.array([stencil.largest_ratio(w, spread.dtype) for w in widths], spread.dtype)
    # NaN exceeds no limit, so a failed member does not decide for the others.
    return batch_max(jnp.sum(_ratios(grid, spread).max() > limits, dtype=jnp.int32))


def _widths(grid: Grid, dtype: np.dtype, choice: str) -> list[int]:
    """The stencil widths that are worth compiling."""
    if choice == "fft" or grid.laplacian == "spectral" or not halo.coupled_axes(grid):
        return []
    longest = max(grid.shape)
    if choice == "stencil":
        return [width for width in stencil.WIDTHS[dtype.name] if width <= max(longest, 16)]
    widths = [width for width in stencil.WIDTHS[dtype.name] if width <= longest]
    useful = [width for width in widths if _beats_transform(grid, dtype, width)]
    return useful if len(useful) > 1 else []


def _beats_transform(grid: Grid, dtype: np.dtype, width: int) -> bool:
    """Costs per node, as the bytes of taps that take as long. See benchmarks/choice.py."""
    axes = halo.coupled_axes(grid)
    taps = sum(width * (1 + 5 / grid.shape[axis]) for axis in axes)  # With the halo's share.
    size = math.prod(grid.shape)
    transform = 450 if size < 2**18 else 600  # The second has left the cache.
    if any(grid.boundary[axis] != "periodic" or _is_awkward(grid.shape[axis]) for axis in axes):
        transform *= 2
    elif _FFT_IS_THREADED and len(axes) > 1 and size >= 2**14 and width > 16:
        return False
    return taps * dtype.itemsize <= transform


def _is_awkward(size: int) -> bool:
    """Whether a size has a prime factor above 13, which slows the FFT."""
    return pow(2 * 3 * 5 * 7 * 11 * 13, size.bit_length(), size) != 0


def _self_adjoint(operator: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
    """operator(u), with the operator itself as its transpose. It must hold nothing that moves.

    The transpose that JAX would derive from shifted slices is several times slower.
    """
    return lax.custom_linear_solve(lambda x: x, u, lambda _, x: operator(x), symmetric=True)


def _infinitesimal_flow(grid: Grid, zero: jax.Array, u: jax.Array) -> jax.Array:
    """exp(zero·Δ) u, which costs nothing and carries the derivatives in `zero`, of every order.

    It is written as a linear solve because JAX keeps the rule of a solve under transposition.
    It would drop that of a bare `custom_jvp`, and give a wrong Hessian.
    """
    backwards = functools.partial(_backward_flow, grid, zero)
    return lax.custom_linear_solve(backwards, u, lambda _, x: x, symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _backward_flow(grid: Grid, zero: jax.Array, u: jax.Array) -> jax.Array:
    return u


@functools.partial(_backward_flow.defjvp, symbolic_zeros=True)
def _backward_flow_jvp(grid: Grid, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (zero, u), (d_zero, d_u) = primals, tangents
    result = _infinitesimal_flow(grid, -zero, u)
    terms = []
    if not isinstance(d_zero, SymbolicZero):
        terms.append(-d_zero * laplacian(grid, result))
    if not isinstance(d_u, SymbolicZero):
        terms.append(_infinitesimal_flow(grid, -zero, d_u))
    return result, sum(terms[1:], terms[0])
