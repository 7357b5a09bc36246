"""The optimizers. Each yields a point per iteration, until no step is accepted."""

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
# A user's optimizer may change the distance from a bound by a factor of e in one step. Much nearer
# to the bound the gradient in z all but vanishes, and nothing would bring the parameter back.
_LONGEST_BOUNDED_STEP = 1.0
_LONGEST_MEMORY, _MOST_NUMBERS_KEPT = 200, 2**25
_DIAGONAL_CYCLE = 50  # How many iterations one estimate of the Gauss-Newton diagonal serves.
_DAMPINGS = 0, 1 / 64, 1 / 16, 1 / 4, 1  # The fractions of `_damping` that are tried, in turn.

Inverse = Callable[[np.ndarray], np.ndarray]  # Applies an inverse Hessian to rows.


class Memory:
    """The L-BFGS approximation of the Hessian in z, from pairs s = Δz and y = Δgradient."""

    def __init__(self, objective: Objective, point: Point) -> None:
        length = int(np.clip(_MOST_NUMBERS_KEPT / 2 / len(point.z), 10, _LONGEST_MEMORY))
        self.pairs = collections.deque[tuple[np.ndarray, np.ndarray]](maxlen=length)
        self.objective, self.point, self.age = objective, point, 0
        self._diagonal = np.empty(0)

    def update(self, point: Point) -> None:
        s, y = point.z - self.point.z, point.gradient - self.point.gradient
        if s @ y > 1e-8 * abs(s * y).sum():
            self.pairs.append((s, y))
        self.point, self.age = point, self.age + 1
        if self.age >= _DIAGONAL_CYCLE:
            self.restart(forget=False)

    def restart(self, *, forget: bool) -> None:
        self.age, self._diagonal = 0, np.empty(0)
        if forget:
            self.pairs.clear()

    def inverse(self) -> Inverse:
        initial, pairs = self._initial_inverse(), [(s, y, s / (s @ y)) for s, y in self.pairs]

        def apply(rows: np.ndarray) -> np.ndarray:
            alphas = []  # The two-loop recursion, with ρ = 1 / s·y.
            for _, y, rho_s in reversed(pairs):
                alphas.append(rows @ rho_s)
                rows = rows - np.multiply.outer(alphas[-1], y)
            rows = initial(rows)
            for (s, y, rho_s), alpha in zip(pairs, reversed(alphas), strict=True):
                rows += np.multiply.outer(alpha, s) - np.multiply.outer(rows @ y, rho_s)
            return rows

        return apply

    def _initial_inverse(self) -> Inverse:
        if not self._diagonal.size:
            self._diagonal = self.objective.diagonal(self.point)
        diagonal = self._diagonal * self.point.slopes**2 + _damping(self.objective, self.point)
        weights = 1 / np.where(diagonal > 0, diagonal, np.inf)
        if self.pairs:
            s, y = self.pairs[-1]
            weights *= (s @ y) / (y**2 @ weights or np.inf)
        return lambda rows: rows * weights


def levenberg_marquardt(objective: Objective, point: Point) -> Iterator[Point]:
    """Gauss-Newton steps, with the least damping that keeps them within the trust radius."""
    before = point
    while curvature := point.curvature:
        root, radius = curvature.root, objective.trust_radius(point.z)
        if before.loss - point.loss < abs(before.loss) / 100:
            # A large residual adds curvature that Gauss-Newton omits, and then it crawls.
            root = _secant_update(root, before, point)
        for fraction in _DAMPINGS:
            damping = np.diag(np.sqrt(fraction * _damping(objective, point)))
            inverse, _ = curvature.invert(np.vstack([root * point.slopes, damping]))
            step = -inverse @ (inverse.T @ point.gradient)
            if (abs(step) <= radius).all():
                break
        if (better := _line_search(objective, point, _within(radius, step))) is None:
            return
        before, point = point, better
        yield point


def lbfgs(memory: Memory) -> Iterator[Point]:
    """L-BFGS, which starts from the diagonal of the Gauss-Newton matrix."""
    while True:
        objective, point = memory.objective, memory.point
        step = _within(objective.trust_radius(point.z), -memory.inverse()(point.gradient))
        if better := _line_search(objective, point, step):
            yield better
        elif memory.age or memory.pairs:
            memory.restart(forget=True)
        else:
            return


