"""The random numbers of a run. Those of a step depend on the key and on round(t/dt) alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, checks
from jaxstrang._base.pytree import pytree


@pytree()
class Keys:
    key: jax.Array
    first: Array  # The number of the run's first step.

    def of_step(self, count: jax.Array) -> jax.Array:
        return jax.random.fold_in(self.key, self.first + count.astype(np.uint32))


def keys_for(key: object, t: Array, dt: Array | None) -> Keys:
    """The keys of a run with noise that starts at t."""
    if dt is None:
        raise ValueError("noise takes fixed steps: give dt in place of tol.")
    if key is None:
        raise ValueError("noise needs a key: give key=jax.random.key(0), or any other seed.")
    shape, dtype = np.shape(key), getattr(key, "dtype", np.dtype(object))  # type: ignore[call-overload]
    if shape == (2,) and dtype == np.uint32:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif shape or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise ValueError(
            f"key must be one JAX key, like jax.random.key(0), got {key!r:.40}. For an ensemble, "
            "wrap the call in jax.vmap."
        )
    xp = checks.namespace(t, dt)
    t, dt = (xp.asarray(lax.stop_gradient(x) if xp is jnp else x, float) for x in (t, dt))
    # Not a plain rounding, in which round-off would decide for a start halfway between two steps.
    number = xp.floor(t / xp.where(dt > 0, dt, 1) + 0.5001)
    first = xp.fmod(abs(number), 2.0**32).astype(np.uint32)
    assert isinstance(key, jax.Array)
    return Keys(key, xp.where(number < 0, xp.negative(first), first))
