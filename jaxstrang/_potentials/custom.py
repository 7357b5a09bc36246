"""A user's own potential."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import Bool, Number, checks
from jaxstrang._base.pytree import assign, brief, pytree, replaced
from jaxstrang._base.tracing import as_partial, trace
from jaxstrang._potentials.integrated_flow import integrated_flow
from jaxstrang._potentials.protocol import AsField, Bulk, Potential, relative_width
from jaxstrang._potentials.reaction import ExactFlow, Reaction

_SAMPLES = np.linspace(0, 1, 257)


@pytree(init=False, repr=False)
class CustomPotential(Potential):
    """Any potential F(u), given as a JAX function.

    Args:
        density: F, as a function of one number. It may close over values that are traced or
            differentiated, or be a `jax.tree_util.Partial`.
        bounds: An interval that the solution stays in, usually from one phase to the other. The
            reaction is tabulated on it; outside it the result is still right, but slower.

    Example:
        >>> potential = js.CustomPotential(lambda u: u**2 * (1 - u) ** 2, bounds=(0, 1))
        >>> float(potential.density(0.5))
        0.0625
    """

    _function: Callable[..., ArrayLike] = dataclasses.field(metadata={"stored_as": "density"})
    _low: Number = dataclasses.field(metadata={"stored_as": "potential_low"})
    _high: Number = dataclasses.field(metadata={"stored_as": "potential_high"})

    def __init__(self, density: Callable[..., ArrayLike], *, bounds: Sequence[Number]) -> None:
        checks.require_function("density", density, "lambda u: (u**2 - 1) ** 2 / 4")
        if np.shape(checks.as_real("bounds", bounds)) != (2,):
            raise ValueError(f"bounds must be (low, high), got {bounds}.")
        low, high = (checks.as_scalar("bounds", end) for end in bounds)
        assign(self, _function=as_partial(density), _low=low, _high=high)
        self._check()

    def __repr__(self) -> str:
        low, high = map(brief, self.bounds)
        return f"CustomPotential({brief(self._function)}, bounds=({low}, {high}))"

    def density(self, u: ArrayLike) -> jax.Array:
        """F(u), point by point."""
        return _everywhere(self._at, jnp.asarray(checks.as_array("u", u)))

    @property
    def bounds(self) -> tuple[Number, Number]:
        """The interval that was given."""
        return self._low, self._high

    def _at(self, u: jax.Array) -> jax.Array:
        return jnp.asarray(self._function(u)).astype(u.dtype)

    def _as_bulk(self, dtype: np.dtype, as_field: AsField) -> Bulk:
        function = trace(self._function, jax.ShapeDtypeStruct((), dtype))
        if getattr(function.program.result, "shape", None) != ():
            raise ValueError(
                f"density must map one number to one number, but gave {function.program.result}. "
                "It cannot depend on position."
            )
        return _Differentiated(replaced(self, _function=function))

    def _check(self) -> Bool:
        low, high = map(checks.known, self.bounds)
        ordered = (-np.inf < low) & checks.is_below(low, high) & (high < np.inf)
        complaint = "bounds must be finite with low < high, got ({}, {})."
        return checks.require(ordered, lambda: complaint.format(low, high), low, high)


@pytree()
class _Differentiated(Bulk):
    potential: CustomPotential
    has_odd_force = False

    def force(self, u: jax.Array) -> jax.Array:
        return -_everywhere(jax.grad(self.potential._at), u)

    def exact_flow(self, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
        return integrated_flow(self, tau, v, tol)

    def reaction(self, asked: Reaction | None) -> Reaction:
        return asked or ExactFlow()

    def growth_rate(self) -> Number:
        with jax.ensure_compile_time_eval():
            return checks.known(_survey(self)[2])

    def interface_width(self) -> float:
        with jax.ensure_compile_time_eval():
            u, density, _ = map(np.asarray, _survey(self))
        peaks = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
        if not peaks.size:
            return np.inf
        peak = peaks[density[peaks].argmax()]
        wells = [np.nanargmin(density[:peak]), peak + np.nanargmin(density[peak:])]
        return relative_width(np.ptp(u[wells]), density[peak] - density[wells].mean())


def _everywhere(function: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
    for _ in range(u.ndim):
        function = jax.vmap(function)
    return function(u)


@jax.jit
def _survey(bulk: Bulk) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Points across the bounds, F at each, and the largest g′ among them."""
    bulk = jax.lax.stop_gradient(bulk)
    low, high = map(jnp.asarray, bulk.span())
    u = low + (high - low) * _SAMPLES.astype(low.dtype)
    slopes = jax.jvp(bulk.force, (u,), (jnp.ones_like(u),))[1]
    return u, bulk.potential.density(u), jnp.fmax(jnp.nanmax(slopes), 1e-30)
