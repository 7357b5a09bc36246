"""The Allen-Cahn equation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import checks
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import assign, brief, pytree, replaced
from jaxstrang._base.staging import Staged, as_partial, stage
from jaxstrang._model import halo, walls
from jaxstrang._model.grid import Grid, coordinates
from jaxstrang._model.potentials import DoubleWell, Potential

# Below this ε/h the grid holds a double-well interface back, and soon pins it.
_THINNEST = 0.6


@pytree()
@dataclasses.dataclass(frozen=True, kw_only=True)
class AllenCahn:
    """The equation uₜ = M (ε² Δu − F′(u)) + s(t, x).

    Its numbers are pytree leaves: they can be traced, batched and differentiated.

    Args:
        eps: ε ≥ 0, a length that sets the width of an interface.
        potential: F.
        mobility: M > 0, a rate.
        source: s, as a JAX function `source(t, *coords)`. It may close over values that are
            traced or differentiated, or be a `jax.tree_util.Partial`.

    Example:
        >>> js.AllenCahn(eps=0.1, potential=js.Logarithmic(theta=0.25)).potential
        Logarithmic(theta=0.25, theta_c=1.0)
    """

    eps: Any
    potential: Potential = dataclasses.field(default_factory=DoubleWell)
    mobility: Any = 1.0
    source: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.require_type("potential", self.potential, Potential, "js.DoubleWell()")
        assign(
            self,
            eps=checks.as_scalar("eps", self.eps),
            mobility=checks.as_scalar("mobility", self.mobility),
        )
        if self.source is not None:
            checks.require_type("source", self.source, Callable, "lambda t, x, y: jnp.sin(x)")
            assign(self, source=as_partial(self.source))
        self._check()

    def __repr__(self) -> str:
        source = "" if self.source is None else f", source={brief(self.source)}"
        rest = f"potential={self.potential}, mobility={brief(self.mobility)}{source}"
        return f"AllenCahn(eps={brief(self.eps)}, {rest})"

    def _source_at(self, grid: Grid, t: jax.Array) -> jax.Array:
        assert self.source is not None
        position = coordinates(grid, t.dtype)
        value = jnp.asarray(self.source(t, *position)).astype(t.dtype)
        return jnp.zeros_like(position[0]) + value

    def _check(self) -> checks.Verdict:
        return (
            checks.require_positive("eps", checks.as_scalar("eps", self.eps), or_zero=True)
            & checks.require_positive("mobility", checks.as_scalar("mobility", self.mobility))
            & self.potential._check()
        )

    def _time_scale(self) -> Any:
        """The time over which a typical field changes, however flat the potential."""
        return 1 / self.mobility

    def _growth_time(self) -> jax.Array:
        """The shortest time in which the reaction can grow a disturbance e-fold."""
        return 1 / (self.mobility * jnp.max(self.potential._growth_rate()))

    def _step_to_see_source(self, duration: jax.Array) -> Any:
        """Where a field rests, steps that nothing limits would pass over a source."""
        if self.source is None:
            return np.inf
        return jnp.minimum(self._growth_time().astype(duration.dtype) / 2, duration / 32)

    def _admits(self, name: str, largest: Any) -> checks.Verdict:
        finite = checks.require(
            largest < np.inf, lambda: f"{name} must be finite, but it holds {largest}."
        )
        return finite & self.potential._admits(name, largest)

    def _warn_if_unresolved(self, grid: Grid) -> None:
        axes = halo.coupled_axes(grid)
        if checks.is_traced(self.eps, self.potential) or not axes or float(self.eps) == 0:
            return
        widest = float(self.eps) * self.potential._interface_width() / _THINNEST
        coarsest = max(grid.spacing[axis] for axis in axes)
        if coarsest > widest:
            needed = tuple(
                max(n, math.ceil(n * h / widest)) if axis in axes else n
                for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True))
            )
            warn(
                f"With eps = {float(self.eps):g} an interface is too thin for a spacing of "
                f"{coarsest:.3g}: the grid will slow it or pin it. Use a shape of at least "
                f"{needed}, or eps of at least {float(self.eps) * coarsest / widest:.3g}."
            )


def bind(
    equation: AllenCahn, grid: Grid, dtype: np.dtype, *, with_source: bool = False
) -> tuple[AllenCahn, checks.Verdict]:
    """The equation as compiled code takes it, and whether its parameters are in range."""
    checks.require_type("equation", equation, AllenCahn, "js.AllenCahn(eps=0.1)")
    valid = equation._check()
    for wall in walls.dirichlet_axes(grid).values():
        equation.potential._admits(f"{wall}", np.abs([wall.low, wall.high]).max())
    equation = checks.cast(equation, dtype)
    source = (
        _stage_source(equation.source, grid, dtype) if with_source and equation.source else None
    )
    return replaced(equation, potential=equation.potential._bind(grid, dtype), source=source), valid


def _stage_source(source: Callable[..., Any], grid: Grid, dtype: np.dtype) -> Staged:
    position = [jax.ShapeDtypeStruct(grid.shape, dtype, sharding=grid.sharding)] * grid.ndim
    staged = stage(source, jax.ShapeDtypeStruct((), dtype), *position)
    result = staged.program.result
    if getattr(result, "shape", None) not in ((), grid.shape) or result.dtype.kind == "c":
        raise ValueError(
            f"source must give a real number or a field of shape {grid.shape}, got {result}."
        )
    return staged
