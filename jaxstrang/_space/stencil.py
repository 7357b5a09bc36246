"""Diffusion as a short convolution.

For the second difference, exp(DtΔ) is a product of one convolution per axis. Its weights are
e^(−2r) I_k(2r), with the mesh ratio r = Dt/h². They soon fall below round-off when r is small.
"""

import functools
import math

import jax
import numpy as np
from jax import lax

from jaxstrang._base import Array
from jaxstrang._space import halo
from jaxstrang._space.grid import Grid

# Taps on each side. Every width is compiled, so there are few; a switch needs at least two.
WIDTHS = {"float32": (4, 8, 16, 32), "float64": (6, 9, 16, 32)}
_UNIT = 16  # r is raised to its powers in this unit, or they would overflow float32.


def kernel(ratios: Array, width: int) -> Array:
    """For each r, the weights at distances 0 to `width`. They are positive and sum to one."""
    series = _series(width).astype(ratios.dtype)
    orders = np.arange(series.shape[1], dtype=ratios.dtype)
    sums = ((ratios / _UNIT)[:, None, None] ** orders[None, None] * series[None]).sum(axis=-1)
    return sums[:, :-1] / sums[:, -1:]


@functools.cache
def _series(width: int) -> np.ndarray:
    """I_k(2r) = Σ r^(2m + k) / (m! (m + k)!), by rows. The last row sums all the weights."""
    count = 5 * width // 2
    series = np.zeros((width + 2, count))
    for k in range(width + 1):
        for m in range((count - k + 1) // 2):
            series[k, 2 * m + k] = _UNIT ** (2 * m + k) / math.factorial(m) / math.factorial(m + k)
    series[-1] = 2 * series.sum(axis=0) - series[0]
    return series


@functools.cache
def largest_ratio(width: int, dtype: np.dtype) -> float:
    """The largest r for which the weights beyond `width` are lost in round-off."""
    low, high = 0.0, float(width)
    for _ in range(30):
        middle = (low + high) / 2
        dropped = 2 * kernel(np.array([middle]), width + 12)[0, width + 1 :].sum()
        low, high = (middle, high) if dropped <= np.finfo(dtype).eps / 2 else (low, middle)
    return low


def convolve(
    grid: Grid, widths: tuple[int, ...], u: jax.Array, weights: jax.Array, choice: jax.Array
) -> jax.Array:
    """Diffuse a block by a row of `weights` per coupled axis, with `widths[choice]` taps a side."""
    widest, shape = widths[-1], u.shape

    def one_pass(row: int, axis: int, width: int, weights: jax.Array, x: jax.Array) -> jax.Array:
        def neighbour(offset: int) -> jax.Array:
            start = [(widest + offset) * (other == axis) for other in range(len(shape))]
            return lax.slice(x, start, [i + n for i, n in zip(start, shape, strict=True)])

        def term(k: int) -> jax.Array:
            values = lax.add(neighbour(k), neighbour(-k)) if k else neighbour(0)
            return lax.mul(lax.slice(weights, (row, k), (row + 1, k + 1)).reshape(()), values)

        # Smallest terms first, for the least round-off.
        return functools.reduce(lax.add, map(term, range(width, -1, -1)))

    for row, axis in enumerate(halo.coupled_axes(grid)):
        # A switch per pass also keeps XLA from fusing one pass into every tap of the next, which
        # is several times slower. An optimization barrier does not.
        passes = [functools.partial(one_pass, row, axis, width) for width in widths]
        u = lax.switch(choice, passes, weights, _padded(halo.extend(grid, u, axis, widest), axis))
    return u


def _padded(block: jax.Array, axis: int) -> jax.Array:
    """The block, padded on its later axes. Taps 2ⁿ apart would compete for a cache line."""
    padding = [(0, 0, 0)] * (axis + 1) + [(0, 1, 0), (0, 8, 0)][axis + 3 - block.ndim :]
    return lax.pad(block, np.zeros((), block.dtype), padding)
