"""Tools for custom derivative rules, and for controlling what a derivative sees."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxstrang._base import PyTree, T
from jaxstrang._base.checks import is_float
from jaxstrang._base.pytree import dtype_of
from jaxstrang._base.quirks import preserving_rules, run_time_nan


def nonzero_tangents(tangents: PyTree) -> dict[int, jax.Array]:
    """The tangent leaves that are not known to be zero, by position."""
    leaves = enumerate(jax.tree.leaves(tangents))
    present = ((i, t) for i, t in leaves if not isinstance(t, SymbolicZero))
    return {i: t for i, t in present if is_float(t) or jnp.iscomplexobj(t)}


def sparse_jvp(function: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    """`jax.jvp` that spends nothing on the symbolic zeros that a custom rule receives."""
    (leaves, tree), active = jax.tree.flatten(primals), nonzero_tangents(tangents)

    def of_active(values: dict[int, jax.Array]) -> T:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_active, ({i: leaves[i] for i in active},), (active,))


def pointwise_derivatives(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Give reverse mode to a pointwise function of a few arrays that has only forward mode.

    Its partial derivatives are pointwise functions too, so this holds at every order.
    """
    with_rule = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        active = nonzero_tangents(tangents)
        indices = list(active)  # The next rule outlives this trace, so it must hold no tracer.

        def value_and_partials(*args: jax.Array) -> jax.Array:
            def along(seed: jax.Array) -> tuple[jax.Array, jax.Array]:
                seeds = {i: jnp.full_like(args[i], seed[k]) for k, i in enumerate(indices)}
                return sparse_jvp(function, args, [seeds.get(i, False) for i in range(len(args))])

            seeds = jnp.eye(len(indices), dtype=args[0].dtype)
            value, partials = jax.vmap(along, out_axes=(None, 0))(seeds)
            return jnp.concatenate([value[None], partials])

        value, *partials = pointwise_derivatives(value_and_partials)(*primals)
        pairs = zip(partials, active.values(), strict=True)
        terms = (partial * jnp.broadcast_to(tangent, value.shape) for partial, tangent in pairs)
        return value, sum(terms, jnp.zeros_like(value))

    with_rule.defjvp(rule, symbolic_zeros=True)
    return lambda *args: preserving_rules(lambda: with_rule(*args), args)


def self_adjoint(operator: Callable[[T], T], u: T) -> T:
    """operator(u), with the operator itself as its transpose. It may close over no tangent.

    The transpose that JAX would derive from shifted slices is several times slower.
    """
    return lax.custom_linear_solve(lambda x: x, u, lambda _, x: operator(x), symmetric=True)


def nudge(value: jax.Array, onto: jax.Array) -> jax.Array:
    """A straight-through estimator: the value of `onto`, with the derivatives of `value`."""
    return lax.stop_gradient(onto) + (value - lax.stop_gradient(value))


def nan_unless(ok: ArrayLike, values: T, inputs: PyTree = ()) -> T:
    """`values` if `ok`, and otherwise NaN, with NaN derivatives of every order in `inputs`."""
    zeros = [_dependent_zero(x) for x in jax.tree.leaves(inputs) if is_float(x)]

    def masked(value: jax.Array) -> jax.Array:
        zero = jnp.zeros((), value.dtype)
        nan = jnp.where(ok, zero, run_time_nan(jnp.asarray(ok).astype(value.dtype)))
        return value / (1 + nan * sum((x.astype(value.dtype) for x in zeros), zero))

    return jax.tree.map(lambda leaf: masked(leaf) if is_float(leaf) else leaf, values)


@jax.custom_jvp
def _dependent_zero(value: jax.Array) -> jax.Array:
    """Zero, but dependent on every entry of `value` as far as derivatives can tell."""
    return jnp.zeros((), value.dtype)


_dependent_zero.defjvps(lambda tangent, *_: jnp.sum(tangent))


def derivative_tolerance(tol: PyTree) -> PyTree:
    """The relative error allowed in a derivative, where `tol` is that in a value."""
    return tol ** (2 / 3)


def without_derivatives(values: T, inputs: PyTree) -> T:
    """`values`, with NaN as their derivatives in `inputs`, where 0 would be wrong."""
    zero = sum(
        _dependent_zero(x).astype(dtype_of(values)) for x in jax.tree.leaves(inputs) if is_float(x)
    )
    return jax.tree.map(lambda x: lax.stop_gradient(x) + _undefined(zero), values)


@jax.custom_jvp
def _undefined(zero: jax.Array) -> jax.Array:
    return zero


_undefined.defjvps(lambda tangent, zero, _: tangent * run_time_nan(zero))
