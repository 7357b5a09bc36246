"""Loops that reverse mode can differentiate in little memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxstrang._base import Array, PyTree, T
from jaxstrang._base.checks import is_float
from jaxstrang._base.quirks import for_custom_rule
from jaxstrang._numerics.batching import batch_any
from jaxstrang._numerics.derivatives import sparse_jvp

_Block = Callable[[PyTree], tuple[PyTree, list[PyTree]]]
Loop = Callable[[Callable[[PyTree], jax.Array], Callable[[PyTree], PyTree], PyTree], PyTree]

# Each level of nesting stores this many carries at most, and costs one more forward pass.
_MAX_CHECKPOINTS = 128
_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # Needless within a loop.


def saved_for_reverse(value: jax.Array) -> jax.Array:
    """Mark what reverse mode should store of a step. All else is recomputed from that."""
    return checkpoint_name(value, "kept")


def recomputed_in_reverse(step: Callable[[T], T]) -> Callable[[T], T]:
    """`step`, of which reverse mode stores only inputs and what is `saved_for_reverse`."""
    return _checkpoint(step, policy=jax.checkpoint_policies.save_only_these_names("kept"))


def repeat(body: Callable[[T], T], length: int) -> Callable[[T], T]:
    """`body`, applied `length` times."""
    return lambda carry: lax.scan(lambda c, _: (body(c), None), carry, length=length)[0]


class Stream(NamedTuple):
    """An output of a loop: `length` rows like `blank`, filled in order. A row not due is zero."""

    blank: PyTree
    length: int
    next_row: Callable[[PyTree], jax.Array]  # The index of the row to fill next, from the carry.


def stacked(row: T, count: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), row)


def written(buffer: T, rows: T, first: Array) -> T:
    return jax.tree.map(lambda b, x: lax.dynamic_update_slice_in_dim(b, x, first, 0), buffer, rows)


def _accumulated(buffer: T, rows: T, first: jax.Array) -> T:
    """The buffer with `rows` added. A sum's transpose only reads; a write's copies the buffer."""

    def add(whole: jax.Array, part: jax.Array) -> jax.Array:
        if not is_float(whole) and not jnp.iscomplexobj(whole):
            return written(whole, part, first)
        axes = lax.ScatterDimensionNumbers(tuple(range(whole.ndim)), (), (0,))
        return lax.scatter_add(whole, first[None], part, axes, mode="promise_in_bounds")

    return jax.tree.map(add, buffer, rows)


def checkpointed_while(
    unfinished: Callable[[T], jax.Array],
    body: Callable[[T], tuple[T, list[PyTree]]],
    carry: T,
    max_steps: int,
    streams: Sequence[Stream] = (),
    callback: Callable[[T], T] = lambda carry: carry,
) -> tuple[T, list[PyTree]]:
    """A while loop with recursive checkpointing. `body` also gives a row of each stream.

    In a batch it goes on until every member is done, so `body` must leave a finished carry alone.
    `callback` sees the carry now and then, outside any checkpoint, so it is never replayed.
    """
    # As many checkpoints as there are rows in the first stream take memory only in proportion.
    widest = max([_MAX_CHECKPOINTS, *(2 * stream.length for stream in streams[:1])])
    depth = max(math.ceil(math.log(max_steps, widest)), 1)
    width = math.ceil(max_steps ** (1 / depth))

    def blanks(size: int, padding: int = 0) -> list[PyTree]:
        return [stacked(s.blank, min(size, s.length) + min(padding, s.length)) for s in streams]

    # A block returns only the rows that it can fill. Whole streams in the carry would be copied
    # by every branch, at a cost that grows as the square of their length.
    def repeated(block: _Block, size: int, times: int, callback: Callable[[T], T]) -> _Block:
        @_checkpoint
        def block_if_unfinished(c: T) -> PyTree:
            return lax.cond(batch_any(unfinished(c)), block, lambda c: (c, blanks(size)), c)

        def run(first: T) -> tuple[T, list[PyTree]]:
            def once(both: tuple[T, list[PyTree]]) -> tuple[T, list[PyTree]]:
                rows = [s.next_row(both[0]) - s.next_row(first) for s in streams]
                carry, windows = block_if_unfinished(both[0])
                return callback(carry), list(map(_accumulated, both[1], windows, rows))

            last, buffers = repeat(once, times)((first, blanks(size * times, size)))
            return last, jax.tree.map(lambda x, y: x[: len(y)], buffers, blanks(size * times))

        return run

    def block(carry: T) -> tuple[T, list[PyTree]]:
        carry, rows = body(carry)
        return carry, stacked(rows, 1)

    nested: _Block = block
    for level in range(depth - 1):
        nested = repeated(nested, width**level, width, lambda carry: carry)
    size = width ** (depth - 1)
    return repeated(nested, size, -(-max_steps // size), callback)(carry)


def with_loop(function: Callable[..., T], max_steps: int, *arguments: PyTree) -> T:
    """`function(loop, *arguments)`, whose while loop is checkpointed only under differentiation.

    The function may close over no array. The loop's body must leave a finished carry alone.
    """
    return _with_loop(function, max_steps, *for_custom_rule(arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_loop(function: Callable[..., T], max_steps: int, *arguments: PyTree) -> T:
    def loop(unfinished: PyTree, body: PyTree, carry: PyTree) -> PyTree:
        return lax.while_loop(lambda c: batch_any(unfinished(c)), body, carry)

    return function(loop, *arguments)


@functools.partial(_with_loop.defjvp, symbolic_zeros=True)
def _with_loop_jvp(function: PyTree, max_steps: int, primals: PyTree, tangents: PyTree) -> PyTree:
    def loop(unfinished: PyTree, body: PyTree, carry: PyTree) -> PyTree:
        return checkpointed_while(unfinished, lambda c: (body(c), []), carry, max_steps)[0]

    return sparse_jvp(functools.partial(function, loop), primals, tangents)
