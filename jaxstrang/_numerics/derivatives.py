"""Tools that decide what a derivative sees."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxstrang._base import PyTree, T
from jaxstrang._base.checks import is_float
from jaxstrang._base.quirks import run_time_nan, shielded


def moving_leaves(tangents: PyTree) -> dict[int, jax.Array]:
    """The tangent leaves that are not known to be zero, by position."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: t for i, t in leaves if not isinstance(t, SymbolicZero) and is_float(t)}


def sparse_jvp(function: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    """`jax.jvp` that spends nothing on the symbolic zeros that a custom rule receives."""
    (leaves, tree), moving = jax.tree.flatten(primals), moving_leaves(tangents)

    def of_moving(values: dict[int, jax.Array]) -> T:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def pointwise_derivatives(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Give reverse mode to a pointwise function of a few arrays that has only forward mode.

    Its partial derivatives are pointwise functions too, so this holds at every order.
    """
    with_rule = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        moving = moving_leaves(tangents)
        places = list(moving)  # The next rule outlives this trace, so it must hold no tracer.

        def value_and_slopes(*args: jax.Array) -> jax.Array:
            def along(seed: jax.Array) -> tuple[jax.Array, jax.Array]:
                seeds = {i: jnp.full_like(args[i], seed[k]) for k, i in enumerate(places)}
                return sparse_jvp(function, args, [seeds.get(i, False) for i in range(len(args))])

            seeds = jnp.eye(len(places), dtype=args[0].dtype)
            value, slopes = jax.vmap(along, out_axes=(None, 0))(seeds)
            return jnp.concatenate([value[None], slopes])

        value, *slopes = pointwise_derivatives(value_and_slopes)(*primals)
        pairs = zip(slopes, moving.values(), strict=True)
        terms = (slope * jnp.broadcast_to(tangent, value.shape) for slope, tangent in pairs)
        return value, sum(terms, jnp.zeros_like(value))

    with_rule.defjvp(rule, symbolic_zeros=True)
    return lambda *args: shielded(lambda: with_rule(*args), args)


def nudge(value: jax.Array, onto: jax.Array) -> jax.Array:
    """Take the value of `onto`, a round-off away, and keep the derivatives of `value`."""
    return lax.stop_gradient(onto) + (value - lax.stop_gradient(value))


def nan_unless(ok: ArrayLike, values: T, inputs: PyTree = ()) -> T:
    """`values`, or NaN in each. Then their derivatives of every order in `inputs` are NaN too."""
    links = [_link(x) for x in jax.tree.leaves(inputs) if is_float(x)]

    def poisoned(value: jax.Array) -> jax.Array:
        zero = jnp.zeros((), value.dtype)
        poison = jnp.where(ok, zero, run_time_nan(jnp.asarray(ok).astype(value.dtype)))
        return value / (1 + poison * sum((link.astype(value.dtype) for link in links), zero))

    return jax.tree.map(lambda leaf: poisoned(leaf) if is_float(leaf) else leaf, values)


@jax.custom_jvp
def _link(value: jax.Array) -> jax.Array:
    """Zero, but dependent on every entry of `value` as far as derivatives can tell."""
    return jnp.zeros((), value.dtype)


_link.defjvps(lambda tangent, *_: tangent.sum())
