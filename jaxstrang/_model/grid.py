"""Uniform grids on boxes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxstrang._base import checks, memory
from jaxstrang._base.pytree import assign, pytree, replaced
from jaxstrang._model import blocks


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """Walls on which u is fixed.

    Args:
        low: u on the wall at the axis's lower bound.
        high: u on the wall at its upper bound.

    Example:
        >>> grid = js.Grid(4, bounds=(0, 1), boundary=js.Dirichlet(1, -1))
        >>> grid.coords()[0].tolist()
        [0.125, 0.375, 0.625, 0.875]
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if checks.is_traced(self.low, self.high):
            raise ValueError("The values of Dirichlet cannot be traced, as a grid is static.")
        ends = {end: checks.as_real(end, getattr(self, end)) for end in ("low", "high")}
        if any(value.ndim or not np.isfinite(value) for value in ends.values()):
            raise ValueError(f"Dirichlet takes two finite numbers, got {self.low} and {self.high}.")
        assign(self, **{end: float(value) for end, value in ends.items()})


@pytree("shape", "bounds", "boundary", "laplacian", "sharding")
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A box in 1 to 3 dimensions with the spacing h = (high − low)/n along each axis.

    A periodic axis has the nodes low + j·h, and one with walls the cell centres low + (j + ½)·h.

    Args:
        shape: The number of nodes along each axis.
        bounds: One `(low, high)`, or one per axis.
        boundary: `"periodic"`, `"neumann"` or `Dirichlet(low, high)`; one value, or one per axis.
        laplacian: `"finite_difference"`, the second difference, which keeps the maximum
            principle; or `"spectral"`, which is far more accurate on smooth fields and can
            overshoot on rough ones.
        sharding: How a field is split over devices. One axis must be left whole.

    Example:
        >>> grid = js.Grid((8, 4), bounds=[(0, 2), (-1, 1)])
        >>> grid.spacing
        (0.25, 0.5)
        >>> x, y = grid.coords()
        >>> float(grid.integrate(jnp.ones_like(x)))
        4.0
    """

    shape: tuple[int, ...]
    bounds: tuple[tuple[float, float], ...]
    boundary: tuple[Any, ...]
    laplacian: str
    sharding: NamedSharding | None

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        bounds: Any = (0, 2 * math.pi),
        boundary: Any = "periodic",
        laplacian: str = "finite_difference",
        sharding: NamedSharding | None = None,
    ) -> None:
        if checks.is_traced(shape):
            raise ValueError("shape cannot be traced, as a grid is static. Loop over it in Python.")
        sizes = tuple(checks.as_count("each size in shape", n) for n in np.ravel(shape).tolist())
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"shape must have 1 to 3 sizes, got {shape!r}.")
        checks.require_choice("laplacian", laplacian, ("finite_difference", "spectral"))
        if sharding is not None:
            blocks.check_sharding(sharding, sizes)
        assign(
            self,
            shape=sizes,
            bounds=_bounds_per_axis(bounds, len(sizes)),
            boundary=_boundary_per_axis(boundary, len(sizes)),
            laplacian=laplacian,
            sharding=sharding,
        )

    def __repr__(self) -> str:
        def once_or_each(parts: list[str]) -> str:
            return parts[0] if len(set(parts)) == 1 else f"[{', '.join(parts)}]"

        bounds = once_or_each([f"({low:.6g}, {high:.6g})" for low, high in self.bounds])
        boundary = once_or_each(list(map(repr, self.boundary)))
        split = f", sharding={self.sharding.spec}" if self.sharding else ""
        rest = f"boundary={boundary}, laplacian={self.laplacian!r}{split}"
        return f"Grid({self.shape}, bounds={bounds}, {rest})"

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance h between nodes along each axis."""
        return tuple((hi - lo) / n for (lo, hi), n in zip(self.bounds, self.shape, strict=True))

    def coords(self) -> tuple[jax.Array, ...]:
        """One array of the grid's shape per axis, in `"ij"` order."""
        require_room_for(self, self.ndim)
        return coordinates(self, jax.dtypes.canonicalize_dtype(float))

    def integrate(self, u: ArrayLike) -> jax.Array:
        """∫ u over the box, as the sum times the cell volume. `u` may have leading axes."""
        u = as_field("u", u, self, leading_axes=True)
        # A select keeps jaxlib 0.10.2 from fusing the integrand into the sum, where it confuses
        # logarithms or exponentials whose arguments differ by a factor.
        u = jnp.where(u == jnp.inf, jnp.inf, u)
        return jnp.sum(u, axis=tuple(range(-self.ndim, 0))) * math.prod(self.spacing)


def nodes(grid: Grid) -> list[np.ndarray]:
    """The coordinates along each axis, in float64 on the host."""
    axes = zip(grid.bounds, grid.spacing, grid.shape, grid.boundary, strict=True)
    return [low + h * (np.arange(n) + (kind != "periodic") / 2) for (low, _), h, n, kind in axes]


