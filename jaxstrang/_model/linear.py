"""A model's linear part L, acting on all the fields of a state at once."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxstrang._base import Bool, PyTree, State
from jaxstrang._base.vectors import all_of
from jaxstrang._model.model import Model
from jaxstrang._space.modes import from_modes, to_modes


class Workload(enum.Enum):
    """How often a flow will be applied, and so how much preparation pays."""

    MANY_STEPS = enum.auto()
    ONE_STEP = enum.auto()
    OCCASIONAL = enum.auto()  # The time to compile it matters more than the time to run it.


class Basis(NamedTuple):
    """A way to hold an offset: by its values at the nodes, or by its modes."""

    enter: Callable[[State], State]
    leave: Callable[[State], State]
    advance: Callable[[PyTree, State], State]  # Applies a flow.


class Linear:
    """The operator L and its flow S_L. They act on the `offset` of a `state` from the lifting."""

    def __init__(self, model: Model, diffusion: str = "auto") -> None:
        self._diffusion, parts = diffusion, model.linear_part()
        self._each = lambda function: functools.partial(jax.tree.map, function, parts)
        self.nodes = Basis(lambda v: v, lambda v: v, self._each(lambda _, flow, v: flow(v)))
        self.modes = Basis(
            self._each(lambda part, v: to_modes(part.grid, v)),
            self._each(lambda part, v: from_modes(part.grid, v)),
            self._each(lambda _, flow, v: flow.on_modes(v)),
        )
        self.offset = self._each(lambda part, u: u - part.lifting)
        self.state = self._each(lambda part, offset: part.lifting + offset)
        self.eigenvalues = self._each(lambda part: part.eigenvalues())

    def flow(self, dt: jax.Array, workload: Workload) -> PyTree:
        """The flow S_L(dt) = exp(dt·L), ready to apply. By transform it compiles fastest."""
        diffusion = "fft" if workload is Workload.OCCASIONAL else self._diffusion
        return self._each(lambda part: part.flow(dt, diffusion))()

    def advance(self, flow: PyTree, u: State) -> State:
        """The state that a flow takes u to."""
        return self.state(self.nodes.advance(flow, self.offset(u)))

    def stays_at_nodes(self, flow: PyTree) -> Bool:
        """Whether no field's flow needs the transform."""
        answers = self._each(lambda _, flow: flow.stays_at_nodes())(flow)
        return all_of(jax.tree.leaves(answers))
