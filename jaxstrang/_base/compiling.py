"""A `jax.jit` whose cache of compiled programs is bounded."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax

from jaxstrang._base import PyTree, T

# A compiled gradient takes a thousand memory mappings, and Linux allows a process 65,530.
_PROGRAMS_KEPT = 32


def bounded_jit(function: Callable[..., T], static_argnums: Sequence[int] = ()) -> Callable[..., T]:
    """`jax.jit` that keeps only the programs for the most recently used signatures."""

    @functools.lru_cache(maxsize=_PROGRAMS_KEPT)
    def compiled(signature: Hashable) -> Callable[..., T]:
        # JAX keeps a program for as long as its function lives, so each gets a new one.
        wrapper = functools.wraps(function)(lambda *arguments: function(*arguments))
        del wrapper.__wrapped__
        return jax.jit(wrapper, static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        dynamic = [x for i, x in enumerate(arguments) if i not in static_argnums]
        leaves, tree = jax.tree.flatten(dynamic)
        types = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        return compiled((tree, *types, *(arguments[i] for i in static_argnums)))(*arguments)

    return call
