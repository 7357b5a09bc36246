"""A bulk energy that a user writes as one function of all the fields."""

import jax
import jax.numpy as jnp

from jaxstrang._base import State
from jaxstrang._base.pytree import dtype_of, pytree
from jaxstrang._potentials.protocol import Bulk
from jaxstrang._tracing.functions import TracedFunction
from jaxstrang._tracing.programs import with_quick_sums


@pytree()
class Density(Bulk):
    """The density F = function(u), or 0. It gets whole fields, so it need not be pointwise."""

    function: TracedFunction | None

    def density(self, u: State) -> jax.Array:
        return jnp.asarray(0 if self.function is None else self.function(u)).astype(dtype_of(u))

    @with_quick_sums
    def force(self, u: State) -> State:
        density, pull_back = jax.vjp(self.density, u)
        return pull_back(-jnp.ones_like(density))[0]
