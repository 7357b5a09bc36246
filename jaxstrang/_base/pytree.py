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

# Metadata for a field whose default is neither stored nor a leaf: a program can tell it apart.
ABSENT_AT_DEFAULT = {"absent": True}


def is_absent(field: dataclasses.Field[object], value: object) -> bool:
    is_like_default = type(value) is type(field.default)
    return "absent" in field.metadata and is_like_default and value == field.default


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(*static: str, **options: bool) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass with these `options`. Its fields, bar `static` ones, are children."""

    def register(cls: Any) -> type[T]:
        dataclasses.dataclass(cls, frozen=True, **options)
        fields = [f for f in dataclasses.fields(cls) if f.name not in static]
        children, optional = [f.name for f in fields], [f for f in fields if "absent" in f.metadata]

        def flatten(self: T) -> tuple[list[object], tuple[Any, ...]]:
            absent = tuple([f.name for f in optional if is_absent(f, getattr(self, f.name))])
            values = [getattr(self, name) for name in children if name not in absent]
            # The class is part of the key, or jit may confuse two with equal fields.
            return values, (cls, absent, *[getattr(self, name) for name in static])

        def with_keys(self: T) -> tuple[list[tuple[Hashable, object]], tuple[Any, ...]]:
            values, key = flatten(self)
            names = (jax.tree_util.GetAttrKey(name) for name in children if name not in key[1])
            return list(zip(names, values, strict=True)), key

        def unflatten(key: tuple[Any, ...], values: Iterable[object]) -> T:
            # No checks here: JAX rebuilds trees with placeholders and batches as leaves.
            self = object.__new__(cls)
            names = [*static, *(name for name in children if name not in key[1])]
            assign(self, **dict(zip(names, [*key[2:], *values], strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
        return cls

    return register


def assign(frozen: object, **fields: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def replaced(frozen: T, **fields: object) -> T:
    """A copy of a frozen dataclass with some fields replaced, made without its checks."""
    duplicate = copy.copy(frozen)
    assign(duplicate, **fields)
    return duplicate


def member(stacked: T, index: int | jax.Array) -> T:
    """The pytree at `index` among those that a vmap has stacked."""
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


def is_finite(fields: PyTree) -> jax.Array:
    """Whether every entry of every leaf is finite."""
    return everywhere(jax.tree.map(jnp.isfinite, fields))


def label_of(key: object) -> str | float:
    """The dict key, attribute name or index in one step of a path."""
    label = next(getattr(key, name) for name in ("key", "name", "idx") if hasattr(key, name))
    return label if isinstance(label, str | int | float) else str(label)


def brief(value: object) -> str:
    """A short text for a leaf: a number, an array's shape, or a function's name."""
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "<function>")
    if shape := getattr(value, "shape", ()):
        return f"<array {shape}>"
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return str(float(f"{float(value):.7g}"))
    return repr(value)
