"""Pytrees as vectors. A stack is a pytree whose leaves have one more axis in front."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp

from jaxstrang._base import Number, PyTree, T
from jaxstrang._base.quirks import unfused


def total(terms: Iterable[T]) -> T:
    """The sum of one or more arrays, with no 0 added to start it."""
    return functools.reduce(operator.add, terms)


def all_of(conditions: Iterable[T]) -> T:
    """The conjunction of one or more conditions, entry by entry. They may be traced."""
    return functools.reduce(operator.and_, conditions)


def plus(x: T, y: T) -> T:
    return jax.tree.map(operator.add, x, y)


def minus(x: T, y: T) -> T:
    return jax.tree.map(operator.sub, x, y)


def scaled(factor: Number, x: T) -> T:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def mean_entry(x: jax.Array) -> jax.Array:
    """The mean of an array. XLA evaluates a long formula several times slower within a sum."""
    return jnp.mean(unfused(x))


def rms(x: PyTree) -> jax.Array:
    """The root mean square of all the entries."""
    leaves = jax.tree.leaves(x)
    return jnp.sqrt(
        sum(unfused(leaf**2).sum() for leaf in leaves) / sum(leaf.size for leaf in leaves)
    )


def max_norm(x: PyTree) -> jax.Array:
    """The largest magnitude of all the entries."""
    return jax.tree.reduce(jnp.maximum, jax.tree.map(lambda leaf: abs(leaf).max(), x))


def size_of(x: PyTree) -> jax.Array:
    """The maximum norm of x, for use as a scale; or 1 if that norm is nearly 0."""
    largest = max_norm(x)
    return jnp.where(largest > 4 * jnp.finfo(largest.dtype).tiny, largest, 1)


def dots(stack: PyTree, x: PyTree) -> jax.Array:
    """The scalar product of x with each vector of a stack."""

    def of_leaf(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        # As a matrix product it would have XLA copy the stack, if a loop writes to that.
        return (rows * leaf[None]).sum(tuple(range(1, rows.ndim)))

    return total(jax.tree.leaves(jax.tree.map(of_leaf, stack, x)))


def gram_matrix(first: PyTree, second: PyTree) -> jax.Array:
    """The scalar product of each vector of one stack with each of another."""
    return jax.lax.map(functools.partial(dots, first), second).T


def combined(weights: jax.Array, stack: T) -> T:
    """The linear combination Σ wᵢ xᵢ of the vectors of a stack."""
    return jax.tree.map(lambda x: total(weights[i] * x[i] for i in range(len(x))), stack)
