"""The radius of a cylinder or a sphere, as an axis whose cells are shells."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import checks
from jaxstrang._space.axis import Axis, WalledAxis, along_axis

POWERS = {None: 0, "cylindrical": 1, "spherical": 2}  # Of r, in the area of a shell.
_MOST_SHELLS = 8192  # The modes are a dense matrix.


def check_symmetry(symmetry: str | None, axes: list[Axis]) -> None:
    """Require axes of which the first can be the radius."""
    checks.require_choice("symmetry", symmetry, POWERS)
    if symmetry is None:
        return
    radius, most = axes[0], 3 - POWERS[symmetry]
    if len(axes) > most:
        raise ValueError(f"symmetry={symmetry!r} allows at most {most} axes, got {len(axes)}.")
    if not isinstance(radius, WalledAxis):
        raise ValueError(
            'With symmetry the first axis is the radius, and is not periodic. Give it "neumann" '
            "or Dirichlet(None, value) as its boundary."
        )
    if radius.low < 0:
        raise ValueError(f"With symmetry, bounds must start at a radius ≥ 0, got {radius.low:g}.")
    if radius.low == 0 and radius.wall_values()[0] is not None:
        raise ValueError(
            f"With symmetry there is no wall at r = 0 for boundary={radius.boundary}. Give "
            "Dirichlet(None, value), or bounds that start above 0."
        )
    if radius.size > _MOST_SHELLS:
        raise ValueError(f"With symmetry, shape allows {_MOST_SHELLS} radii, got {radius.size}.")


@dataclasses.dataclass(frozen=True)
class RadialAxis(WalledAxis):
    """A radius, along which areas grow as r to some power. Its modes are discrete Bessel functions.

    They are orthogonal in the scalar product that is weighted by the volumes.
    """

    power: int = 1

    def angles(self) -> np.ndarray:
        return np.sqrt(-_eigenbasis(self._in_cells())[0])

    def eigenvalues(self, spectral: bool) -> np.ndarray:
        return _eigenbasis(self._in_cells())[0] / self.spacing**2

    def cell_volume(self) -> float:
        return 2 * self.power * np.pi * self.spacing ** (self.power + 1) * float(self._shells()[-1])

    def volumes(self) -> np.ndarray:
        return self._shells() / self._shells()[-1]

    def areas(self) -> np.ndarray:
        radii = self.low / self.spacing + np.arange(self.size + 1)
        return radii**self.power / self._shells()[-1]

    def to_modes(self, u: jax.Array) -> jax.Array:
        return self._times(0, u * self.along(self.volumes() ** 0.5).astype(u.dtype))

    def from_modes(self, modes: jax.Array) -> jax.Array:
        return self._times(1, modes) * self.along(self.volumes() ** -0.5).astype(modes.dtype)

    def _shells(self) -> np.ndarray:
        """The integral of r to the power over each cell, with r counted in cells."""
        return (self.nodes() / self.spacing) ** self.power + (self.power - 1) / 12

    def _in_cells(self) -> "RadialAxis":
        return dataclasses.replace(self, low=self.low / self.spacing, spacing=1.0)

    def _times(self, summed: int, u: jax.Array) -> jax.Array:
        """The product with the matrix of modes, over its rows (0) or its columns (1)."""
        matrix = np.asarray(_eigenbasis(self._in_cells())[1], u.real.dtype)
        product = functools.partial(jnp.tensordot, b=matrix, axes=(-1, summed), precision="highest")
        return along_axis(product, u, self.index)


@functools.lru_cache(maxsize=4)
def _eigenbasis(axis: RadialAxis) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and orthonormal vectors of √V Δ /√V, from the slowest mode on."""
    from scipy.linalg import eigh_tridiagonal

    areas, roots = axis.areas(), np.sqrt(axis.volumes())
    areas[[0, -1]] *= 1 - np.array(axis.mirror_signs())
    diagonal, beside = (areas[:-1] + areas[1:]) / roots**2, areas[1:-1] / (roots[:-1] * roots[1:])
    values, vectors = eigh_tridiagonal(diagonal, -beside)
    if min(axis.mirror_signs()) > 0:  # The constant mode must be exact, or a mean would drift.
        constant = roots / np.linalg.norm(roots)
        vectors -= np.outer(constant, constant @ vectors)
        values[0], vectors[:, 0] = 0, constant
    return -values, vectors
