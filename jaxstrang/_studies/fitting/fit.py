"""The entry point for inverse problems."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jaxstrang._base import PyTree, checks
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import brief
from jaxstrang._host.progress import progress_bar
from jaxstrang._studies.fitting import search
from jaxstrang._studies.fitting.curvature import Curvature, Noise
from jaxstrang._studies.fitting.elimination import curvature_at
from jaxstrang._studies.fitting.misfit import Misfit, doubts_at, misfit_of
from jaxstrang._studies.fitting.objective import Objective, Point
from jaxstrang._studies.fitting.result import Finding, Fit
from jaxstrang._studies.fitting.unknowns import Params, Unknowns, unknowns
from jaxstrang._studies.fitting.verdict import is_at_minimum, judge


def fit(
    model: Callable[[Params], PyTree],
    initial: Mapping[str, PyTree],
    data: PyTree,
    *,
    bounds: Mapping[str, PyTree] | None = None,
    sigma: PyTree = None,
    penalty: Callable[[Params], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 200,
    progress: bool = False,
    nuisance: Collection[str] = (),
) -> Fit:
    """Minimise ½ Σ ((model(params) − data)/σ)² + penalty(params), and say how sure that is.

    Args:
        model: A JAX function from a dict like `initial` to an array, or to a pytree of them.
        initial: The starting values by name: numbers, arrays, or pytrees of them such as a
            network. What is no floating-point number in a network is held as it is.
        data: The measurements, laid out like the model's output. NaN means not measured.
        bounds: `(low, high)` for some of the names. Either may be infinite or None. For a pytree,
            one pair serves all its leaves, or a pytree of pairs serves those that it names.
        sigma: The noise level: one number, an array, or a pytree like `data`. Without it σ is 1
            in the loss, and the error bars use one level estimated from the residual.
        penalty: A function of the parameters to add to the loss.
        optimizer: An optax optimizer that steps from the loss and its gradient. The default needs
            no tuning: Levenberg-Marquardt for up to 32 unknowns, and L-BFGS for more.
        max_iterations: The most iterations to make.
        progress: Whether to show a progress bar.
        nuisance: The names that need no error bars, such as an unknown first frame or a network.
            The error bars of the others, up to 32 numbers, allow for them.

    Examples:
        >>> grid = js.Grid(32)
        >>> def model(params):
        ...     equation = js.AllenCahn(eps=params["eps"])
        ...     return js.solve(equation, grid, jnp.sin(grid.coords()[0]), [0, 1], dt=0.1).final
        >>> result = js.fit(model, {"eps": 1.0}, model({"eps": 0.3}), bounds={"eps": (0, np.inf)})
        >>> round(float(result.params["eps"]), 6), result.converged
        (0.3, True)
    """
    max_iterations = checks.as_count("max_iterations", max_iterations, least=0)
    if optimizer is not None:
        checks.require_type("optimizer", optimizer, optax.GradientTransformation, "optax.adam(0.1)")
    free = unknowns(initial, bounds, nuisance)
    misfit = misfit_of(model, penalty, free, data, sigma)
    objective = Objective(misfit, free, _noise(misfit, known=sigma is not None))
    start = objective.at(objective.origin)
    if start is None:
        raise ValueError(_why_not_finite(model, misfit, free))

    memory = search.Memory(objective, start)
    if optimizer is not None:
        steps = search.optax_steps(optimizer, memory)
    elif start.curvature is not None:
        steps = search.levenberg_marquardt(objective, start)
    else:
        steps = search.lbfgs(memory)
    curvature, history = _descend(steps, memory, max_iterations, progress)
    point, params = memory.point, free.params(memory.point.values)

    outputs, layout = jax.tree.flatten(point.prediction)
    leaves = zip(outputs, misfit.data, misfit.weights, strict=True)
    residuals = [jnp.where(w > 0, x.astype(d.dtype) - d, jnp.nan) for x, d, w in leaves]
    weighted = [np.multiply(*x, dtype=float) for x in zip(residuals, misfit.weights, strict=True)]
    verdict = judge(objective, point, curvature, weighted, spent=len(history) == max_iterations)
    doubts = [text for text, holds in doubts_at(misfit, point.values).items() if holds]
    for text in doubts:
        named = zip(free.labels, point.values, strict=True)
        values = ", ".join(f"{name} = {brief(value)}" for name, value in named)
        warn(f"{text} This concerns the fitted values, {values}.")
    findings = (*verdict.findings, *(Finding("solver_warning", text) for text in doubts))
    return Fit(
        params=params,
        stderr=None if verdict.stderr is None else _by_name(free, verdict.stderr),
        names=tuple(initial if verdict.stderr is None else free.names(free.reported)),
        correlation=verdict.correlation,
        identifiable=verdict.identifiable,
        prediction=point.prediction,
        residual=jax.tree.unflatten(layout, residuals),
        loss=point.loss,
        history=np.array(history),
        iterations=len(history),
        converged=verdict.converged,
        message=" ".join(["Converged."] * verdict.converged + [x.message for x in findings]),
        findings=findings,
    )


def _descend(
    steps: Iterator[Point], memory: search.Memory, limit: int, progress: bool
) -> tuple[Curvature | None, list[float]]:
    """Search, and leave `memory` at the best point. Return its curvature, and the losses."""
    objective, losses, next_check = memory.objective, [memory.point.loss], 5
    noise, best = objective.noise, memory.point
    round_off = (10 * noise.precision * noise.norm) ** 2
    with progress_bar("fit", limit, show=progress) as bar:
        while True:
            curvature = memory.point.curvature
            # With many unknowns the curvature costs as much as many steps, so wait for a plateau.
            plateau = max(noise.rough_variance(losses[-1]) / 500, round_off)
            if curvature is None and len(losses) > next_check and np.ptp(losses[-6:]) <= plateau:
                curvature, next_check = curvature_at(objective, memory), len(losses) * 3 // 2
            if (curvature and is_at_minimum(curvature, strictly=True)) or len(losses) > limit:
                break
            if (point := next(steps, None)) is None:
                break
            memory.update(point)
            if point.loss <= best.loss + objective.round_off(best):
                best = point
            losses.append(point.loss)
            bar.set_postfix(loss=point.loss, refresh=False)
            bar.update()
        bar.total = len(losses) - 1
    if best is not memory.point:  # A user's optimizer may climb.
        memory.update(best)
        curvature = best.curvature
    return curvature or curvature_at(objective, memory), losses[1:]


def _by_name(free: Unknowns, stderr: np.ndarray) -> Params:
    whole = np.zeros(free.count)
    whole[free.reported] = stderr
    pairs = zip(free.unflatten(whole), free.is_nuisance, strict=True)
    named = free.params([None if skip else jnp.asarray(x) for x, skip in pairs], whole=False)
    return {key: tree if jax.tree.leaves(tree) else None for key, tree in named.items()}


def _noise(misfit: Misfit, *, known: bool) -> Noise:
    pairs = zip(misfit.data, misfit.weights, strict=True)
    # In float64: a square that overflowed would make every point look like the minimum.
    norm = math.hypot(*(np.linalg.norm(np.multiply(*pair, dtype=float).ravel()) for pair in pairs))
    count = sum(int(jnp.count_nonzero(weights)) for weights in misfit.weights)
    return Noise(count, norm, known, misfit.precision)


def _why_not_finite(model: Callable[[Params], PyTree], misfit: Misfit, free: Unknowns) -> str:
    try:
        # With values that are not traced, the solver can name a bad one.
        outputs = jax.tree.leaves(model(free.params(free.start)))
    except ValueError as error:
        return f"The model is NaN at the start, because {error}"
    pairs = zip(outputs, misfit.weights, strict=True)
    if not all((jnp.isfinite(output) | (weights == 0)).all() for output, weights in pairs):
        return "The model is NaN or infinite at the start. Start from values where it runs."
    if not jnp.isfinite(misfit.penalty_at(free.start)):
        return "The penalty is NaN or infinite at the start."
    return (
        "The loss or its derivative is NaN or infinite at the start. Start from other values, or "
        "give sigma if the data are so large that their squares overflow."
    )
