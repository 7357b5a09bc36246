"""The mobility operator G, by which a field moves as uₜ = −G μ, where μ = K u − g, g = −∂F/∂u."""

import abc
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Number, Parameter
from jaxstrang._base.pytree import pytree
from jaxstrang._model.gradient import Gradient, Isotropic
from jaxstrang._space.flux import weighted_laplacian
from jaxstrang._space.grid import Grid, for_each_field, masked, mean
from jaxstrang._space.laplacian import laplacian
from jaxstrang._space.modes import Modes, largest_squared_wavenumber, squared_wavenumbers
from jaxstrang._tracing.functions import TracedFunction, at_every_point


@pytree()
class Kinetics(abc.ABC):
    """An operator G, in proportion to a mobility M."""

    grid: Grid
    mobility: Parameter
    conserves: ClassVar[bool] = True

    @abc.abstractmethod
    def eigenvalues(self) -> Modes: ...

    def increment(self, u: jax.Array, mu: jax.Array, dt: jax.Array) -> jax.Array:
        """The change −dt G μ."""
        return -dt * self.mobility * mu

    def largest_eigenvalue(self) -> Number:
        return self.mobility

    def net_force(self, gradient: Gradient, u: jax.Array, force: jax.Array) -> jax.Array:
        """The force g, with that of any constraint."""
        return force

    def relative_mobility(self, u: jax.Array) -> Number:
        """The mobility at each point, over M."""
        return 1.0


@pytree()
class Relaxation(Kinetics):
    """The kinetics of Allen-Cahn, G = M."""

    conserves = False

    def eigenvalues(self) -> Modes:
        return jnp.asarray(self.mobility)


@pytree()
class Multiplier(Kinetics):
    """Relaxation that keeps the mean by a Lagrange multiplier λ: uₜ = −M (μ − λ w(u))."""

    zeros: tuple[Parameter, Parameter] | None  # The zeros of the weight w; None for w = 1.
    mean: jax.Array | None = None  # The initial mean. Steps aim for it, so errors cannot add up.

    def eigenvalues(self) -> Modes:
        return jnp.where(squared_wavenumbers(self.grid, self.mobility.dtype) > 0, self.mobility, 0)

    def increment(self, u: jax.Array, mu: jax.Array, dt: jax.Array) -> jax.Array:
        return self.project(u, -dt * self.mobility * mu)

    def weight(self, u: jax.Array) -> jax.Array:
        """The weight w(u), whose largest value is 1."""
        if self.zeros is None:
            return masked(self.grid, jnp.ones_like(u))
        low, high = self.zeros
        return masked(self.grid, (u - low) * (high - u) * (4 / (high - low) ** 2))

    def multiplier(self, u: jax.Array, change: jax.Array) -> jax.Array:
        """The λ for which `change` + λ w has no mean."""
        weight, excess = mean(self.grid, self.weight(u)), mean(self.grid, change)
        return jnp.where(weight == 0, 0, -excess / jnp.where(weight == 0, 1, weight))

    def project(self, u: jax.Array, change: jax.Array) -> jax.Array:
        """The part of a change that keeps the mean: `change` + λ w."""
        return change + self.multiplier(u, change) * self.weight(u)

    def force_on_mean(self, gradient: Gradient, u: jax.Array) -> Number:
        """The mean of −K u, which the eigenvalues of G leave out."""
        if isinstance(gradient, Isotropic):
            return 0.0
        constant = squared_wavenumbers(self.grid, u.dtype) == 0  # Padding may repeat that mode.
        return -jnp.mean(gradient.eigenvalues(), where=constant) * mean(self.grid, u)

    def net_force(self, gradient: Gradient, u: jax.Array, force: jax.Array) -> jax.Array:
        return self.project(u, force + self.force_on_mean(gradient, u))


@pytree()
class Transport(Kinetics):
    """The kinetics of Cahn-Hilliard, G = −M Δ."""

    def eigenvalues(self) -> Modes:
        return self.mobility * squared_wavenumbers(self.grid, self.mobility.dtype)

    def largest_eigenvalue(self) -> Number:
        return self.mobility * largest_squared_wavenumber(self.grid)

    def increment(self, u: jax.Array, mu: jax.Array, dt: jax.Array) -> jax.Array:
        return dt * self.mobility * for_each_field(partial(laplacian, self.grid), self.grid, mu)


@pytree()
class VariableTransport(Transport):
    """Transport by G = −∇·(M(u) ∇). Its eigenvalues are those of the largest M in the bounds."""

    function: TracedFunction  # M(u), in the user's units,
    largest: jax.Array  # and its largest value in those.

    def relative_mobility(self, u: jax.Array) -> jax.Array:
        mobility = masked(self.grid, mobility_at(self.function, u))
        return mobility * (1 / lax.stop_gradient(self.largest))

    def increment(self, u: jax.Array, mu: jax.Array, dt: jax.Array) -> jax.Array:
        divergence = weighted_laplacian(self.grid, self.relative_mobility(u), mu)
        return dt * lax.stop_gradient(self.mobility) * divergence


def mobility_at(function: TracedFunction, u: jax.Array) -> jax.Array:
    """A user's M(u) at every point. Negative values count as 0."""
    values = at_every_point(function, u).astype(u.dtype)
    return jnp.where(values < 0, 0, values)
