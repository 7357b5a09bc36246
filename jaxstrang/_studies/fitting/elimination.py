"""The curvature of a loss with too many unknowns for a matrix, by conjugate gradients.

It is the Schur complement of the Gauss-Newton matrix: each direction moves one unknown that gets an
error bar, and minimises over the eliminated ones. The last is the Gauss-Newton step of those.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxstrang._studies.fitting.curvature import Curvature
from jaxstrang._studies.fitting.misfit import derivatives
from jaxstrang._studies.fitting.objective import Objective
from jaxstrang._studies.fitting.search import Inverse, Memory
from jaxstrang._studies.fitting.unknowns import flat

_MOST_ITERATIONS = 500
_RTOL = 0.02  # The relative growth of a variance over the last iterations that ends them.
_FEW_UNKNOWNS = 128  # With no more unknowns, iterations are cheap enough to wait out any plateau.


def curvature_at(objective: Objective, memory: Memory) -> Curvature | None:
    """The curvature at the latest point, or None if the derivatives are not finite there."""
    point, unknowns = memory.point, objective.unknowns
    reported, sizes = unknowns.reported, objective.sizes(point.values)
    slopes = np.maximum(point.slopes, 1e-100)
    gradient, variance = point.value_gradient, objective.noise.rough_variance(point.loss)
    # A nuisance may rest on a bound. An unbounded one, as in a network, may run off for ever.
    bounded = np.isfinite(unknowns.bounds).any(0)
    radius = objective.trust_radius(point.z) * slopes
    barrier = (unknowns.nuisance & bounded) * abs(gradient) / slopes
    damping = (unknowns.nuisance & ~bounded) * variance / radius**2
    basis = np.zeros((reported.sum() + 1, len(reported)))
    basis[np.arange(reported.sum()), reported] = sizes[reported]
    shift = np.vstack([*[barrier] * reported.sum(), barrier + damping])

    def product(rows: np.ndarray) -> np.ndarray:
        # Directions the size of the unknowns keep float32 in range.
        unit = np.fmax(abs(rows / sizes).max(1, keepdims=True), 1e-300)
        given = map(unknowns.unflatten, rows / unit)
        found = [flat(derivatives(objective.misfit, point.values, x).product) for x in given]
        return unit * np.array(found) + shift * rows

    coupling, inverse = product(basis), memory.inverse()
    unreduced = np.append((basis * coupling).sum(1)[:-1], 0)
    coupling[-1] = gradient

    def has_converged(decrements: np.ndarray, latest: np.ndarray) -> np.ndarray:
        schur = np.append((unreduced - decrements)[:-1], 5 * max(decrements[-1], variance / 100))
        return latest <= _RTOL * schur

    # In z, one that rests on a bound seems unable to move. The verdict must see that it would.
    scaling, jacobi = ~reported * slopes, np.zeros_like(slopes)
    if (constrained := bounded & ~reported & ~unknowns.nuisance).any():
        diagonal = objective.diagonal(point)
        np.divide(1, diagonal, out=jacobi, where=constrained & (diagonal > 0))

    def precondition(rows: np.ndarray) -> np.ndarray:
        return scaling * inverse(scaling * rows) + jacobi * rows

    rhs, eps = -coupling * ~reported, objective.noise.precision
    steps, decrements, done = _conjugate_gradients(product, precondition, rhs, has_converged, eps)
    # An unknown whose Schur complement vanishes is not determined.
    singular = unreduced - decrements <= 100 * eps**0.75 * unreduced
    basis += steps
    scales = np.append(~singular[:-1], np.inf if decrements[-1] else 0)
    _, curvature = objective.along(point.values, basis, np.nan_to_num(scales, posinf=1e100))
    if curvature is None:
        return None
    hessian = curvature.penalty_hessian + (basis * barrier) @ basis.T
    hessian[-1, -1] += basis[-1] ** 2 @ damping
    count, converged = int((~reported).sum()), bool(done[:-1].all())
    return replace(curvature, penalty_hessian=hessian, eliminated=count, converged=converged)


def _conjugate_gradients(
    product: Callable[[np.ndarray], np.ndarray],
    precondition: Inverse,
    residuals: np.ndarray,
    has_converged: Callable[[np.ndarray, np.ndarray], np.ndarray],
    eps: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve A x = b for each row b. Return x, the decrement b·x, and whether it has converged."""
    solutions, directions = np.zeros_like(residuals), precondition(residuals)
    norms = initial = (residuals * directions).sum(1)
    decrements, count = [np.zeros_like(norms)], residuals.shape[1]
    for iteration in range(_MOST_ITERATIONS):
        converged = ~(norms > eps * initial)
        if iteration >= (window := count if count <= _FEW_UNKNOWNS else max(8, iteration // 3)):
            converged |= has_converged(decrements[-1], decrements[-1] - decrements[-1 - window])
        if converged.all():
            break
        products = product(directions)
        curvatures = (directions * products).sum(1)
        active = (norms > eps * initial) & (curvatures > 0)
        alphas = np.divide(norms, curvatures, out=np.zeros_like(norms), where=active)
        solutions += alphas[:, None] * directions
        residuals = residuals - alphas[:, None] * products
        decrements.append(decrements[-1] + alphas * norms)
        preconditioned, before = precondition(residuals), norms
        norms = active * (residuals * preconditioned).sum(1)
        betas = norms / np.where(active, before, np.inf)
        directions = preconditioned + betas[:, None] * directions
    return solutions, decrements[-1], converged
