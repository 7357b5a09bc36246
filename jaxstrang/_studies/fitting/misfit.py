"""The loss ½ Σ ((model − data)/σ)² + penalty, and its derivatives."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Number, PyTree, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.pytree import pytree, select
from jaxstrang._base.vectors import plus
from jaxstrang._solver.solution import Solution
from jaxstrang._studies.fitting.unknowns import Leaves, Params, Unknowns
from jaxstrang._tracing.doubts import Doubts, doubts_in
from jaxstrang._tracing.functions import TracedFunction, require_arguments, trace

Model = Callable[[Params], PyTree]


@pytree()
class Misfit:
    """The terms of the loss. `data` and `weights` (1/σ, or 0 if unmeasured) go by output leaf."""

    model: TracedFunction
    penalty: TracedFunction | None
    data: list[jax.Array]
    weights: list[jax.Array]

    def residuals(self, params: Leaves) -> tuple[jax.Array, PyTree]:
        """All the weighted residuals as one vector, and the prediction."""
        prediction = self.model(params)
        leaves = zip(jax.tree.leaves(prediction), self.data, self.weights, strict=True)
        parts = [jnp.where(w > 0, x.astype(d.dtype) - d, 0) * w for x, d, w in leaves]
        return jnp.concatenate([part.ravel() for part in parts]), prediction

    def penalty_at(self, params: Leaves) -> jax.Array:
        return jnp.asarray(self.penalty(params) if self.penalty else 0, float)

    def loss(self, params: Leaves) -> tuple[jax.Array, PyTree]:
        """The loss ½ Σ r² + penalty for the weighted residuals r, and the prediction."""
        residuals, prediction = self.residuals(params)
        return (residuals**2).sum() / 2 + self.penalty_at(params), prediction

    @property
    def precision(self) -> float:
        """The machine epsilon of the model's output."""
        return max(float(np.finfo(x.dtype).eps) for x in jax.tree.leaves(self.model.program.result))


_doubts = bounded_jit(TracedFunction.doubts)


def doubts_at(misfit: Misfit, params: Leaves) -> Doubts:
    """The warnings that the model would give at these values, if they were not traced."""
    return _doubts(misfit.model, params) if doubts_in(misfit.model.program.jaxpr) else {}


class Derivatives(NamedTuple):
    loss: Number
    prediction: PyTree
    residuals: jax.Array
    image: jax.Array  # J v, for the Jacobian J of the residuals.
    product: Leaves  # (JᵀJ + H) v, for the penalty's Hessian H; or without a v, the gradient.


def derivatives(misfit: Misfit, params: Leaves, direction: Leaves | None = None) -> Derivatives:
    """The loss with its gradient, or with the Gauss-Newton matrix times a `direction` v."""
    # Arrays of one kind, and one program for both, since it takes long to compile.
    given = list(map(np.asarray, params if direction is None else direction))
    return _derivatives(misfit, params, given, np.array(direction is not None))


@bounded_jit
def _derivatives(misfit: Misfit, params: Leaves, v: Leaves, has_v: jax.Array) -> Derivatives:
    def forward() -> jax.Array:
        return jax.jvp(misfit.residuals, (params,), (v,), has_aux=True)[1]

    residuals, pull_back, prediction = jax.vjp(misfit.residuals, params, has_aux=True)
    image = lax.cond(has_v, forward, lambda: residuals)
    penalty, slope = jax.value_and_grad(misfit.penalty_at)(params)
    product = plus(pull_back(image)[0], select(has_v, penalty_product(misfit, params, v), slope))
    return Derivatives((residuals**2).sum() / 2 + penalty, prediction, residuals, image, product)


@bounded_jit
def jacobian_along(misfit: Misfit, params: Leaves, basis: Leaves) -> tuple[PyTree, ...]:
    """The residuals, their derivatives along the rows of `basis`, and the prediction."""
    jvp = functools.partial(jax.jvp, misfit.residuals, (params,), has_aux=True)
    return jax.vmap(jvp, out_axes=(None, 0, None))((basis,))


@bounded_jit
def penalty_along(misfit: Misfit, params: Leaves, basis: Leaves) -> tuple[jax.Array, ...]:
    """The penalty, with its gradient and its Hessian along the rows of `basis`."""

    def penalty(steps: jax.Array) -> jax.Array:
        # By default a GPU would round the factors to TF32, which has three digits.
        product = functools.partial(jnp.tensordot, axes=1, precision="highest")
        pairs = zip(params, basis, strict=True)
        return misfit.penalty_at([x + product(steps.astype(x.dtype), b) for x, b in pairs])

    zero = jnp.zeros(len(basis[0]))
    return *jax.value_and_grad(penalty)(zero), jax.hessian(penalty)(zero)


@bounded_jit
def penalty_product(misfit: Misfit, params: Leaves, direction: Leaves) -> Leaves:
    """The penalty's Hessian times a direction."""
    return jax.jvp(jax.grad(misfit.penalty_at), (params,), (direction,))[1]


def misfit_of(
    model: Model, penalty: Model | None, unknowns: Unknowns, data: PyTree, sigma: PyTree
) -> Misfit:
    """Trace the user's functions, and check the data against the model's output."""
    traced = _trace("model", model, unknowns, "lambda params: js.solve(...).us")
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
    traced_penalty = None if penalty is None else _trace_penalty(penalty, unknowns)
    return Misfit(traced, traced_penalty, values, weights)


def _weights(name: str, measured: np.ndarray, sigma: object) -> np.ndarray:
    level = np.asarray(checks.as_real(f"sigma for {name}", 1.0 if sigma is None else sigma))
    try:
        level = np.where(measured, np.broadcast_to(level, measured.shape), 1)
    except ValueError:
        message = f"sigma has shape {level.shape}, which does not fit {name}, {measured.shape}."
        raise ValueError(message) from None
    checks.require_positive("sigma", level)
    return measured / level


def _trace(name: str, function: Model, unknowns: Unknowns, example: str) -> TracedFunction:
    checks.require_function(name, function, example)
    require_arguments(name, "params", function, {})
    return trace(name, "params", lambda leaves: function(unknowns.params(leaves)), unknowns.start)


def _trace_penalty(penalty: Model, unknowns: Unknowns) -> TracedFunction:
    traced = _trace("penalty", penalty, unknowns, 'lambda params: (params["u0"] ** 2).sum()')
    if getattr(traced.program.result, "shape", None) != ():
        raise ValueError(f"penalty must return one number, got {traced.program.result}.")
    return traced
