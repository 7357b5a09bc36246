"""The flow of u′ = −F′(u), which acts on each point alone."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

from jaxstrang._base import checks
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._flows import tabulated
from jaxstrang._flows.interval_table import IntervalTable, tabulate_interval
from jaxstrang._model import blocks
from jaxstrang._model.grid import Grid
from jaxstrang._model.logarithmic import Logarithmic
from jaxstrang._model.potentials import Potential

_DEFAULT_TOL = {"float32": 1e-6, "float64": 1e-12}


class Reaction(abc.ABC):
    """A way to compute the reaction flow."""

    tol: float | None
    tabulate: bool

    def __post_init__(self) -> None:
        checks.require_choice("tabulate", self.tabulate, (True, False))
        if self.tol is not None:
            assign(self, tol=checks.as_setting("tol", self.tol))

    @abc.abstractmethod
    def _map(self, potential: Potential, tau: jax.Array, v: jax.Array) -> jax.Array:
        """The flow over a time `tau`, at every point. NaN where it misses its tolerance."""

    def _for(self, potential: Potential) -> "Reaction":
        """The flow to use in this one's place, where a potential has a better."""
        return self

    def _longest_tau(self, potential: Potential) -> Any:
        """The longest τ for which a splitting with this flow is provably stable."""
        return np.inf

    def _check_step(self, potential: Potential, dt: Any, mobility: Any) -> checks.Verdict:
        """Whether the flow is defined for this step."""
        return True

    def _warn_if_doubtful(self, potential: Potential, dt: Any, mobility: Any) -> None:
        """Warn of a step for which the guarantees are not proved."""
        return

    def _tolerance(self, dtype: np.dtype) -> float:
        return _DEFAULT_TOL[dtype.name] if self.tol is None else self.tol

    def _prepare(self, potential: Potential, tau: jax.Array, *, worth_a_table: bool) -> "React":
        """The flow over a time `tau`, made ready to be applied many times."""
        tables: tabulated.Tables | IntervalTable | None = None
        if self.tabulate and worth_a_table and not potential._varies_in_space():
            pointwise, tol = functools.partial(_apply, self), self._tolerance(tau.dtype)
            if isinstance(potential, Logarithmic):
                tables = tabulated.tabulate(
                    pointwise, potential._confine, (potential, tau), tau.dtype, tol
                )
            else:
                interval = checks.cast(potential._span(), tau.dtype)
                tables = tabulate_interval(pointwise, (potential, tau), interval, tau.dtype, tol)
        return React(self, potential, tau, tables)

    def _checked_map(self, potential: Potential, tau: jax.Array, v: jax.Array) -> Any:
        return tabulated.checked(self._map(potential, tau, v), v)


@pytree("reaction")
@dataclasses.dataclass(frozen=True)
class React:
    """A prepared flow. Calling it gives the new values, and whether that succeeded."""

    reaction: Reaction
    potential: Potential
    tau: jax.Array
    tables: tabulated.Tables | IntervalTable | None

    def __call__(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.tables is None:
            v = self.potential._confine(v)
            return self.reaction._checked_map(self.potential, self.tau, v)
        return self.tables.look_up((self.potential, self.tau), v)

    def specs(self, grid: Grid) -> Any:
        """How its leaves are split over devices."""
        field = blocks.field_spec(grid.sharding) if self.potential._varies_in_space() else P()
        return jax.tree.map(lambda leaf: field if np.ndim(leaf) else P(), self)

    def on_grid(self, grid: Grid, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same for a field. Devices iterate on their own and share only the outcome."""

        def of_block(react: React, block: jax.Array) -> tuple[jax.Array, jax.Array]:
            block, succeeded = react(block)
            return block, blocks.on_every_device(grid.sharding, succeeded)

        spec = blocks.field_spec(grid.sharding)
        return blocks.on_blocks(grid.sharding, of_block, (self.specs(grid), spec), (spec, P()))(
            self, v
        )


@functools.partial(jax.jit, static_argnums=0)
def _apply(reaction: Reaction, parameters: tuple[Potential, jax.Array], v: jax.Array) -> jax.Array:
    potential, tau = parameters
    return reaction._map(potential, tau, potential._confine(v))
