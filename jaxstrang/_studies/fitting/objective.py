"""The loss as the search sees it: a function of a vector z of unconstrained variables."""

import dataclasses
import functools

import numpy as np

from jaxstrang._base import PyTree
from jaxstrang._base.pytree import replaced
from jaxstrang._studies.fitting.curvature import Curvature, Noise
from jaxstrang._studies.fitting.misfit import (
    Misfit,
    derivatives,
    jacobian_along,
    penalty_along,
    penalty_product,
)
from jaxstrang._studies.fitting.unknowns import MOST_WITH_ERROR_BARS, Leaves, Unknowns, flat

_PROBES = 6
# Less than 1, or an unbounded parameter would land on 0, where the model is flat in ε.
_INITIAL_RADIUS = 0.7


@dataclasses.dataclass(frozen=True)
class Point:
    """An iterate of the search, at which the loss is finite."""

    z: np.ndarray
    values: Leaves
    slopes: np.ndarray  # d values / dz.
    prediction: PyTree
    loss: float
    value_gradient: np.ndarray
    curvature: Curvature | None  # With few unknowns it comes at no cost.

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of the loss with respect to z."""
        return self.value_gradient * self.slopes


@dataclasses.dataclass(frozen=True)
class Objective:
    misfit: Misfit
    unknowns: Unknowns
    noise: Noise

    @functools.cached_property
    def origin(self) -> np.ndarray:
        return self.unknowns.to_unconstrained(self.unknowns.start)

    def trust_radius(self, z: np.ndarray) -> np.ndarray:
        """The longest step in each entry of z. A longer one could land where the model is flat."""
        return _INITIAL_RADIUS * (self._units + abs(z - self.origin) / 2)

    def round_off(self, point: Point) -> float:
        """The largest change of the loss that may be round-off."""
        return 1e3 * self.noise.precision * abs(point.loss)

    def at(self, z: np.ndarray) -> Point | None:
        """The loss and its derivatives, or None where the model fails."""
        leaves, curvature = self.unknowns.unflatten(z), None
        values, slopes = self.unknowns.from_unconstrained(leaves), self.unknowns.slopes(leaves)
        if len(z) > MOST_WITH_ERROR_BARS:
            loss, prediction, _, _, parts = derivatives(self.misfit, values)
            gradient = flat(parts)
        else:
            # A few forward passes cost what one in reverse does, and give the curvature too.
            prediction, curvature = self.along(values, np.eye(len(z)), self.sizes(values))
            if curvature is None:
                return None
            loss, gradient = curvature.loss, curvature.gradient
        if not np.isfinite([float(loss), gradient @ slopes]).all():
            return None
        return Point(flat(leaves), values, slopes, prediction, float(loss), gradient, curvature)

    def sizes(self, values: Leaves) -> np.ndarray:
        """The order of magnitude of each unknown."""
        start = flat(self.unknowns.start)
        return np.maximum(np.maximum(abs(start), abs(flat(values))), start == 0)

    def along(
        self, values: Leaves, basis: np.ndarray, sizes: np.ndarray
    ) -> tuple[PyTree, Curvature | None]:
        """The prediction, and the loss as a quadratic in steps along the rows of `basis`."""
        misfit, directions = self.misfit, self.unknowns.unflatten(basis)
        if self.unknowns.count <= MOST_WITH_ERROR_BARS:
            residuals, images, prediction = jacobian_along(misfit, values, directions)
        else:  # The program that the search has compiled can give them one by one.
            each = [derivatives(misfit, values, self.unknowns.unflatten(row)) for row in basis]
            residuals, prediction = each[0].residuals, each[0].prediction
            images = [x.image for x in each]
        found = np.vstack([images, residuals]), *penalty_along(misfit, values, directions)
        rows, penalty, grad, hess = parts = [np.asarray(part, float) for part in found]
        if not all(np.isfinite(part).all() for part in parts):
            return prediction, None
        # The triangular factor gives JᵀJ and Jᵀr without squaring the condition number.
        factor = np.asarray(np.linalg.qr(rows.T, mode="r"))
        return prediction, Curvature(basis, factor, float(penalty), grad, hess, sizes, self.noise)

    def diagonal(self, point: Point) -> np.ndarray:
        """An estimate of the Gauss-Newton matrix's diagonal, good enough to take out the units.

        For white noise w, the mean of (Jᵀw)² is diag(JᵀJ). A shift of the data gives Jᵀw.
        """
        misfit, random = self.misfit, np.random.default_rng(0)
        size = max(self.noise.norm, abs(point.loss) ** 0.5) / self.noise.count**0.5 or 1.0
        measured = [np.asarray(x) for x in misfit.data]
        weights = [np.where(w, w, np.inf) for w in misfit.weights]

        def gradient(std: float) -> np.ndarray:
            shifts = (std * random.choice([-1, 1], w.shape) / w for w in weights)
            data = [(x + dx).astype(x.dtype) for x, dx in zip(measured, shifts, strict=True)]
            return flat(derivatives(replaced(misfit, data=data), point.values).product)

        unshifted = gradient(0)
        squares = np.mean([((gradient(size) - unshifted) / size) ** 2 for _ in range(_PROBES)], 0)
        signs = random.choice([-1.0, 1.0], len(unshifted))
        probed = signs * flat(penalty_product(misfit, point.values, self.unknowns.unflatten(signs)))
        parts = zip(*map(self.unknowns.split, map(np.nan_to_num, (squares, probed))), strict=True)
        return flat([_pooled(data) + max(penalty.mean(), 0) for data, penalty in parts])

    @functools.cached_property
    def _units(self) -> np.ndarray:
        return self.unknowns.each_entry([x.unit() for x in self.unknowns.variables])


def _pooled(estimates: np.ndarray) -> np.ndarray:
    """The median of the estimates, but for entries so far from it that their units must differ."""
    if not (positive := estimates > 0).any():
        return estimates
    typical = np.median(estimates[positive])
    return typical * 1e5 ** np.round(np.log10(np.where(positive, estimates / typical, 1)) / 5)
