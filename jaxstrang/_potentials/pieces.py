"""The two ways in which a table cuts the values of u into pieces.

Each gives v its piece and its place in [−1, 1] there (`locate`), and the reverse, with one row per
place (`points`). `scales` has the unit in which a change of v is tabulated, and that in which its
error is judged. From `gaps`, `reach` tells whether any of a batch may lie in no usable piece.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Number
from jaxstrang._base.batching import batch_any
from jaxstrang._base.pytree import pytree

_EVEN_COUNT = 320
_MARGIN = 1 / 8  # Of the interval, on each side: room for an overshoot or a source.
_OCTAVES = {"float32": 16, "float64": 24}
_BITS = 5  # An octave has 2⁵ pieces.


@pytree()
class EvenPieces:
    """Pieces centred on whole multiples of `width`, from `first` on, and exact there.

    So an equilibrium at 0 stays one, and a tiny field keeps its relative accuracy as it grows.
    """

    first: jax.Array
    width: jax.Array

    def points(self, places: np.ndarray) -> jax.Array:
        centres = self.first + np.arange(_EVEN_COUNT, dtype=self.first.dtype)[None]
        return self.width * (centres + places[:, None].astype(centres.dtype) / 2)

    def locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        position = v * (1 / self.width)
        centre = jnp.floor(lax.stop_gradient(position) + 0.5)
        piece = jnp.clip(centre - self.first, 0, _EVEN_COUNT - 1).astype(jnp.int32)
        return piece, 2 * (position - centre)

    def scales(self, v: jax.Array) -> tuple[Number, Number]:
        return 1.0, self.width * _EVEN_COUNT / (2 + 4 * _MARGIN)

    def gaps(self, usable: jax.Array) -> jax.Array:
        return ~jnp.pad(usable, 1)

    def reach(self, gaps: jax.Array, v: jax.Array) -> jax.Array:
        ends = lax.stop_gradient(jnp.stack([v.min(), v.max()])) * (1 / self.width)
        lowest, highest = jnp.clip(jnp.floor(ends + 0.5) - self.first, -1, _EVEN_COUNT)
        number = np.arange(-1, _EVEN_COUNT + 1, dtype=v.dtype)
        # With NaN no piece is reached, so a member that has failed does not slow the others.
        # Its finite values may then be wrong: callers discard a field that holds any NaN.
        return batch_any((gaps & (number >= lowest) & (number <= highest)).any())


def even_pieces(low: Number, high: Number) -> EvenPieces:
    """Over and around an interval."""
    start, length = lax.stop_gradient((jnp.asarray(low), jnp.asarray(high - low)))
    width = (1 + 2 * _MARGIN) * length / _EVEN_COUNT
    return EvenPieces(jnp.round((start - _MARGIN * length) / width), width)


@pytree("dtype")
class GradedPieces:
    """For an odd map of [−1, 1]: pieces of |v| that halve in length towards a singularity at 1.

    Each octave of 1 − |v| is cut into equal pieces, so the exponent and leading bits of that
    number name the piece, and its other bits give the place within it.
    """

    dtype: np.dtype

    def points(self, places: np.ndarray) -> jax.Array:
        octaves, top, length = self._extent()
        octave, piece = np.divmod(np.arange(octaves << _BITS), 1 << _BITS)
        mantissa = 1 + (piece + (places[:, None] + 1) / 2) / (1 << _BITS)
        return jnp.asarray((top - mantissa * 2.0 ** (octave - octaves)) / length, self.dtype)

    def locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        (octaves, top, length), info = self._extent(), np.finfo(self.dtype)
        depth = jnp.maximum(top - length * abs(v), 2.0**-octaves)
        raw = lax.bitcast_convert_type(depth, np.dtype(f"int{info.bits}"))
        low_bits, bias = info.nmant - _BITS, info.maxexp - 1
        piece = (raw >> low_bits).astype(jnp.int32) - ((bias - octaves) << _BITS)
        within = (raw & ((1 << low_bits) - 1)) << _BITS | (bias + 1) << info.nmant
        place = lax.bitcast_convert_type(within, v.dtype) - 3
        return jnp.clip(piece, 0, (octaves << _BITS) - 1), place

    def scales(self, v: jax.Array) -> tuple[Number, Number]:
        # Dividing by v keeps the symmetry exact and the error relative, however small the field.
        return v, 1.0

    def gaps(self, usable: jax.Array) -> jax.Array:
        return batch_any(~usable.all())  # Decided once, which saves each step a pass over v.

    def reach(self, gaps: jax.Array, v: jax.Array) -> jax.Array:
        return gaps

    def _extent(self) -> tuple[int, float, float]:
        octaves, top = _OCTAVES[self.dtype.name], 1 - float(np.finfo(self.dtype).eps)
        return octaves, top, top - 2.0**-octaves


Pieces = EvenPieces | GradedPieces
