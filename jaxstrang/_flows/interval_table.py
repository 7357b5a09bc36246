"""A reaction map with no symmetry, tabulated in equal pieces over and around an interval.

Derivatives go through the table, so their cost does not depend on the number of parameters.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base.batching import batch_any
from jaxstrang._base.pytree import pytree
from jaxstrang._flows import table
from jaxstrang._flows.tabulated import PointwiseMap, checked

_PIECES = 320
_MARGIN = 1 / 8  # Of the interval, on each side: room for an overshoot or a source.


@pytree("pointwise")
@dataclasses.dataclass(frozen=True)
class IntervalTable:
    """S(v) − v. A piece is `usable` if it meets the tolerance.

    Pieces are centred on whole multiples of `width`, from `first` on, and are exact there. So an
    equilibrium at 0 stays one, and a tiny field keeps its relative accuracy as it grows.
    """

    pointwise: PointwiseMap
    first: jax.Array
    width: jax.Array
    change: jax.Array
    usable: jax.Array

    def look_up(self, parameters: Any, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """S(v) and whether it succeeded: from the table if that covers v, else pointwise."""
        (lowest, highest), _ = self._locate(lax.stop_gradient(jnp.stack([v.min(), v.max()])))
        number = np.arange(-1, _PIECES + 1, dtype=v.dtype)
        reached = (number >= jnp.minimum(lowest, _PIECES)) & (number <= jnp.maximum(highest, -1))
        # With NaN no piece is reached, so a member that has failed does not slow the others.
        # Its finite values may then be wrong: callers discard a field that holds any NaN.
        uncovered = (reached & ~jnp.pad(self.usable, 1)).any()

        def from_table() -> tuple[jax.Array, jax.Array]:
            piece, place = self._locate(v)
            piece = jnp.clip(piece, 0, _PIECES - 1).astype(jnp.int32)
            return v + table.evaluate(self.change, piece, place), jnp.array(True)

        # Checkpointed, or reverse mode would set memory aside for it at every step.
        pointwise = jax.checkpoint(lambda: checked(self.pointwise(parameters, v), v))
        return lax.cond(batch_any(uncovered), pointwise, from_table)

    def _locate(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The number of each v's piece, which may lie off the table, and its place in [−1, 1]."""
        position = v * (1 / self.width)
        centre = jnp.floor(lax.stop_gradient(position) + 0.5)
        return centre - self.first, 2 * (position - centre)


def tabulate_interval(
    pointwise: PointwiseMap, parameters: Any, interval: Any, dtype: np.dtype, tol: float
) -> IntervalTable:
    """Build the table, and find out where it meets `tol`, relative to half the interval."""
    low, high = lax.stop_gradient(interval)
    width = (1 + 2 * _MARGIN) * (high - low) / _PIECES
    first = jnp.round((low - _MARGIN * (high - low)) / width)
    centres = first + np.arange(_PIECES, dtype=dtype)[None]
    nodes = width * (centres + table.sample_places(dtype)[:, None].astype(dtype) / 2)
    samples = pointwise(parameters, nodes) - nodes
    solved = jnp.isfinite(samples)
    samples = jnp.where(solved, samples, 0)
    change = table.interpolate(samples).at[-1].set(samples[-1])
    accurate = table.misfit(change, samples) <= tol * (high - low) / 2
    return IntervalTable(pointwise, first, width, change, solved.all(axis=0) & accurate.all(axis=0))
