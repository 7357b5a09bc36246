"""The loss ½ Σ ((model − data)/σ)² + penalty, and its derivatives."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxstrang._base import PyTree, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.doubts import Doubts, doubts_in
from jaxstrang._base.pytree import pytree
from jaxstrang._base.tracing import TracedFunction, trace
from jaxstrang._solver.solution import Solution
from jaxstrang._studies.fitting.variables import Params

Model = Callable[[Params], PyTree]


@pytree()
class Misfit:
    """`data` and `weights` have one array per leaf of the model's output, zero where unmeasured."""

    model: TracedFunction
    penalty: TracedFunction | None
    data: list[jax.Array]
    weights: list[jax.Array]

    def residuals(self, prediction: PyTree) -> list[jax.Array]:
        leaves = zip(jax.tree.leaves(prediction), self.data, self.weights, strict=True)
        return [jnp.where(w > 0, x.astype(d.dtype) - d, 0) * w for x, d, w in leaves]

    def penalty_at(self, params: Params) -> jax.Array:
        return jnp.asarray(self.penalty(params) if self.penalty else 0, float)

    def loss(self, params: Params) -> tuple[jax.Array, PyTree]:
        """The loss, and the prediction that it judges."""
        prediction = self.model(params)
        squares = sum((r**2).sum() for r in self.residuals(prediction))
        return squares / 2 + self.penalty_at(params), prediction

    @property
    def precision(self) -> float:
        """The machine epsilon of the model's output."""
        return max(float(np.finfo(x.dtype).eps) for x in jax.tree.leaves(self.model.program.result))


loss_and_gradient = bounded_jit(jax.value_and_grad(Misfit.loss, argnums=1, has_aux=True))


def doubts_at(misfit: Misfit, params: Params) -> Doubts:
    """What the model would warn of at these values, if they were not traced."""
    return _doubts(misfit.model, params) if doubts_in(misfit.model.program.jaxpr) else {}


_doubts = bounded_jit(TracedFunction.doubts)


@functools.partial(bounded_jit, static_argnums=[2])
def linearize(misfit: Misfit, params: Params, order: tuple[str, ...]) -> tuple[PyTree, ...]:
    """The prediction; the triangular factor of [Jacobian, residual]; the penalty to second order.

    The factor says all that JᵀJ does, without squaring the condition number.
    """
    vector = jnp.concatenate([params[name].ravel().astype(float) for name in order])
    unravel = ravel_pytree([params[name].astype(float) for name in order])[1]

    def params_at(vector: jax.Array) -> Params:
        return {k: x.astype(params[k].dtype) for k, x in zip(order, unravel(vector), strict=True)}

    def residual(vector: jax.Array) -> tuple[jax.Array, PyTree]:
        prediction = misfit.model(params_at(vector))
        flat = jnp.concatenate([r.ravel() for r in misfit.residuals(prediction)])
        return flat, (flat, prediction)

    def penalty(vector: jax.Array) -> jax.Array:
        return misfit.penalty_at(params_at(vector))

    jacobian, (flat, prediction) = jax.jacfwd(residual, has_aux=True)(vector)
    factor = jnp.linalg.qr(jnp.column_stack([jacobian, flat]), mode="r")
    return prediction, factor, *jax.value_and_grad(penalty)(vector), jax.hessian(penalty)(vector)


def misfit_of(
    model: Model, penalty: Model | None, start: Params, data: PyTree, sigma: PyTree
) -> Misfit:
    """Trace the user's functions, and check the data against the model's output."""
    checks.require_function("model", model, "lambda params: js.solve(...).us")
    traced = trace("model", "params", model, start)
    if isinstance(traced.program.result, Solution):
        raise ValueError("The model must return arrays, not a Solution: return solution.us, say.")
    tree: Any  # JAX's stubs leave out its methods.
    named, tree = jax.tree.flatten_with_path(traced.program.result)
    try:
        parts = tree.flatten_up_to(data)
    except (TypeError, ValueError):
        raise ValueError(f"data is not laid out like the model's output, {tree}.") from None
    try:
        levels = tree.flatten_up_to(sigma)
    except (TypeError, ValueError):
        if isinstance(sigma, Mapping):
            raise ValueError(f"sigma has the keys {list(sigma)}, not those of the data.") from None
        levels = [sigma] * len(parts)
    values, weights = [], []
    for (path, output), part, level in zip(named, parts, levels, strict=True):
        name = f"data{jax.tree_util.keystr(path)}"
        value = np.asarray(checks.as_real(name, part))
        if value.shape != output.shape:
            raise ValueError(f"{name} has shape {value.shape}, but the model gives {output.shape}.")
        if not checks.is_float(output):
            raise ValueError(f"The model gives {output.dtype} for {name}, which has no derivative.")
        if np.isinf(value).any():
            raise ValueError(f"{name} holds infinity. Mark what was not measured with NaN.")
        values.append(jnp.asarray(np.nan_to_num(value), float))
        weights.append(jnp.asarray(_weights(name, ~np.isnan(value), level), float))
    if not any(weight.any() for weight in weights):
        raise ValueError("No data is left to fit: every entry is NaN.")
    return Misfit(traced, _trace_penalty(penalty, start), values, weights)


def _weights(name: str, measured: np.ndarray, sigma: object) -> np.ndarray:
    level = np.asarray(checks.as_real(f"sigma for {name}", 1.0 if sigma is None else sigma))
    try:
        level = np.where(measured, np.broadcast_to(level, measured.shape), 1)
    except ValueError:
        raise ValueError(
            f"sigma has shape {level.shape}, which does not fit {name}, {measured.shape}."
        ) from None
    checks.require_positive("sigma", level)
    return measured / level


def _trace_penalty(penalty: Model | None, start: Params) -> TracedFunction | None:
    if penalty is None:
        return None
    checks.require_function("penalty", penalty, 'lambda params: (params["u0"] ** 2).sum()')
    traced = trace("penalty", "params", penalty, start)
    if getattr(traced.program.result, "shape", None) != ():
        raise ValueError(f"penalty must return one number, got {traced.program.result}.")
    return traced
