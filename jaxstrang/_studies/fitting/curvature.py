"""What the Gauss-Newton matrix says: how far the minimum is, and how well it is determined."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class Noise:
    """What is known of the weighted data before any fit."""

    count: int
    norm: float
    known: bool  # Whether the user gave σ.
    precision: float

    def rough_variance(self, loss: float) -> float:
        """That of the weighted noise, before the degrees of freedom are known."""
        return min(2 * abs(loss) / self.count, 1 if self.known else np.inf)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The loss near a point, as a quadratic in moves along the rows of `basis`."""

    basis: np.ndarray
    factor: np.ndarray  # The triangular factor of [Jacobian, residual].
    penalty: float
    penalty_gradient: np.ndarray
    penalty_hessian: np.ndarray
    sizes: np.ndarray  # The order of magnitude of a move along each.
    noise: Noise
    eliminated: int = 0  # So many unknowns have no row of their own, and share the last.
    settled: bool = True  # Whether the iteration that found the rows has.

    @property
    def loss(self) -> float:
        return self.sum_of_squares / 2 + self.penalty

    @property
    def sum_of_squares(self) -> float:
        return float(self.factor[:, -1] @ self.factor[:, -1])

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """A matrix with the Jacobian's JᵀJ, less the columns that are only round-off."""
        columns = self.factor[:, :-1]
        effect = np.linalg.norm(columns, axis=0) * self.sizes
        return columns * (effect > 10 * self.noise.precision * self.noise.norm)

    @property
    def gradient(self) -> np.ndarray:
        return self.jacobian.T @ self.factor[:, -1] + self.penalty_gradient

    @functools.cached_property
    def root(self) -> np.ndarray:
        """A matrix R for which RᵀR is the Gauss-Newton matrix, with the penalty's convex part."""
        values, vectors = np.linalg.eigh(self.penalty_hessian)
        return np.vstack([self.jacobian, (vectors * np.sqrt(np.maximum(values, 0))).T])

    def invert(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W with W Wᵀ = (RᵀR)⁻¹ where that exists, and which parameters it leaves undetermined."""
        lengths = np.linalg.norm(root, axis=0)
        lengths[lengths == 0] = 1
        padded = np.vstack([root / lengths, np.zeros((len(lengths),) * 2)])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        seen = singular > (threshold := self.noise.precision**0.5)
        inverse = (directions * (seen / np.maximum(singular, threshold))[:, None] / lengths).T
        return inverse, np.linalg.norm(directions[~seen], axis=0) > 30 * threshold

    @functools.cached_property
    def step(self) -> np.ndarray:
        """The way to the minimum of the quadratic."""
        inverse, _ = self.invert(self.root)
        return -inverse @ (inverse.T @ self.gradient)

    @property
    def freedom(self) -> int:
        """The number of data less the number of directions that they determine."""
        own = self.jacobian[:, :-1] if self.eliminated else self.jacobian
        # The share that a penalty holds is not known. Counting none raises no false alarm.
        others = 0 if self.penalty and self.noise.known else self.eliminated
        return self.noise.count - int(self.invert(own)[0].any(axis=0).sum()) - others

    @property
    def scatter(self) -> float:
        """The variance of the weighted residual. NaN if nothing is left to tell it from."""
        return self.sum_of_squares / self.freedom if self.freedom > 0 else np.nan

    def within(self, standard_errors: float, ulps: float) -> bool:
        """Whether the minimum is that many standard errors away, or lost in that much round-off."""
        unknown = self.noise.rough_variance(self.loss) if self.eliminated else 0
        variance = np.nan_to_num(self.scatter, nan=unknown)
        variance = min(variance, 1) if self.noise.known else variance
        round_off = ulps * self.noise.precision * self.noise.norm
        return -self.gradient @ self.step <= max(standard_errors**2 * variance, round_off**2)
