"""Anderson acceleration of the iteration x ← x + correction(x), and derivatives of its root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number, PyTree
from jaxstrang._base.pytree import dtype_of, select
from jaxstrang._base.quirks import preserving_rules, run_time_nan
from jaxstrang._base.vectors import combined, dots, minus, plus, rms, scaled, size_of
from jaxstrang._numerics.batching import batch_any
from jaxstrang._numerics.checkpoint import stacked, written

Correction = Callable[[PyTree], PyTree]

_DEPTH = 6  # The number of past iterates that are mixed.
_REGULARISATION = 30  # Tikhonov's, of the normalised Gram matrix, in machine epsilons.
_PATIENCE = 400  # Of the linear solves for derivatives.
_OVERSHOOT = 4  # A correction that grows by this factor in one iteration shows too long a step.


class _History(NamedTuple):
    """The last few corrections fᵢ, their Gram matrix, and the plain iterates xᵢ + β fᵢ."""

    corrections: PyTree
    gram: jax.Array
    iterates: PyTree
    used: jax.Array  # Whether each slot holds an entry with the present damping β.

    def with_correction(self, slot: jax.Array, f: PyTree) -> "_History":
        corrections = written(self.corrections, stacked(f, 1), slot)
        row, new = dots(corrections, f), jnp.arange(_DEPTH, dtype=slot.dtype) == slot
        gram = jnp.where(new[:, None], row[None], jnp.where(new[None], row[:, None], self.gram))
        return self._replace(corrections=corrections, gram=gram)

    def with_iterate(self, slot: jax.Array, x: PyTree, *, alone: jax.Array) -> "_History":
        used = (self.used & ~alone) | (jnp.arange(_DEPTH, dtype=slot.dtype) == slot)
        return self._replace(iterates=written(self.iterates, stacked(x, 1), slot), used=used)

    def next_iterate(self) -> PyTree:
        """Σ wᵢ (xᵢ + β fᵢ), with the weights that minimise |Σ wᵢ fᵢ| subject to Σ wᵢ = 1."""
        info = jnp.finfo(self.gram.dtype)
        squares = jnp.diagonal(self.gram) + info.tiny / info.eps
        inverse_norms = jnp.where(self.used, lax.rsqrt(squares), 0)
        ridge = _REGULARISATION * info.eps * jnp.eye(_DEPTH, dtype=info.dtype)
        cosines = self.gram * inverse_norms[:, None] * inverse_norms[None] + ridge
        relative = inverse_norms / inverse_norms.max()
        weights = jnp.linalg.solve(cosines, relative) * relative
        return combined(weights / weights.sum(), self.iterates)


class _Progress(NamedTuple):
    steps: jax.Array
    norm: jax.Array  # Of the latest correction.
    best: jax.Array  # That norm when it last halved.
    stall: jax.Array  # The number of iterations since then.
    damping: jax.Array  # β
    done: jax.Array


def anderson(
    correction: Correction, like: PyTree, tolerance: Callable[[jax.Array], Number], patience: int
) -> tuple[PyTree, jax.Array]:
    """A root of `correction`, and the iterations that it took from x = 0. It has no derivatives.

    It is found when rms(correction) ≤ tolerance(rms(x)). It is NaN if the correction does not halve
    within `patience` iterations. Choose units in which its squares do not underflow.
    """
    dtype, entries = dtype_of(like), sum(leaf.size for leaf in jax.tree.leaves(like))

    def running(progress: _Progress) -> jax.Array:
        return ~progress.done & (progress.stall < patience)

    def improve(carry: PyTree) -> PyTree:
        x, history, before = carry
        slot = before.steps % _DEPTH
        history = history.with_correction(slot, f := correction(x))
        norm, wanted = jnp.sqrt(history.gram[slot, slot] / entries), tolerance(rms(x))
        halved = norm < before.best / 2
        stall = jnp.where(halved, 0, jnp.where(norm < jnp.inf, before.stall + 1, patience))
        # Round-off may keep the norm just above the tolerance.
        done = norm <= wanted * jnp.where(stall > 10, 8, 1).astype(dtype)
        # With a short history the mixing diverges if each plain step magnifies some error.
        overshot = norm > jnp.maximum(_OVERSHOOT * before.norm, 100 * wanted)
        damping = before.damping * jnp.where(overshot, before.norm / norm, 1)
        history = history.with_iterate(slot, plus(x, scaled(damping, f)), alone=overshot)
        best = jnp.where(halved, norm, before.best)
        after = _Progress(before.steps + 1, norm, best, stall, damping, done)
        # Masked by hand: under vmap, the loop would copy the whole history in each iteration.
        x, after = select(running(before), (history.next_iterate(), after), (x, before))
        return x, history, after

    zero, gram = jax.tree.map(jnp.zeros_like, like), jnp.zeros((_DEPTH, _DEPTH), dtype)
    history = _History(stacked(zero, _DEPTH), gram, stacked(zero, _DEPTH), jnp.zeros(_DEPTH, bool))
    none, infinite = jnp.int32(0), jnp.array(jnp.inf, dtype)
    start = _Progress(none, infinite, infinite, none, jnp.ones((), dtype), jnp.array(False))
    x, _, end = lax.while_loop(lambda c: batch_any(running(c[2])), improve, (zero, history, start))
    return scaled(jnp.where(end.done, 1, run_time_nan(end.best)), x), end.steps


def with_derivatives(correction: Correction, root: PyTree, tol: Number) -> PyTree:
    """`root`, with implicit derivatives in whatever `correction` closes over, to a relative `tol`.

    They solve a linear equation by the same iteration, and are NaN if that stalls.
    """
    round_off = 4 * float(jnp.finfo(dtype_of(root)).eps)

    def solve(linear: Correction, y: PyTree) -> PyTree:
        scale = size_of(y)
        y = scaled(1 / scale, y)
        atol = tol * rms(y)
        x, _ = anderson(lambda x: minus(linear(x), y), y, lambda n: atol + round_off * n, _PATIENCE)
        return scaled(scale, x)

    def invert(linear: Correction, y: PyTree) -> PyTree:
        return lax.custom_linear_solve(linear, y, solve, solve)

    root = lax.stop_gradient(root)
    return preserving_rules(lambda: lax.custom_root(correction, root, lambda _, x: x, invert), root)
