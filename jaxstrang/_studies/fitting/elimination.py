"""The curvature of a loss with too many unknowns for a matrix, by conjugate gradients.

It is taken along a few directions. Each moves one unknown that gets an error bar, while all the
others follow as best they can. The last is the Gauss-Newton step of those others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxstrang._studies.fitting.curvature import Curvature
from jaxstrang._studies.fitting.misfit import gauss_newton_products
from jaxstrang._studies.fitting.objective import Objective
from jaxstrang._studies.fitting.search import Inverse, Memory
from jaxstrang._studies.fitting.unknowns import flat

_MOST_ITERATIONS = 500
_SETTLED = 0.02  # The share by which a variance may still have grown in the last few iterations.
_FEW = 128  # With no more unknowns, iterations are cheap enough to wait out any plateau.


def curvature_at(objective: Objective, memory: Memory) -> Curvature | None:
    """At the latest point. None if the derivatives are not finite there."""
    point, unknowns = memory.point, objective.unknowns
    kept, sizes = unknowns.reported, objective.sizes(point.values)
    slopes = np.maximum(point.slopes, 1e-100)
    gradient, variance = point.value_gradient, objective.noise.rough_variance(point.loss)
    # A nuisance may rest on a bound. Nor need it go beyond its reach, as a network would for ever.
    bounded = np.isfinite(unknowns.bounds).any(0)
    barrier = (unknowns.nuisance & bounded) * abs(gradient) / slopes
    leash = (unknowns.nuisance & ~bounded) * variance / (objective.reach(point.z) * slopes) ** 2
    basis = np.zeros((kept.sum() + 1, len(kept)))
    basis[np.arange(kept.sum()), kept] = sizes[kept]
    stiffening = np.vstack([*[barrier] * kept.sum(), barrier + leash])

    def product(rows: np.ndarray) -> np.ndarray:
        # Directions the size of the unknowns keep float32 in range.
        unit = np.fmax(abs(rows / sizes).max(1, keepdims=True), 1e-300)
        given = unknowns.unflatten(rows / unit)
        found = flat(gauss_newton_products(objective.misfit, point.values, given), (len(rows),))
        return unit * found + stiffening * rows

    pull, inverse = product(basis), memory.inverse()
    whole = np.append((basis * pull).sum(1)[:-1], 0)
    pull[-1] = gradient

    def has_settled(gains: np.ndarray, latest: np.ndarray) -> np.ndarray:
        left = np.append((whole - gains)[:-1], 5 * max(gains[-1], variance / 100))
        return latest <= _SETTLED * left

    # In z, one that rests on a bound seems unable to move. The verdict must see that it would.
    follow, unbarred = ~kept * slopes, np.zeros_like(slopes)
    if (watched := bounded & ~kept & ~unknowns.nuisance).any():
        diagonal = objective.diagonal(point)
        np.divide(1, diagonal, out=unbarred, where=watched & (diagonal > 0))

    def precondition(rows: np.ndarray) -> np.ndarray:
        return follow * inverse(follow * rows) + unbarred * rows

    rhs, eps = -pull * ~kept, objective.noise.precision
    moves, gains, rows_settled = _conjugate_gradients(product, precondition, rhs, has_settled, eps)
    # What the others can make up for entirely is not determined.
    absorbed = whole - gains <= 100 * eps**0.75 * whole
    basis += moves
    scales = np.append(~absorbed[:-1], np.inf if gains[-1] else 0)
    _, curvature = objective.along(point.values, basis, np.nan_to_num(scales, posinf=1e100))
    if curvature is None:
        return None
    hessian = curvature.penalty_hessian + (basis * barrier) @ basis.T
    hessian[-1, -1] += basis[-1] ** 2 @ leash
    eliminated, settled = int((~kept).sum()), bool(rows_settled[:-1].all())
    return replace(curvature, penalty_hessian=hessian, eliminated=eliminated, settled=settled)


def _conjugate_gradients(
    product: Callable[[np.ndarray], np.ndarray],
    inverse: Inverse,
    residuals: np.ndarray,
    has_settled: Callable[[np.ndarray, np.ndarray], np.ndarray],
    eps: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve A x = b for each row b. Gives x, the gain b·x, and whether that has settled."""
    solutions, directions = np.zeros_like(residuals), inverse(residuals)
    norms = first = (residuals * directions).sum(1)
    gains, count = [np.zeros_like(norms)], residuals.shape[1]
    for done in range(_MOST_ITERATIONS):
        settled = ~(norms > eps * first)
        if done >= (patience := count if count <= _FEW else max(8, done // 3)):
            settled |= has_settled(gains[-1], gains[-1] - gains[-1 - patience])
        if settled.all():
            break
        bent = product(directions)
        curvatures = (directions * bent).sum(1)
        live = (norms > eps * first) & (curvatures > 0)
        lengths = np.divide(norms, curvatures, out=np.zeros_like(norms), where=live)
        solutions += lengths[:, None] * directions
        residuals = residuals - lengths[:, None] * bent
        gains.append(gains[-1] + lengths * norms)
        smoothed, before = inverse(residuals), norms
        norms = live * (residuals * smoothed).sum(1)
        directions = smoothed + (norms / np.where(live, before, np.inf))[:, None] * directions
    return solutions, gains[-1], settled
