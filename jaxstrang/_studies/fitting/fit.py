"""The entry point for inverse problems."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jaxstrang._base import PyTree, checks
from jaxstrang._base.errors import warn
from jaxstrang._base.progress import progress_bar
from jaxstrang._base.pytree import brief
from jaxstrang._studies.fitting import search
from jaxstrang._studies.fitting.curvature import Noise
from jaxstrang._studies.fitting.misfit import Misfit, doubts_at, misfit_of
from jaxstrang._studies.fitting.objective import Objective
from jaxstrang._studies.fitting.result import Fit
from jaxstrang._studies.fitting.variables import Interval, Params, unknowns
from jaxstrang._studies.fitting.verdict import is_at_minimum, judge


def fit(
    model: Callable[[Params], PyTree],
    initial: Mapping[str, ArrayLike],
    data: PyTree,
    *,
    bounds: Mapping[str, Interval] | None = None,
    sigma: PyTree = None,
    penalty: Callable[[Params], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 200,
    progress: bool = False,
) -> Fit:
    """Minimise ½ Σ ((model(params) − data)/σ)² + penalty(params), and say how sure that is.

    Args:
        model: A JAX function from a dict like `initial` to an array, or to a pytree of them.
        initial: The starting values by name: numbers or arrays.
        data: The measurements, laid out like the model's output. NaN means not measured.
        bounds: `(low, high)` for some of the names. Either may be infinite or None.
        sigma: The noise level: one number, an array, or a pytree like `data`. Without it σ is 1
            in the loss, and the error bars use one level estimated from the residual.
        penalty: A function of the parameters to add to the loss.
        optimizer: An optax optimizer that steps from the loss and its gradient. The default,
            L-BFGS, needs no tuning.
        max_iterations: The most iterations to make.
        progress: Whether to show a progress bar.

    Example:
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
    free = unknowns(initial, bounds)
    misfit = misfit_of(model, penalty, free.start, data, sigma)
    objective = Objective(misfit, free, _noise(misfit, known=sigma is not None))
    start = objective.at(free.free(free.start))
    if start is None:
        raise ValueError(_why_not_finite(model, misfit, free.start))

    downhill = search.lbfgs if optimizer is None else functools.partial(search.follow, optimizer)
    point, steps = start, downhill(objective, start)
    history: list[float] = []
    with progress_bar("fit", max_iterations, show=progress) as bar:
        while not is_at_minimum(objective, point, start, strictly=True):
            if len(history) == max_iterations or (better := next(steps, None)) is None:
                break
            point = better
            history.append(point.loss)
            bar.set_postfix(loss=point.loss, refresh=False)
            bar.update()
        bar.total = len(history)

    outputs, layout = jax.tree.flatten(point.prediction)
    residuals = [
        jnp.where(weights > 0, output.astype(values.dtype) - values, jnp.nan)
        for output, values, weights in zip(outputs, misfit.data, misfit.weights, strict=True)
    ]
    weighted = list(map(functools.partial(np.multiply, dtype=float), residuals, misfit.weights))
    verdict = judge(objective, point, start, weighted, spent=len(history) == max_iterations)
    doubts = [text for text, holds in doubts_at(misfit, point.params).items() if holds]
    for text in doubts:
        values = ", ".join(f"{name} = {brief(value)}" for name, value in point.params.items())
        warn(f"{text} This concerns the fitted values, {values}.")
    return Fit(
        params=point.params,
        stderr=None if verdict.stderr is None else free.unflatten(verdict.stderr),
        names=tuple(initial) if verdict.stderr is None else free.names(),
        correlation=verdict.correlation,
        identifiable=verdict.identifiable,
        prediction=point.prediction,
        residual=jax.tree.unflatten(layout, residuals),
        loss=point.loss,
        history=np.array(history),
        iterations=len(history),
        converged=verdict.converged,
        message=" ".join([verdict.message, *doubts]),
    )


def _noise(misfit: Misfit, *, known: bool) -> Noise:
    pairs = zip(misfit.data, misfit.weights, strict=True)
    # In float64: a square that overflowed would make every point look like the minimum.
    norm = math.hypot(*(np.linalg.norm(np.multiply(*pair, dtype=float).ravel()) for pair in pairs))
    count = sum(int(jnp.count_nonzero(weights)) for weights in misfit.weights)
    return Noise(count, norm, known, misfit.precision)


def _why_not_finite(model: Callable[[Params], PyTree], misfit: Misfit, start: Params) -> str:
    try:
        # With values that are not traced, the solver can name a bad one.
        outputs = jax.tree.leaves(model(start))
    except ValueError as error:
        return f"The model is NaN at the start, because {error}"
    pairs = zip(outputs, misfit.weights, strict=True)
    if not all((jnp.isfinite(output) | (weights == 0)).all() for output, weights in pairs):
        return "The model is NaN or infinite at the start. Start from values where it runs."
    if not jnp.isfinite(misfit.penalty_at(start)):
        return "The penalty is NaN or infinite at the start."
    return (
        "The loss or its derivative is NaN or infinite at the start. Start from other values, or "
        "give sigma if the data are so large that their squares overflow."
    )
