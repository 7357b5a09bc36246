"""Partitions of the values of u for a table of piecewise polynomials.

A piece holds one polynomial. A panel is `parts` neighbouring pieces, which are fitted together to
the map at a few `nodes`. The local coordinate ξ runs from −1 to 1 across either. A gap is a panel
whose fit missed the tolerance.

`locate` gives the piece and ξ of v, and `points` gives the v at some ξ in every panel. `scales`
gives the unit in which S v − v is tabulated, and the unit of its error. From what `gaps` records,
`misses` tells whether any v of a batch may lie in a gap.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Number
from jaxstrang._base.pytree import pytree
from jaxstrang._numerics.batching import batch_any

_EVEN_COUNT = 320
_PADDING = 1 / 8  # The fraction of the interval added on each side, for an overshoot or a source.
DEGREE = {"float32": 3, "float64": 7}


@pytree()
class EvenPieces:
    """Pieces centred on whole multiples of `width`, from `first` on, and exact there.

    So an equilibrium at 0 stays one, and a tiny field keeps its relative accuracy as it grows.
    """

    first: jax.Array
    width: jax.Array
    parts: ClassVar[int] = 1
    nodes: ClassVar[dict[str, int]] = {name: degree + 1 for name, degree in DEGREE.items()}

    def points(self, xi: np.ndarray) -> jax.Array:
        centres = self.first + np.arange(_EVEN_COUNT, dtype=self.first.dtype)[None]
        return self.width * (centres + xi[:, None].astype(centres.dtype) / 2)

    def locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        position = v * (1 / self.width)
        centre = jnp.floor(lax.stop_gradient(position) + 0.5)
        piece = jnp.clip(centre - self.first, 0, _EVEN_COUNT - 1).astype(jnp.int32)
        return piece, 2 * (position - centre)

    def scales(self, v: jax.Array) -> tuple[Number, Number]:
        return 1.0, self.width * _EVEN_COUNT / (2 + 4 * _PADDING)

    def gaps(self, usable: jax.Array) -> jax.Array:
        return ~jnp.pad(usable, 1)

    def misses(self, gaps: jax.Array, v: jax.Array) -> jax.Array:
        ends = lax.stop_gradient(jnp.stack([v.min(), v.max()])) * (1 / self.width)
        lowest, highest = jnp.clip(jnp.floor(ends + 0.5) - self.first, -1, _EVEN_COUNT)
        number = np.arange(-1, _EVEN_COUNT + 1, dtype=v.dtype)
        # With NaN no piece is selected, so a member that has failed does not slow the others.
        # Its finite values may then be wrong: callers discard a field that holds any NaN.
        return batch_any((gaps & (number >= lowest) & (number <= highest)).any())


def even_pieces(low: Number, high: Number) -> EvenPieces:
    """Equal pieces that cover an interval and its padding."""
    start, length = lax.stop_gradient((jnp.asarray(low), jnp.asarray(high - low)))
    width = (1 + 2 * _PADDING) * length / _EVEN_COUNT
    return EvenPieces(jnp.round((start - _PADDING * length) / width), width)


@pytree("dtype")
class GradedPieces:
    """For an odd map of [−1, 1]: pieces of |v| that halve in length towards a singularity at 1.

    Each octave of the distance is cut into 2^`bits` equal pieces, so the exponent and leading bits
    of that number name the piece, and its other bits give ξ.
    """

    dtype: np.dtype
    bits: ClassVar[int] = 5
    octaves: ClassVar[dict[str, int]] = {"float32": 16, "float64": 24}
    parts: ClassVar[int] = 1
    nodes: ClassVar[dict[str, int]] = EvenPieces.nodes

    def points(self, xi: np.ndarray) -> jax.Array:
        return jnp.asarray(1 - self._distances(xi), self.dtype)

    def locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._at_distance(1 - abs(v))

    def scales(self, v: jax.Array) -> tuple[Number, Number]:
        # Dividing by v keeps the symmetry exact, and lets a tiny field grow at its true rate.
        return v, 1.0

    def gaps(self, usable: jax.Array) -> jax.Array:
        return batch_any(~usable.all())  # Decided once, which saves each step a pass over v.

    def misses(self, gaps: jax.Array, v: jax.Array) -> jax.Array:
        return gaps

    def _distances(self, xi: np.ndarray) -> np.ndarray:
        (octaves, offset, length), panels = self._extent(), (1 << self.bits) // self.parts
        octave, panel = np.divmod(np.arange(octaves * panels), panels)
        return ((1 + (panel + (xi[:, None] + 1) / 2) / panels) * 2.0**octave - 1) * offset / length

    def _at_distance(self, distance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The piece and ξ of a distance in [0, 1] from the singularity."""
        (octaves, offset, length), info = self._extent(), np.finfo(self.dtype)
        shifted = offset + length * jnp.maximum(distance, 0)
        raw = lax.bitcast_convert_type(shifted, np.dtype(f"int{info.bits}"))
        low_bits, bias = info.nmant - self.bits, info.maxexp - 1
        piece = (raw >> low_bits).astype(jnp.int32) - ((bias - octaves) << self.bits)
        mantissa = (raw & ((1 << low_bits) - 1)) << self.bits | (bias + 1) << info.nmant
        xi = lax.bitcast_convert_type(mantissa, shifted.dtype) - 3
        return lax.clamp(np.int32(0), piece, np.int32((octaves << self.bits) - 1)), xi

    def _extent(self) -> tuple[int, float, float]:
        octaves = self.octaves[self.dtype.name]
        return octaves, 2.0**-octaves, 1 - 4 * float(np.finfo(self.dtype).eps) - 2.0**-octaves


@pytree("dtype")
class KneePieces(GradedPieces):
    """Graded pieces in three zones: towards a `knee` from below and above, and towards 1.

    A panel is a whole octave, since each solve of such a map is expensive.
    """

    knee: jax.Array
    bits: ClassVar[int] = 4
    octaves: ClassVar[dict[str, int]] = {"float32": 20, "float64": 40}
    parts: ClassVar[int] = 1 << bits
    nodes: ClassVar[dict[str, int]] = {"float32": 10, "float64": 20}

    def points(self, xi: np.ndarray) -> jax.Array:
        knee, half = self.knee, (1 - self.knee) / 2
        d = self._distances(xi).astype(self.dtype)
        return jnp.concatenate([knee * (1 - d), knee + half * d, 1 - half * d], axis=1)

    def locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        knee, size = self.knee, abs(v)
        above, to_one = size - knee, 1 - size
        beyond = jnp.minimum(above, to_one) * (2 / (1 - knee))
        piece, xi = self._at_distance(jnp.maximum(beyond, above * (-1 / knee)))
        zone = (above > 0).astype(jnp.int32) + (above > to_one).astype(jnp.int32)
        return piece + zone * (self.octaves[self.dtype.name] << self.bits), xi


Pieces = EvenPieces | GradedPieces
