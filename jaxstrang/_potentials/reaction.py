"""The reaction: the flow of u′ = −F′(u), which acts on each point alone."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays, checks
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._base.settings import Setting
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._potentials.protocol import Pointwise

_DEFAULT_TOL = {"float32": 1e-6, "float64": 1e-12}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Reaction(Setting, abc.ABC):
    """A numerical method for the reaction."""

    tol: float | None
    tabulate: bool

    def __post_init__(self) -> None:
        checks.require_choice("tabulate", self.tabulate, (True, False))
        if self.tol is not None:
            assign(self, tol=checks.as_setting("tol", self.tol))

    @abc.abstractmethod
    def _map(self, bulk: Pointwise, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
        """The map S v over a time τ, at every point; NaN where it misses `tol`."""


def tolerance(reaction: Reaction, dtype: np.dtype) -> float:
    """The reaction's `tol`, or the default for this precision."""
    return reaction.tol or _DEFAULT_TOL[dtype.name]


@pytree("tol", "tabulate", kw_only=True)
class ExactFlow(Reaction):
    """The solution of u′ = −F′(u) itself, as the reaction of a splitting.

    With it, Strang splitting keeps the maximum principle and dissipates the modified energy at
    every step length, for every potential, given the finite-difference Laplacian and no source.
    It is also far more accurate than `PRRK`.

    Args:
        tol: The error allowed in u in one step. By default 1e-12 in float64 and 1e-6 in float32.
            A miss sets the status.
        tabulate: Whether to solve on a few thousand nodes and interpolate, where that meets
            `tol`, and not at every point of every step.

    Examples:
        >>> equation = js.AllenCahn(eps=0.0, potential=js.Logarithmic(theta=0.25))
        >>> method = js.Strang(reaction=js.ExactFlow())
        >>> round(float(js.step(equation, js.Grid(1), [0.5], 100.0, method=method)[0]), 5)
        0.99933
    """

    tol: float | None = None
    tabulate: bool = True

    def _map(self, bulk: Pointwise, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
        u = bulk.exact_flow(tau, v, tol)
        return u if bulk.has_closed_form or tol >= np.finfo(v.dtype).eps else nan_unless(False, u)


@pytree("reaction")
class ReactionMap:
    """The map S of a reaction over a time `tau`. Calling it gives S v, and whether it succeeded."""

    reaction: Reaction
    bulk: Pointwise
    tau: jax.Array

    def __call__(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = self.pointwise(v)
        missed = False if self.is_closed_form() else ~jnp.isfinite(u) & jnp.isfinite(v)
        return u, ~jnp.any(missed)

    @jax.jit
    def pointwise(self, v: jax.Array) -> jax.Array:
        """S v, solved at every point."""
        return self.reaction._map(self.bulk, self.tau, self.bulk.confine(v), self.tol)

    @property
    def tol(self) -> float:
        return tolerance(self.reaction, self.tau.dtype)

    def modified_density(self, z: jax.Array) -> jax.Array:
        """The modified potential F̃(z): F̃′ = (z − S z)/τ, and F̃ = F at the span's midpoint."""
        if self.is_closed_form():
            return self.bulk.modified_density(self.tau, z)
        return _by_quadrature(self, z)

    def is_closed_form(self) -> bool:
        """Whether S is a formula, which cannot fail and needs no table."""
        return self.bulk.has_closed_form and isinstance(self.reaction, ExactFlow)


def rise_of_modified_density(
    step: Callable[[jax.Array], jax.Array], tau: jax.Array, start: jax.Array, z: jax.Array
) -> jax.Array:
    """F̃(z) − F̃(start), where every point has a map S of its own, and so its own panels."""

    def add_panel(total: jax.Array, ends: Arrays) -> tuple[jax.Array, None]:
        return total + _over_panel(step, tau, *(start + end * (z - start) for end in ends)), None

    mesh = _graded(64, 12).astype(z.dtype)
    return lax.scan(jax.checkpoint(add_panel), 0 * z, (mesh[:-1], mesh[1:]))[0]


def _over_panel(
    step: Callable[[jax.Array], jax.Array], tau: jax.Array, start: jax.Array, stop: jax.Array
) -> jax.Array:
    """The integral of F̃′(z) = (z − S z)/τ, by Gauss's rule."""

    def add_node(total: jax.Array, rule: np.ndarray) -> tuple[jax.Array, None]:
        point = start + (stop - start) * rule[0]
        return total + rule[1] * (point - step(point)), None

    rules = np.stack([(_NODES + 1) / 2, _WEIGHTS / 2], axis=1).astype(stop.dtype)
    return lax.scan(add_node, jnp.zeros_like(stop), rules)[0] * (stop - start) / tau


def _by_quadrature(react: ReactionMap, z: jax.Array) -> jax.Array:
    """F̃(z), by composite Gauss quadrature of F̃′ on a graded mesh."""
    bulk, step = react.bulk, lambda v: react(v)[0]
    integral = functools.partial(_over_panel, step, react.tau)
    low, high = bulk.span()
    centre = jnp.asarray((low + high) / 2, z.dtype)
    origin = bulk.density(centre)
    if bulk.varies_in_space():
        return origin + rise_of_modified_density(step, react.tau, centre, z)

    mesh = _graded(4096, 30)
    radius = lax.stop_gradient(jnp.maximum(abs(z - centre).max(), (high - low) / 2))
    edges = centre + radius * np.concatenate([-mesh[:0:-1], mesh]).astype(z.dtype)
    # In a call of their own, since the table may cover the field and not these panels.
    panels, middle = integral(edges[:-1], edges[1:]), len(mesh) - 1
    below = -jnp.cumsum(panels[:middle][::-1])[::-1]
    at_edges = jnp.concatenate([below, jnp.zeros(1, z.dtype), jnp.cumsum(panels[middle:])])
    nearest = jnp.clip(jnp.searchsorted(edges, z), 0, len(edges) - 1)
    return origin + at_edges[nearest] - integral(z, edges[nearest])


def _graded(count: int, depth: float) -> np.ndarray:
    """A mesh of [0, 1] that is graded towards both ends, where S is steep."""
    return np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-depth, depth, count))), [1]])