def optax_steps(optimizer: optax.GradientTransformation, memory: Memory) -> Iterator[Point]:
    """The steps of a user's optimizer, shortened where the model fails or a bound is near."""
    optimizer = optax.with_extra_args_support(optimizer)
    objective, unknowns = memory.objective, memory.objective.unknowns
    radius = np.where(np.isfinite(unknowns.bounds).any(0), _LONGEST_BOUNDED_STEP, np.inf)
    has_line_search = False

    @jax.jit
    def update(misfit: Misfit, z: Params, grad: Params, loss: jax.Array, state: PyTree) -> PyTree:
        def value_fn(z: Params) -> jax.Array:
            nonlocal has_line_search
            has_line_search = True
            value, _ = misfit.loss(unknowns.from_unconstrained(unknowns.leaves(z)))
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        with jax.numpy_dtype_promotion("standard"):
            return optimizer.update(grad, state, z, value=loss, grad=grad, value_fn=value_fn)

    def as_params(vector: np.ndarray) -> Params:
        return unknowns.params(unknowns.unflatten(vector), whole=False)

    def arguments(point: Point) -> PyTree:
        return objective.misfit, as_params(point.z), as_params(point.gradient), point.loss

    try:
        state = fresh = optimizer.init(as_params(memory.point.z))
        update.eval_shape(*arguments(memory.point), state)
    except (TypeError, AttributeError) as error:
        message = f"optimizer cannot step from the loss and its gradient: {error}"
        raise ValueError(message) from error
    while True:
        point, is_fresh = memory.point, state is fresh
        move, state = update(*arguments(point), state)
        step = _within(radius, flat(unknowns.leaves(move)))
        # A line search that has failed still returns a step, which may lead anywhere.
        if reached := (_line_search if has_line_search else _backtrack)(objective, point, step):
            yield reached
        elif has_line_search and not is_fresh:
            state = fresh = optimizer.init(as_params(point.z))
        else:
            return


def _damping(objective: Objective, point: Point) -> np.ndarray:
    """The curvature that would hold each variable's step to its trust radius.

    So one to which the model barely responds cannot starve the others. It fades with the gradient.
    """
    return abs(point.gradient) / objective.trust_radius(point.z)


def _secant_update(root: np.ndarray, before: Point, point: Point) -> np.ndarray:
    """The root R of a Hessian, stretched until RᵀR has the curvature met on the last step."""
    s, y = flat(point.values) - flat(before.values), point.value_gradient - before.value_gradient
    if not (s @ y > 0 and (length := np.linalg.norm(root @ s)) > 0):
        return root
    direction = root @ s / length
    return root + (np.sqrt(s @ y) / length - 1) * np.outer(direction, direction @ root)


def _within(radius: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The step, scaled down until no entry exceeds its radius."""
    with np.errstate(invalid="ignore"):
        return step / max(1, (abs(step) / radius).max())


def _backtrack(objective: Objective, point: Point, step: np.ndarray) -> Point | None:
    """The end of the step, which is halved until the model runs. The loss may be higher there."""
    trials = (objective.at(point.z + step * 0.5**halvings) for halvings in range(_HALVINGS))
    return next(filter(None, trials), None)


def _line_search(objective: Objective, point: Point, step: np.ndarray) -> Point | None:
    if not point.gradient @ step < 0:
        return None
    round_off = objective.round_off(point)
    for halvings in range(_HALVINGS):
        z = point.z + step * 0.5**halvings
        if (trial := objective.at(z) or _short_of_zero(objective, point, z)) is None:
            continue
        move = trial.z - point.z
        slope = point.gradient @ move
        if trial.loss < point.loss + 1e-4 * min(slope, 0):
            return trial
        # Where the change of the loss is lost in round-off, its slope still shows progress.
        if abs(slope) <= round_off:
            flatter = abs(trial.gradient @ move) < -0.9 * slope
            return trial if flatter and trial.loss <= point.loss + round_off else None
    return None


def _short_of_zero(objective: Objective, point: Point, failed: np.ndarray) -> Point | None:
    """The failed point with each number that changed sign, the usual cause, halved instead."""
    unknowns = objective.unknowns
    crossed = flat(point.values) * flat(unknowns.from_unconstrained(unknowns.unflatten(failed))) < 0
    crossed &= unknowns.each_entry([value.ndim == 0 for value in point.values])
    if not crossed.any():
        return None
    halved = unknowns.to_unconstrained([x / 2 for x in point.values])
    return objective.at(np.where(crossed, halved, failed))
