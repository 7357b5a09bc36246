"""A `jax.jit` whose cache of compiled programs is bounded."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp

from jaxstrang._base import PyTree, T

# A compiled gradient takes a thousand memory mappings, and Linux allows a process 65,530.
_PROGRAMS_KEPT = 32
# On a CPU, XLA shares even small loops between cores. Passing the data to and fro then takes
# longer than the loop.
_ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SMALL = 2**18  # Bytes.


def bounded_jit(
    function: Callable[..., T], static_argnums: Sequence[int] = (), *, loops: bool = False
) -> Callable[..., T]:
    """`jax.jit` that keeps only the programs for the most recently used signatures.

    A function that `loops` over small arrays runs on one core, unless it is part of a larger
    program, for which JAX takes no options from it.
    """

    @functools.lru_cache(maxsize=_PROGRAMS_KEPT)
    def compiled(signature: Hashable, on_one_core: bool) -> Callable[..., T]:
        # JAX keeps a program for as long as its function lives, so each gets a new one.
        wrapper = functools.wraps(function)(lambda *arguments: function(*arguments))
        del wrapper.__wrapped__
        options = _ON_ONE_CORE if on_one_core else None
        return jax.jit(wrapper, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        dynamic = [x for i, x in enumerate(arguments) if i not in static_argnums]
        leaves, tree = jax.tree.flatten(dynamic)
        types = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        signature = tree, *types, *(arguments[i] for i in static_argnums)
        return compiled(signature, loops and _is_small_and_eager(leaves))(*arguments)

    return call


def _is_small_and_eager(leaves: list[PyTree]) -> bool:
    # Within a jit, even an operation on constants gives a tracer.
    if any(isinstance(x, jax.core.Tracer) for x in (*leaves, jnp.logical_not(True))):
        return False
    return all(getattr(x, "nbytes", 0) <= _SMALL for x in leaves)
