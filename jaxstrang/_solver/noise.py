"""The random numbers of a run. Those of a step depend on the key and on round(t/dt) alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Array, State, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import pytree

_REPEATS = (
    "This call repeats noise that the field has had already, since the noise of a step depends "
    "only on the key and on round(t/dt). Go on from the same t with the same dt, or take a new key."
)
# The key and the final state of the latest eager call → the steps of the calls that led there.
_LATEST: dict[bytes, list[range]] = {}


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


def warn_of_repeats(keys: Keys, start: State, end: State, steps: Array | int) -> None:
    """Warn if a call goes on from the latest one, with its key, through steps that it took."""
    if checks.is_traced(keys, start, end):
        return
    before, after = (np.asarray(_digest(keys.key, u)).tobytes() for u in (start, end))
    earlier, first = _LATEST.get(before, []), int(np.asarray(keys.first).astype(np.int32))
    taken = range(first, first + int(steps))
    if any(max(x.start, taken.start) < min(x.stop, taken.stop) for x in earlier):
        warn(_REPEATS)
    if earlier and earlier[-1].stop == first:
        earlier, taken = earlier[:-1], range(earlier[-1].start, taken.stop)
    _LATEST.clear()
    _LATEST[after] = [*(x for x in earlier if x != taken), taken]


@bounded_jit
def _digest(key: jax.Array, u: State) -> jax.Array:
    """The key, and a checksum of the bits of each field."""
    bits = (lax.bitcast_convert_type(x, np.uint32) for x in jax.tree.leaves(u))
    return jnp.append(jax.random.key_data(key), jnp.stack([x.sum(dtype=np.uint32) for x in bits]))
