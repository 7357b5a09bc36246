"""The loss as the search sees it: a function of the free variables."""

import dataclasses

import jax
import numpy as np

from jaxstrang._base import PyTree
from jaxstrang._studies.fitting.curvature import Curvature, Noise
from jaxstrang._studies.fitting.misfit import Misfit, linearize, loss_and_gradient
from jaxstrang._studies.fitting.variables import Params, Unknowns

# With more unknowns than this there is no Jacobian, and so there are no error bars.
MOST_WITH_ERROR_BARS = 32


@dataclasses.dataclass(frozen=True)
class Point:
    """A place where the loss is finite. `gradient` is in the free variables `z`."""

    z: Params
    params: Params
    prediction: PyTree
    loss: float
    gradient: Params
    curvature: Curvature | None


@dataclasses.dataclass(frozen=True)
class Objective:
    misfit: Misfit
    unknowns: Unknowns
    noise: Noise

    def at(self, z: Params) -> Point | None:
        """The loss and its derivatives, or None where the model fails."""
        params, curvature = self.unknowns.values(z), None
        if self.unknowns.count > MOST_WITH_ERROR_BARS:
            (loss, prediction), gradient = loss_and_gradient(self.misfit, params)
        else:
            # A few forward passes cost what one in reverse does, and give the curvature too.
            prediction, *parts = linearize(self.misfit, params, tuple(params))
            parts = [np.asarray(part, float) for part in parts]
            if not _finite(parts):
                return None
            factor, penalty, penalty_gradient, penalty_hessian = parts
            start, now = map(self.unknowns.flatten, (self.unknowns.start, params))
            sizes = np.maximum(np.maximum(abs(start), abs(now)), start == 0)
            curvature = Curvature(factor, penalty_gradient, penalty_hessian, sizes, self.noise)
            loss = curvature.sum_of_squares / 2 + penalty
            with np.errstate(over="ignore"):
                gradient = self.unknowns.unflatten(curvature.gradient)
        gradient = jax.tree.map(lambda g, slope: g * slope, gradient, self.unknowns.slopes(z))
        if not _finite((np.asarray(loss), gradient)):
            return None
        return Point(z, params, prediction, float(loss), gradient, curvature)


def _finite(tree: PyTree) -> bool:
    return all((abs(leaf) < np.inf).all() for leaf in jax.tree.leaves(tree))
