"""JAX's conjugate gradients, on vectors that may be split over an explicit mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jax.sharding import PartitionSpec as P

from jaxstrang._base import Number, T


def conjugate_gradients(
    operator: Callable[[T], T],
    b: T,
    atol: Number,
    most: int,
    precondition: Callable[[T], T] | None = None,
) -> T:
    """The x for which the norm of operator(x) − b is `atol`, or the last of `most` iterates."""
    if not any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(b)):
        return cg(operator, b, tol=0, atol=atol, maxiter=most, M=precondition)[0]

    # The library flattens its vectors, which such a mesh allows only if they are whole.
    def on_whole(function: Callable[[T], T]) -> Callable[[T], T]:
        return lambda x: jax.tree.map(_gathered, function(jax.tree.map(_scattered, x, b)))

    whole, inverse = jax.tree.map(_gathered, b), precondition and on_whole(precondition)
    x = conjugate_gradients(on_whole(operator), whole, atol, most, inverse)
    return jax.tree.map(_scattered, x, b)


def _gathered(x: jax.Array) -> jax.Array:
    """The blocks of an array, one after another in a vector that every device holds."""
    split = jax.typeof(x).sharding
    flat = jax.shard_map(jnp.ravel, in_specs=split.spec, out_specs=_in_a_row(split.spec))(x)
    return jax.sharding.reshard(flat, P())


def _scattered(vector: jax.Array, like: jax.Array) -> jax.Array:
    split = jax.typeof(like).sharding
    shape, row = split.shard_shape(like.shape), _in_a_row(split.spec)
    blocks = jax.shard_map(lambda x: x.reshape(shape), in_specs=row, out_specs=split.spec)
    return blocks(jax.sharding.reshard(vector, row))


def _in_a_row(spec: P) -> P:
    return P(tuple(jax.tree.leaves(tuple(spec))))
