"""A linear operator that differs between the members of a stack."""

import dataclasses
from collections.abc import Callable

import jax

from jaxstrang._base import Bool, Number, PyTree
from jaxstrang._base.pytree import pytree
from jaxstrang._base.vectors import all_of
from jaxstrang._space.diffusion import Diffusion
from jaxstrang._space.grid import Grid
from jaxstrang._space.modes import Diagonal, Modes


@dataclasses.dataclass(frozen=True)
class EachMember:
    """The operator `of(factor)` for each of the factors. It acts on u − `lifting`."""

    grid: Grid
    of: Callable[[jax.Array], "Diffusion | Diagonal | EachMember"]
    factors: jax.Array
    lifting: Number

    def eigenvalues(self) -> Modes:
        return jax.vmap(lambda x: self.of(x).eigenvalues())(self.factors)

    def flow(self, dt: jax.Array, choice: str) -> "MemberFlows":
        return MemberFlows(jax.vmap(lambda x: self.of(x).flow(dt, choice))(self.factors))


@pytree()
class MemberFlows:
    """The flows of an `EachMember`, stacked."""

    flows: PyTree

    def __call__(self, u: jax.Array) -> jax.Array:
        return jax.vmap(lambda flow, u: flow(u))(self.flows, u)

    def on_modes(self, modes: Modes) -> Modes:
        return jax.vmap(lambda flow, modes: flow.on_modes(modes))(self.flows, modes)

    def stays_at_nodes(self) -> Bool:
        if not hasattr(self.flows, "widths") or not self.flows.widths:
            return self.flows.stays_at_nodes()
        return all_of(jax.vmap(lambda flow: flow.stays_at_nodes())(self.flows))
