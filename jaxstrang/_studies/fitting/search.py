"""Two ways downhill. Each yields a point per iteration, and ends when it can go no further."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxstrang._base import PyTree
from jaxstrang._studies.fitting.misfit import Misfit
from jaxstrang._studies.fitting.objective import Objective, Point
from jaxstrang._studies.fitting.variables import Params

_HALVINGS = 25
_MEMORY = 10
# Less than 1, or an unbounded parameter would land on 0, where the model is flat in ε.
_LONGEST_MOVE = 0.7
# How many iterations one Gauss-Newton matrix serves as the preconditioner.
_PRECONDITIONED_CYCLE = 3


def lbfgs(objective: Objective, point: Point) -> Iterator[Point]:
    """L-BFGS, preconditioned by the Gauss-Newton matrix where there is one."""
    origin = point.z
    while True:
        taken, direction_at = 0, _fresh_lbfgs(objective, point, origin)
        while point.curvature is None or taken < _PRECONDITIONED_CYCLE:
            better = _line_search(objective, point, direction_at(point), origin)
            if better is None:
                break
            point, taken = better, taken + 1
            yield point
        if taken == 0:
            return


def follow(
    optimizer: optax.GradientTransformation, objective: Objective, point: Point
) -> Iterator[Point]:
    """The steps of a user's optimizer, shortened where the model fails."""
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(misfit: Misfit, z: Params, loss: jax.Array, grad: Params, state: PyTree) -> PyTree:
        def value_fn(z: Params) -> jax.Array:
            value, _ = misfit.loss(objective.unknowns.values(z))
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        with jax.numpy_dtype_promotion("standard"):
            return optimizer.update(grad, state, z, value=loss, grad=grad, value_fn=value_fn)

    try:
        state = optimizer.init(point.z)
        update.eval_shape(objective.misfit, point.z, point.loss, point.gradient, state)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"optimizer cannot step from the loss and its gradient: {error}"
        ) from error
    while True:
        move, state = update(objective.misfit, point.z, point.loss, point.gradient, state)
        trials = (objective.at(_moved(point.z, move, 0.5**k)) for k in range(_HALVINGS))
        if (reached := next(filter(None, trials), None)) is None:
            return
        point = reached
        yield point


def dot(left: Params, right: Params) -> float:
    return sum(float((left[name] * right[name]).sum()) for name in left)


def _fresh_lbfgs(objective: Objective, start: Point, origin: Params) -> Callable[[Point], Params]:
    """A function from each point in turn to the step that L-BFGS proposes."""
    flatten, state = objective.unknowns.flatten, None

    def propose(position: PyTree, gradient: PyTree) -> PyTree:
        nonlocal state
        step, state = _lbfgs_update(position, gradient, state, start.curvature is None)
        return step

    if start.curvature is None:
        return lambda point: propose(point.z, point.gradient)

    # This damping keeps each variable's step within its own reach, so that one to which the model
    # barely responds cannot starve the others. It fades with the gradient.
    slopes = flatten(objective.unknowns.slopes(start.z))
    damping = np.diag(np.sqrt(abs(flatten(start.gradient)) / flatten(_reach(start.z, origin))))
    whiten, _ = start.curvature.invert(np.vstack([start.curvature.root * slopes, damping]))
    # In units of the residual, so that float32 neither overflows nor underflows.
    unit = np.linalg.norm(whiten.T @ flatten(start.gradient)) or 1.0

    def preconditioned(point: Point) -> Params:
        position = np.linalg.lstsq(whiten, flatten(point.z) - flatten(start.z))[0]
        step = propose(position / unit, whiten.T @ flatten(point.gradient) / unit)
        return objective.unknowns.unflatten(whiten @ np.asarray(step) * unit)

    return preconditioned


@jax.jit(static_argnums=3)
def _lbfgs_update(position: PyTree, gradient: PyTree, state: PyTree, rescale: bool) -> PyTree:
    method = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=rescale)
    with jax.numpy_dtype_promotion("standard"):
        direction, state = method.update(gradient, state or method.init(position), position)
    return jax.tree.map(lambda d, x: -d.astype(x.dtype), direction, position), state


def _reach(z: Params, origin: Params) -> Params:
    """How far to trust a step. A long leap could land where the model no longer responds."""
    return {name: _LONGEST_MOVE * (1 + abs(z[name] - origin[name]) / 2) for name in z}


def _line_search(objective: Objective, point: Point, step: Params, origin: Params) -> Point | None:
    if not dot(point.gradient, step) < 0:
        return None
    reach = _reach(point.z, origin)
    longest = 1 / max(1, *(float((abs(step[name]) / reach[name]).max()) for name in step))
    noise = 1e3 * objective.noise.precision * abs(point.loss)
    for halvings in range(_HALVINGS):
        z = _moved(point.z, step, longest * 0.5**halvings)
        if (trial := objective.at(z) or _short_of_zero(objective, point.z, z)) is None:
            continue
        move = _moved(trial.z, point.z, -1)
        slope = dot(point.gradient, move)
        if trial.loss < point.loss + 1e-4 * min(slope, 0):
            return trial
        # Where the change of the loss is lost in round-off, its slope still shows progress.
        if abs(slope) <= noise:
            flatter = abs(dot(trial.gradient, move)) < -0.9 * slope
            return trial if flatter and trial.loss <= point.loss + noise else None
    return None


def _short_of_zero(objective: Objective, old: Params, failed: Params) -> Point | None:
    """Most failures are a parameter that went negative: hold that one back, and not the rest."""
    before, after = objective.unknowns.values(old), objective.unknowns.values(failed)
    crossed = [name for name in old if old[name].ndim == 0 and before[name] * after[name] < 0]
    held = objective.unknowns.free({name: value / 2 for name, value in before.items()})
    return objective.at(failed | {name: held[name] for name in crossed}) if crossed else None


def _moved(z: Params, step: Params, length: float) -> Params:
    return {name: z[name] + length * step[name] for name in z}