def bytes_per_device(grid: Grid, dtype: np.dtype) -> int:
    """The size of one device's block of a field."""
    block = grid.sharding.shard_shape(grid.shape) if grid.sharding else grid.shape
    return math.prod(block) * dtype.itemsize


def require_room_for(grid: Grid, fields: int) -> None:
    """Refuse to make more fields of JAX's default type than can fit."""
    memory.require_room(
        f"{fields} field{'s' * (fields > 1)} of shape {grid.shape}",
        fields * bytes_per_device(grid, jax.dtypes.canonicalize_dtype(float)),
        "Take a coarser grid, or split it over devices with sharding.",
    )


def spectral_and_free(grid: Grid) -> Grid:
    """The same nodes with true wavenumbers, and with walls that hold no value."""
    boundary = tuple(kind if kind == "periodic" else "neumann" for kind in grid.boundary)
    return replaced(grid, boundary=boundary, laplacian="spectral")


@jax.jit(static_argnums=(0, 1))
def coordinates(grid: Grid, dtype: np.dtype) -> tuple[jax.Array, ...]:
    """`grid.coords()` in a given type. Each device makes only its own blocks."""
    split = blocks.split_over(grid.sharding, grid.ndim)
    specs = tuple(PartitionSpec(mesh_axes or None) for mesh_axes in split)
    lines = [
        blocks.place(grid.sharding, jnp.asarray(line, dtype), spec)
        for line, spec in zip(nodes(grid), specs, strict=True)
    ]

    def spread(*lines: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(jnp.meshgrid(*lines, indexing="ij"))

    return blocks.on_blocks(grid.sharding, spread, specs, blocks.field_spec(grid.sharding))(*lines)


def along(axis: int, ndim: int, values: Any) -> Any:
    """A vector, shaped to broadcast along one axis of a field."""
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def as_field(name: str, u: Any, grid: Grid, *, leading_axes: bool = False) -> Any:
    """A user's array as a field on the grid."""
    checks.require_type("grid", grid, Grid, "js.Grid((64, 64))")
    u = checks.as_array(name, u)
    fits_at_end = u.shape[-grid.ndim :] == grid.shape
    if not fits_at_end or (u.ndim > grid.ndim and not leading_axes):
        advice = " For a batch, wrap the call in jax.vmap." if fits_at_end else ""
        raise ValueError(f"{name} has shape {u.shape}, but the grid's is {grid.shape}.{advice}")
    leading = [None] * (u.ndim - grid.ndim)
    return blocks.place(
        grid.sharding, u, PartitionSpec(*leading, *blocks.field_spec(grid.sharding))
    )


def for_each_field(function: Callable[..., Any], grid: Grid, u: jax.Array) -> Any:
    """Apply a function of one field over the leading axes of `u`."""
    for _ in range(u.ndim - grid.ndim):
        function = jax.vmap(function)
    return function(u)


def within_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, traced under the mesh of the grid that its arguments hold.

    With no mesh in context, JAX 0.12 makes `zeros_like` of an explicitly sharded field unsharded.
    """

    def is_grid(node: Any) -> bool:
        return isinstance(node, Grid)

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        sharding = next(filter(is_grid, jax.tree.leaves(arguments, is_grid))).sharding
        if not blocks.is_explicit(sharding) or not jax.sharding.get_abstract_mesh().empty:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
            return function(*arguments)

    return traced


def _bounds_per_axis(bounds: Any, ndim: int) -> tuple[tuple[float, float], ...]:
    if checks.is_traced(bounds):
        raise ValueError("bounds cannot be traced, as a grid is static. Rescale eps instead.")
    array = np.asarray(checks.as_real("bounds", bounds))
    if array.shape not in ((2,), (ndim, 2)):
        raise ValueError(f"bounds must be one (low, high) or {ndim} of them, got {bounds!r}.")
    if not (np.isfinite(array).all() and (array[..., 0] < array[..., 1]).all()):
        raise ValueError(f"bounds must be finite with low < high, got {bounds!r}.")
    return tuple((low, high) for low, high in np.broadcast_to(array, (ndim, 2)).tolist())


def _boundary_per_axis(boundary: Any, ndim: int) -> tuple[Any, ...]:
    kinds = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,) * ndim
    if len(kinds) != ndim:
        raise ValueError(f"boundary must be one value or {ndim} of them, got {boundary!r}.")
    for kind in kinds:
        if not isinstance(kind, Dirichlet | str) or (
            isinstance(kind, str) and kind not in ("periodic", "neumann")
        ):
            raise ValueError(
                f'boundary must be "periodic", "neumann" or Dirichlet(low, high), got {kind!r}.'
            )
    return kinds
