"""A bulk energy that a user writes as one function of all the fields."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import State
from jaxstrang._base.pytree import dtype_of, pytree
from jaxstrang._potentials.protocol import Bulk
from jaxstrang._space.grid import Grid, eagerly, first_cell, jit_on_grid, masked, weighted
from jaxstrang._tracing.functions import TracedFunction
from jaxstrang._tracing.programs import with_quick_sums


@pytree()
class Density(Bulk):
    """The density F = function(u), or 0. It gets whole fields, so it need not be pointwise."""

    function: TracedFunction | None
    grid: Grid
    donor: jax.Array | None  # On a sample, the mask of the cell whose values fill the outside.

    @classmethod
    def on(cls, grid: Grid, function: TracedFunction | None) -> "Density":
        with eagerly(grid):
            return cls(function, grid, None if grid.domain is None else _fullest_cell(grid))

    def density(self, u: State) -> jax.Array:
        value = 0 if self.function is None else self.function(self.filled(u))
        return jnp.asarray(value).astype(dtype_of(u))

    @with_quick_sums
    def force(self, u: State) -> State:
        if self.function is None:
            return jax.tree.map(jnp.zeros_like, u)
        density, pull_back = jax.vjp(self.density, u)
        (force,) = pull_back(-weighted(self.grid, jnp.ones_like(density)))
        return jax.tree.map(lambda x: weighted(self.grid, x, -1), force)

    def filled(self, u: State) -> State:
        if (donor := self.donor) is None:
            return u

        def of_field(u: jax.Array) -> jax.Array:
            value = jnp.where(donor, u, 0).sum(range(-self.grid.ndim, 0), keepdims=True)
            return masked(self.grid, u, lax.stop_gradient(value))

        return jax.tree.map(of_field, u)


@jit_on_grid
def _fullest_cell(grid: Grid) -> jax.Array:
    """The mask of the first cell among those with the largest fraction."""
    assert grid.domain is not None
    return first_cell(grid, jnp.asarray(grid.domain == jnp.max(grid.domain)))
