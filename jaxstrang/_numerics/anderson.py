"""Anderson's acceleration of an iteration x ← x + correction(x), and derivatives of its root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number, PyTree
from jaxstrang._base.pytree import dtype_of, select
from jaxstrang._base.quirks import run_time_nan, shielded
from jaxstrang._base.vectors import combined, dots, minus, plus, rms, scaled, size_of
from jaxstrang._numerics.batching import batch_any
from jaxstrang._numerics.checkpoint import stacked, written

Correction = Callable[[PyTree], PyTree]

_MEMORY = 6
_RIDGE = 30
_LINEAR_PATIENCE = 400


class _History(NamedTuple):
    """The last few corrections f, their products with each other, and the plain iterates x + f."""

    corrections: PyTree
    gram: jax.Array
    iterates: PyTree

    def with_entry(self, slot: jax.Array, x: PyTree, f: PyTree) -> "_History":
        corrections = written(self.corrections, stacked(f, 1), slot)
        row, new = dots(corrections, f), jnp.arange(_MEMORY, dtype=slot.dtype) == slot
        gram = jnp.where(new[:, None], row[None], jnp.where(new[None], row[:, None], self.gram))
        return _History(corrections, gram, written(self.iterates, stacked(plus(x, f), 1), slot))

    def best_iterate(self, filled: jax.Array) -> PyTree:
        """The mixture of them whose correction would be least, were it linear."""
        info = jnp.finfo(self.gram.dtype)
        squares = jnp.diagonal(self.gram) + info.tiny / info.eps
        used = jnp.arange(_MEMORY, dtype=filled.dtype) < filled
        inverse_norms = jnp.where(used, lax.rsqrt(squares), 0)
        ridge = _RIDGE * info.eps * jnp.eye(_MEMORY, dtype=info.dtype)
        cosines = self.gram * inverse_norms[:, None] * inverse_norms[None] + ridge
        relative = inverse_norms / inverse_norms.max()
        weights = jnp.linalg.solve(cosines, relative) * relative
        return combined(weights / weights.sum(), self.iterates)


class _Progress(NamedTuple):
    rounds: jax.Array
    least: jax.Array  # The size of the correction when it last halved,
    idle: jax.Array  # so many iterations ago.
    settled: jax.Array


def anderson(
    correction: Correction, like: PyTree, goal: Callable[[jax.Array], Number], patience: int
) -> tuple[PyTree, jax.Array]:
    """A root, and the iterations that it took from x = 0. It has no derivatives.

    It is found when rms(correction) ≤ goal(rms(x)). It is NaN if the correction does not halve
    within `patience` iterations. Choose units in which its squares do not underflow.
    """
    dtype, entries = dtype_of(like), sum(leaf.size for leaf in jax.tree.leaves(like))

    def running(progress: _Progress) -> jax.Array:
        return ~progress.settled & (progress.idle < patience)

    def improve(carry: PyTree) -> PyTree:
        x, history, before = carry
        slot = before.rounds % _MEMORY
        history = history.with_entry(slot, x, correction(x))
        size = jnp.sqrt(history.gram[slot, slot] / entries)
        halved = size < before.least / 2
        idle = jnp.where(halved, 0, jnp.where(size < jnp.inf, before.idle + 1, patience))
        # Round-off may keep a goal just out of reach.
        settled = size <= goal(rms(x)) * jnp.where(idle > 10, 8, 1).astype(dtype)
        after = _Progress(before.rounds + 1, jnp.where(halved, size, before.least), idle, settled)
        # Masked by hand: under vmap, the loop would copy the whole history in each round.
        x, after = select(running(before), (history.best_iterate(after.rounds), after), (x, before))
        return x, history, after

    zero, gram = jax.tree.map(jnp.zeros_like, like), jnp.zeros((_MEMORY, _MEMORY), dtype)
    history = _History(stacked(zero, _MEMORY), gram, stacked(zero, _MEMORY))
    start = _Progress(jnp.int32(0), jnp.array(jnp.inf, dtype), jnp.int32(0), jnp.array(False))
    x, _, end = lax.while_loop(lambda c: batch_any(running(c[2])), improve, (zero, history, start))
    return scaled(jnp.where(end.settled, 1, run_time_nan(end.least)), x), end.rounds


def with_derivatives(correction: Correction, root: PyTree, tol: Number) -> PyTree:
    """`root`, with implicit derivatives in whatever `correction` closes over, to a relative `tol`.

    They solve a linear equation by the same iteration, and are NaN if that stalls.
    """
    round_off = 4 * float(jnp.finfo(dtype_of(root)).eps)

    def solve(linear: Correction, y: PyTree) -> PyTree:
        unit = size_of(y)
        y = scaled(1 / unit, y)
        miss = tol * rms(y)
        x, _ = anderson(
            lambda x: minus(linear(x), y), y, lambda x: miss + round_off * x, _LINEAR_PATIENCE
        )
        return scaled(unit, x)

    def invert(linear: Correction, y: PyTree) -> PyTree:
        return lax.custom_linear_solve(linear, y, solve, solve)

    root = lax.stop_gradient(root)
    return shielded(lambda: lax.custom_root(correction, root, lambda _, x: x, invert), root)
