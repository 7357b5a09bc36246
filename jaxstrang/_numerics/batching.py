"""Branches that still skip work under vmap."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxstrang._base import T
from jaxstrang._base.pytree import select


@jax.custom_batching.custom_vmap
def batch_max(choice: jax.Array) -> jax.Array:
    """The maximum of a non-negative integer over every enclosing vmap.

    A `switch` on a batched index runs all its branches. On this maximum it runs only one.
    """
    return choice


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], choice: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(choice.max(axis=0, initial=0) if batched[0] else choice), False


def batch_any(condition: ArrayLike) -> jax.Array:
    """Whether a condition holds for any member of every enclosing vmap."""
    return batch_max(jnp.asarray(condition).astype(jnp.int32)) > 0


def when(condition: jax.Array, function: Callable[[], T], otherwise: T) -> T:
    """`function()` where the condition holds. It runs for a whole batch if it does for any member.

    JAX cannot transpose a `cond` that was batched after it was differentiated, as in a custom rule.
    """

    def selected() -> T:
        return select(_true_unless_batched(condition), function(), otherwise)

    return lax.cond(batch_any(condition), selected, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _true_unless_batched(condition: jax.Array) -> jax.Array:
    return jnp.array(True)


@_true_unless_batched.def_vmap
def _mask_rule(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return condition, batched[0]
