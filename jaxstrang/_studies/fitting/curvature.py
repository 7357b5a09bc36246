"""The Gauss-Newton model of the loss: the step to its minimum, and the covariance there."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class Noise:
    """The number, the 2-norm and the precision of the weighted data."""

    count: int
    norm: float
    known: bool  # Whether the user gave σ.
    precision: float

    def rough_variance(self, loss: float) -> float:
        """The variance of the weighted noise as 2 |loss| / count; at most 1 if σ is known."""
        return min(2 * abs(loss) / self.count, 1 if self.known else np.inf)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The loss near a point, as a quadratic in steps along the rows of `basis`."""

    basis: np.ndarray
    factor: np.ndarray  # The triangular factor of [Jacobian, residual].
    penalty: float
    penalty_gradient: np.ndarray
    penalty_hessian: np.ndarray
    sizes: np.ndarray  # The order of magnitude of a step along each row.
    noise: Noise
    eliminated: int = 0  # How many unknowns have no row of their own. The last stands for them.
    converged: bool = True  # Whether the conjugate gradients that found the rows converged.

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
        """A factor W of the pseudo-inverse, W Wᵀ = (RᵀR)⁺, and which unknowns are undetermined."""
        lengths = np.linalg.norm(root, axis=0)
        lengths[lengths == 0] = 1
        padded = np.vstack([root / lengths, np.zeros((len(lengths),) * 2)])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        nonzero = singular > (threshold := self.noise.precision**0.5)
        inverse = (directions * (nonzero / np.maximum(singular, threshold))[:, None] / lengths).T
        return inverse, np.linalg.norm(directions[~nonzero], axis=0) > 30 * threshold

    @functools.cached_property
    def step(self) -> np.ndarray:
        """The Gauss-Newton step −(RᵀR)⁺ g, for the gradient g."""
        inverse, _ = self.invert(self.root)
        return -inverse @ (inverse.T @ self.gradient)

    @property
    def dof(self) -> int:
        """The degrees of freedom: the number of data less the rank of the Jacobian."""
        own = self.jacobian[:, :-1] if self.eliminated else self.jacobian
        # How many of them a penalty determines is not known. Counting none raises no false alarm.
        others = 0 if self.penalty and self.noise.known else self.eliminated
        return self.noise.count - int(self.invert(own)[0].any(axis=0).sum()) - others

    @property
    def reduced_chi2(self) -> float:
        """The reduced χ² = Σ r² / dof, or NaN if no degree of freedom is left."""
        return self.sum_of_squares / self.dof if self.dof > 0 else np.nan

    def is_within(self, standard_errors: float, ulps: float) -> bool:
        """Whether the minimum is that many standard errors away, or lost in that much round-off."""
        unknown = self.noise.rough_variance(self.loss) if self.eliminated else 0
        variance = np.nan_to_num(self.reduced_chi2, nan=unknown)
        variance = min(variance, 1) if self.noise.known else variance
        round_off = ulps * self.noise.precision * self.noise.norm
        return -self.gradient @ self.step <= max(standard_errors**2 * variance, round_off**2)
