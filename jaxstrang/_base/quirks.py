"""Every workaround for a release of JAX or XLA. Try each new release without them."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import PyTree, T
from jaxstrang._base.compiling import bounded_jit

FFT_IS_THREADED = jax.__version_info__ >= (0, 11, 1)


def preserving_rules(function: Callable[[], T], inputs: PyTree) -> T:
    """Call a function of `inputs` so that its custom derivative rules survive a `scan`.

    JAX 0.10 inlines a `custom_jvp` when it differentiates a scan, and second derivatives then
    come out wrong. It leaves alone a branch whose condition seems to depend on the loop.
    """
    always, _ = lax.optimization_barrier((jnp.array(True), lax.stop_gradient(inputs)))
    function = jax.jit(function)  # Traced once for both branches.
    return lax.cond(always, function, lambda: jax.tree.map(jnp.zeros_like, function()))


def for_custom_rule(tree: T) -> T:
    """The tree with its tracers copied: JAX 0.10 cannot pass vmapped NumPy to a `custom_jvp`."""
    return jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, jax.core.Tracer) else x, tree)


def within_mesh(mesh: jax.sharding.AbstractMesh) -> contextlib.AbstractContextManager[None]:
    """A context with this mesh. In none, JAX 0.12 makes `zeros_like` of a field unsharded."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def scan_layout(params: dict[str, PyTree]) -> tuple[int, int]:
    """The numbers of a scan's constants and carries. JAX 0.12 records them in a new way."""
    if "ft_in" in params:
        return len(params["ft_in"].unpack()[0]), len(params["ft_in"].unpack()[1])
    return params["num_consts"], params["num_carry"]


def run_time_nan(like: jax.Array) -> jax.Array:
    """A NaN that is not a compile-time constant. XLA folds float32 exp(NaN) to a number."""
    return (like - like) / (like - like)


@bounded_jit
def max_abs(u: jax.Array) -> jax.Array:
    """max |u|, or NaN if any entry is. A vectorised or sharded maximum may drop NaN."""
    return jnp.where(jnp.isnan(u).any(), jnp.nan, jnp.abs(u).max())


def unfused(integrand: jax.Array) -> jax.Array:
    """The integrand unchanged, in a form that XLA will not fuse into its sum.

    In a fused sum, jaxlib 0.10.2 confuses logarithms or exponentials of proportional arguments.
    """
    return jnp.where(integrand == jnp.inf, jnp.inf, integrand)


@jax.custom_jvp
def sum_of_rows(x: jax.Array) -> jax.Array:
    """x.sum(0). On a CPU, jaxlib 0.10 and 0.12 run a formula in that sum 4 to 20 times slower."""
    return lax.reduce(x, x.dtype.type(0), lambda a, b: a - (-b), (0,))


sum_of_rows.defjvps(lambda dx, *_: jnp.tensordot(jnp.ones(len(dx), dx.dtype), dx, 1))


def log_one_plus(x: jax.Array) -> jax.Array:
    """ln(1 + x) without log1p: in a large sum, jaxlib 0.10.2 takes log1p(−u) for log1p(u)."""
    return jnp.log(1 + x)
