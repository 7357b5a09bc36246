"""Loops that reverse mode can differentiate in little memory."""

import functools
import math
from collections.abc import Callable

import jax
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxstrang._base import T
from jaxstrang._base.batching import batch_any

# Each level of nesting stores this many carries at most, and costs one more forward pass.
_WIDEST_LEVEL = 128
_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # Needless within a loop.


def _identity(carry: T) -> T:
    return carry


def saved_for_reverse(value: jax.Array) -> jax.Array:
    """Mark what reverse mode should store of a step. All else is recomputed from that."""
    return checkpoint_name(value, "kept")


def recomputed_in_reverse(step: Callable[[T], T]) -> Callable[[T], T]:
    """`step`, of which reverse mode stores only inputs and what is `saved_for_reverse`."""
    return _checkpoint(step, policy=jax.checkpoint_policies.save_only_these_names("kept"))


def repeat(body: Callable[[T], T], length: int) -> Callable[[T], T]:
    """`body`, applied `length` times."""
    return lambda carry: lax.scan(lambda c, _: (body(c), None), carry, length=length)[0]


def checkpointed_while(
    unfinished: Callable[[T], jax.Array],
    body: Callable[[T], T],
    carry: T,
    *,
    most: int,
    watch: Callable[[T], T] = _identity,
) -> T:
    """Apply `body` while `unfinished`, at least `most` times if need be.

    In a batch it goes on until every member is done, so `body` must leave a finished carry alone.
    `watch` sees the carry now and then, outside any checkpoint, so it is never replayed.
    """
    depth = max(math.ceil(math.log(most, _WIDEST_LEVEL)), 1)
    width = math.ceil(most ** (1 / depth))

    def skippable(block: Callable[[T], T]) -> Callable[[T], T]:
        return _checkpoint(lambda c: lax.cond(batch_any(unfinished(c)), block, _identity, c))

    for _ in range(depth - 1):
        body = repeat(skippable(body), width)
    block = skippable(body)
    return repeat(lambda c: watch(block(c)), -(-most // width ** (depth - 1)))(carry)
