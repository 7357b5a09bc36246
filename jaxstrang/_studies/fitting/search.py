"""Two ways downhill. Each yields a point per iteration, and ends when it can go no further."""

import collections
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxstrang._base import PyTree
from jaxstrang._studies.fitting.misfit import Misfit
from jaxstrang._studies.fitting.objective import Objective, Point
from jaxstrang._studies.fitting.unknowns import Params, flat

_HALVINGS = 25
_LONGEST_MEMORY, _MOST_NUMBERS_KEPT = 200, 2**25
# How many iterations one Gauss-Newton matrix serves, and one estimate of its diagonal.
_MATRIX_CYCLE, _DIAGONAL_CYCLE = 3, 50

Inverse = Callable[[np.ndarray], np.ndarray]  # Of a Hessian, applied to rows.


class Memory:
    """What the points so far say of the Hessian in z, by the updates of L-BFGS."""

    def __init__(self, objective: Objective, point: Point) -> None:
        length = int(np.clip(_MOST_NUMBERS_KEPT / 2 / len(point.z), 10, _LONGEST_MEMORY))
        self.pairs = collections.deque[tuple[np.ndarray, np.ndarray]](maxlen=length)
        self.objective, self.point, self.age = objective, point, 0
        self._anchor, self._diagonal = point, np.empty(0)

    def note(self, point: Point) -> None:
        move, change = point.z - self.point.z, point.gradient - self.point.gradient
        if move @ change > 1e-8 * abs(move * change).sum():
            self.pairs.append((move, change))
        self.point, self.age = point, self.age + 1
        if self.age >= (_DIAGONAL_CYCLE if point.curvature is None else _MATRIX_CYCLE):
            self.renew(forget=point.curvature is not None)

    def renew(self, *, forget: bool) -> None:
        self.age, self._anchor, self._diagonal = 0, self.point, np.empty(0)
        if forget:
            self.pairs.clear()

    def inverse(self) -> Inverse:
        first, pairs = self._first_guess(), [(s, y, s / (s @ y)) for s, y in self.pairs]

        def apply(rows: np.ndarray) -> np.ndarray:
            shares = []
            for _, change, scaled in reversed(pairs):
                shares.append(rows @ scaled)
                rows = rows - np.multiply.outer(shares[-1], change)
            rows = first(rows)
            for (move, change, scaled), share in zip(pairs, reversed(shares), strict=True):
                rows += np.multiply.outer(share, move) - np.multiply.outer(rows @ change, scaled)
            return rows

        return apply

    def _first_guess(self) -> Inverse:
        at = self._anchor if self._anchor.curvature else self.point
        # This damping keeps each variable's step within its own reach, so that one to which the
        # model barely responds cannot starve the others. It fades with the gradient.
        damping = abs(at.gradient) / self.objective.reach(at.z)
        if at.curvature is not None:
            root = np.vstack([at.curvature.root * at.slopes, np.diag(np.sqrt(damping))])
            whiten, _ = at.curvature.invert(root)
            return lambda rows: rows @ whiten @ whiten.T
        if not self._diagonal.size:
            self._diagonal = self.objective.diagonal(at)
        diagonal = self._diagonal * at.slopes**2 + damping
        weights = 1 / np.where(diagonal > 0, diagonal, np.inf)
        if self.pairs:
            move, change = self.pairs[-1]
            weights *= (move @ change) / (change**2 @ weights or np.inf)
        return lambda rows: rows * weights


def lbfgs(memory: Memory) -> Iterator[Point]:
    """L-BFGS, which starts from the Gauss-Newton matrix, or from its diagonal."""
    while True:
        point = memory.point
        if better := _line_search(memory.objective, point, -memory.inverse()(point.gradient)):
            yield better
        elif memory.age or memory.pairs:
            memory.renew(forget=True)
        else:
            return


def follow(optimizer: optax.GradientTransformation, memory: Memory) -> Iterator[Point]:
    """The steps of a user's optimizer, shortened where the model fails."""
    optimizer = optax.with_extra_args_support(optimizer)
    objective, unknowns = memory.objective, memory.objective.unknowns

    @jax.jit
    def update(misfit: Misfit, z: Params, grad: Params, loss: jax.Array, state: PyTree) -> PyTree:
        def value_fn(z: Params) -> jax.Array:
            value, _ = misfit.loss(unknowns.values(unknowns.leaves(z)))
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        with jax.numpy_dtype_promotion("standard"):
            return optimizer.update(grad, state, z, value=loss, grad=grad, value_fn=value_fn)

    def as_params(vector: np.ndarray) -> Params:
        return unknowns.params(unknowns.unflatten(vector), whole=False)

    def arguments(point: Point) -> PyTree:
        return objective.misfit, as_params(point.z), as_params(point.gradient), point.loss

    try:
        state = optimizer.init(as_params(memory.point.z))
        update.eval_shape(*arguments(memory.point), state)
    except (TypeError, AttributeError) as error:
        message = f"optimizer cannot step from the loss and its gradient: {error}"
        raise ValueError(message) from error
    while True:
        move, state = update(*arguments(memory.point), state)
        move = flat(unknowns.leaves(move))
        trials = (objective.at(memory.point.z + move * 0.5**k) for k in range(_HALVINGS))
        if (reached := next(filter(None, trials), None)) is None:
            return
        yield reached


def _line_search(objective: Objective, point: Point, step: np.ndarray) -> Point | None:
    if not point.gradient @ step < 0:
        return None
    step = step / max(1, (abs(step) / objective.reach(point.z)).max())
    noise = 1e3 * objective.noise.precision * abs(point.loss)
    for halvings in range(_HALVINGS):
        z = point.z + step * 0.5**halvings
        if (trial := objective.at(z) or _short_of_zero(objective, point, z)) is None:
            continue
        move = trial.z - point.z
        slope = point.gradient @ move
        if trial.loss < point.loss + 1e-4 * min(slope, 0):
            return trial
        # Where the change of the loss is lost in round-off, its slope still shows progress.
        if abs(slope) <= noise:
            flatter = abs(trial.gradient @ move) < -0.9 * slope
            return trial if flatter and trial.loss <= point.loss + noise else None
    return None


def _short_of_zero(objective: Objective, point: Point, failed: np.ndarray) -> Point | None:
    """Most failures are a parameter that went negative: hold that one back, and not the rest."""
    unknowns = objective.unknowns
    crossed = flat(point.values) * flat(unknowns.values(unknowns.unflatten(failed))) < 0
    crossed &= unknowns.each_entry([value.ndim == 0 for value in point.values])
    if not crossed.any():
        return None
    return objective.at(np.where(crossed, unknowns.free([x / 2 for x in point.values]), failed))
