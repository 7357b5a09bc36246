"""The settings that Allen-Cahn and Cahn-Hilliard share."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, checks
from jaxstrang._base.pytree import assign, brief, replaced
from jaxstrang._equations.protocol import Equation
from jaxstrang._equations.source import trace_source
from jaxstrang._potentials.protocol import Pointwise, Potential, as_bulk
from jaxstrang._space import walls
from jaxstrang._space.grid import Grid, as_field
from jaxstrang._space.operators import Operator, Symbol, ignores_walls, spectrum
from jaxstrang._tracing.clock import FunctionOfTime
from jaxstrang._tracing.functions import as_partial

_Parts = tuple[Pointwise, FunctionOfTime | None, Number | None, jax.Array | None, Bool | None]


class PhaseField(Equation):
    """An equation for one field, with ε, a potential, and maybe a source, an operator or noise."""

    eps: Number
    potential: Potential
    source: Callable[..., ArrayLike] | None
    operator: Operator | None
    noise: Number

    def __post_init__(self) -> None:
        checks.require_type("potential", self.potential, Potential, "js.DoubleWell()")
        checks.require_type(
            "operator", self.operator, Operator | None, "js.Symbol(lambda k2: k2**0.75)"
        )
        assign(self, **{x: checks.as_scalar(x, getattr(self, x)) for x in ("eps", "noise")})
        if self.source is not None:
            checks.require_function("source", self.source, "lambda t, x, y: jnp.sin(x)")
            assign(self, source=as_partial(self.source))
        self._check()

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        names = [name for name in names if name != "noise" or self._has_noise()]
        shown = (f"{name}={brief(x)}" for name in names if (x := getattr(self, name)) is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _check(self) -> Bool:
        return checks.require_positive("noise", checks.as_scalar("noise", self.noise), or_zero=True)

    def _has_noise(self) -> bool:
        return not (type(self.noise) is float and self.noise == 0)

    def _parts(self, grid: Grid, dtype: np.dtype) -> "_Parts":
        bulk = as_bulk(self.potential, dtype, lambda name, x: _parameter_field(name, x, grid))
        for wall in walls.dirichlet_axes(grid).values():
            bulk.admits(f"{wall}", np.abs([wall.low, wall.high]).max())
        source = None if self.source is None else trace_source(self.source, grid, dtype)
        symbol, sound = (
            (None, None) if self.operator is None else spectrum(self.operator, grid, dtype)
        )
        if isinstance(self.operator, Symbol) and sound is not None:
            sound &= ignores_walls(self.operator, grid, dtype)
        return bulk, source, self.noise if self._has_noise() else None, symbol, sound

    def _unforced(self) -> Self:
        return replaced(self, source=None, noise=0.0)

    def _phases(self) -> tuple[Number, Number]:
        return self.potential.bounds


def _parameter_field(name: str, value: Array, grid: Grid) -> Array:
    if value.shape != grid.shape:
        raise ValueError(
            f"{name} must be one number or a field of shape {grid.shape}, got shape "
            f"{value.shape}. For a batch, wrap the call in jax.vmap."
        )
    return as_field(name, value, grid)
