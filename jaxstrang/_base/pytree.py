"""Frozen dataclasses as pytrees."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import PyTree, T


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(*static: str, **options: bool) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass with these `options`. Its fields, bar `static` ones, are children."""

    def register(cls: Any) -> type[T]:
        dataclasses.dataclass(cls, frozen=True, **options)
        children = [f.name for f in dataclasses.fields(cls) if f.name not in static]

        def flatten(self: T) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
            keyed = ((jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in children)
            # The class is part of the key, or jit may confuse two with equal fields.
            return list(keyed), (cls, *(getattr(self, name) for name in static))

        def unflatten(key: tuple[Hashable, ...], values: Iterable[object]) -> T:
            # No checks here: JAX rebuilds trees with placeholders and batches as leaves.
            self = object.__new__(cls)
            assign(self, **dict(zip([*static, *children], [*key[1:], *values], strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def assign(frozen: object, **fields: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def replaced(frozen: T, **fields: object) -> T:
    """A copy with other fields, made without its checks."""
    duplicate = copy.copy(frozen)
    assign(duplicate, **fields)
    return duplicate


def member(stacked: T, index: int | jax.Array) -> T:
    """One of the pytrees that a vmap has stacked."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """`jnp.where` on every pair of leaves."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


def dtype_of(fields: PyTree) -> np.dtype:
    """The type that all the leaves share."""
    return jax.tree.leaves(fields)[0].dtype


def everywhere(conditions: PyTree) -> jax.Array:
    """Whether every entry of every leaf is true."""
    return jax.tree.reduce(jnp.logical_and, jax.tree.map(jnp.all, conditions))


def brief(value: object) -> str:
    """A leaf as a summary shows it: a number, an array's shape, or a function's name."""
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "<function>")
    if shape := getattr(value, "shape", ()):
        return f"<array {shape}>"
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return str(float(f"{float(value):.7g}"))
    return repr(value)
