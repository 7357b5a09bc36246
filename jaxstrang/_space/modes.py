"""The eigenbasis of a grid's Laplacian. A domain is ignored: these are the whole box's modes.

A sharded field is transformed along its whole axes first. All-to-all transposes then make the
other axes whole in turn, by splitting the longest whole axis, the pivot, which is padded to suit.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxstrang._base import Number
from jaxstrang._base.pytree import pytree
from jaxstrang._base.vectors import total
from jaxstrang._space import blocks, faces
from jaxstrang._space.axis import Axis, PeriodicAxis, inverse_transform, transform
from jaxstrang._space.grid import Grid, axes_of, block_count, for_each_field

Modes = jax.Array  # The coefficients of a field in the eigenbasis, or a factor for each of them.


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """A linear operator L, by its eigenvalues on the modes. It acts on u − `lifting`."""

    grid: Grid
    values: Modes
    lifting: Number

    def eigenvalues(self) -> Modes:
        return self.values

    def flow(self, dt: jax.Array, choice: str) -> "ModeFlow":
        if choice == "stencil":
            raise ValueError('diffusion="stencil" cannot apply an operator. Use diffusion="auto".')
        return ModeFlow(self.grid, jnp.exp(dt * self.values))


@pytree()
class ModeFlow:
    """The flow exp(dt L) of a `Diagonal` operator, as a factor on each mode."""

    grid: Grid
    factors: Modes

    def __call__(self, u: jax.Array) -> jax.Array:
        return from_modes(self.grid, self.on_modes(to_modes(self.grid, u)))

    def on_modes(self, modes: Modes) -> Modes:
        return scale_modes(self.factors, modes)

    def stays_at_nodes(self) -> bool:
        return False


def scale_modes(factor: Modes, modes: Modes) -> Modes:
    """A real factor times coefficients that may be complex, and may be a stack."""
    return lax.broadcast_to_rank(factor.astype(modes.dtype), modes.ndim) * modes


class _Layout:
    """How a grid's modes are stored: which axis the real FFT halves, and which is the pivot."""

    def __init__(self, grid: Grid) -> None:
        self.axes, over = axes_of(grid), blocks.split_over(grid.sharding, grid.ndim)
        periodic = [axis for axis in self.axes if isinstance(axis, PeriodicAxis)]
        # The real FFT must come first, so it takes a whole axis if there is one.
        for last in ([axis for axis in periodic if not over[axis.index]] or periodic)[-1:]:
            self.axes[last.index] = dataclasses.replace(last, halved=True)
        self.whole = [axis for axis in self.axes if not over[axis.index]]
        self.split = {axis: over[axis.index] for axis in self.axes if over[axis.index]}
        self.counts = [len(axis.angles()) for axis in self.axes]
        self.pivot = max((axis.index for axis in self.whole), key=self.counts.__getitem__)
        padding = -self.counts[self.pivot] % block_count(grid)
        self.padding = [(0, padding * (i == self.pivot)) for i in range(grid.ndim)]
        self.spec = P(
            *(sum(over, ()) or None if i == self.pivot else None for i in range(grid.ndim))
        )


def to_modes(grid: Grid, u: jax.Array) -> Modes:
    """The coefficients in the eigenbasis of a field, or of each of a stack."""
    layout, spec = _Layout(grid), blocks.field_spec(grid.sharding)

    def of_block(block: jax.Array) -> Modes:
        block = transform(layout.whole, block)
        block = jnp.pad(block, layout.padding) if np.any(layout.padding) else block
        for axis, mesh_axes in layout.split.items():
            block = lax.all_to_all(block, mesh_axes, layout.pivot, axis.index, tiled=True)
        return transform(list(layout.split), block)

    return for_each_field(blocks.on_blocks(grid.sharding, of_block, spec, layout.spec), grid, u)


def from_modes(grid: Grid, modes: Modes) -> jax.Array:
    """The field with these coefficients: the inverse of `to_modes`."""
    layout, spec = _Layout(grid), blocks.field_spec(grid.sharding)

    def of_block(block: Modes) -> jax.Array:
        block = inverse_transform(list(layout.split), block)
        for axis, mesh_axes in reversed(layout.split.items()):
            block = lax.all_to_all(block, mesh_axes, axis.index, layout.pivot, tiled=True)
        block = lax.slice_in_dim(block, 0, layout.counts[layout.pivot], axis=layout.pivot)
        return inverse_transform(layout.whole, block)

    return for_each_field(blocks.on_blocks(grid.sharding, of_block, layout.spec, spec), grid, modes)


def eigenvalues(grid: Grid, dtype: np.dtype) -> list[Modes]:
    """The eigenvalues of ∂²/∂x² along each axis. Their sum broadcasts to those of Δ."""
    return _on_modes(grid, dtype, lambda axis: axis.eigenvalues(grid.laplacian == "spectral"))


def wavenumbers(grid: Grid, dtype: np.dtype) -> list[Modes]:
    """The eigenvalues of the grid's own ∂/∂x along each periodic axis, over i."""

    def of_axis(axis: Axis) -> np.ndarray:
        kh = np.where(np.isclose(abs(axis.angles()), np.pi), 0, axis.angles())
        return (kh if grid.laplacian == "spectral" else np.sin(kh)) / axis.spacing

    return _on_modes(grid, dtype, of_axis)


def wave_directions(grid: Grid, dtype: np.dtype) -> list[Modes]:
    """A vector along each wave of a periodic grid, which is 0 only for the mean.

    For finite differences it is the gradient's at the corners of cells (Willot, 2015), which does
    not ring at sharp edges. The sign of a Nyquist wavenumber means nothing. So a wave that has any
    points along those axes alone, as that gradient does for one.
    """
    angles = _on_modes(grid, dtype, lambda axis: axis.angles())
    nyquists = _on_modes(grid, dtype, lambda axis: np.isclose(abs(axis.angles()), np.pi) * 1.0)
    # The tangent is that gradient's sin(kh/2), with the cosines along all axes divided out.
    sizes = angles if grid.laplacian == "spectral" else [jnp.tan(x / 2) for x in angles]
    parts = zip(nyquists, sizes, grid.spacing, strict=True)
    return [jnp.where(total(nyquists) > 0, nyquist, size) / h for nyquist, size, h in parts]


def _on_modes(grid: Grid, dtype: np.dtype, of_axis: Callable[[Axis], np.ndarray]) -> list[Modes]:
    layout, per_axis = _Layout(grid), []
    for axis, padding in zip(layout.axes, layout.padding, strict=True):
        values = np.pad(of_axis(axis), padding, "edge")
        sharding = grid.sharding if axis.index == layout.pivot else None
        per_axis.append(blocks.place(sharding, jnp.asarray(axis.along(values), dtype), layout.spec))
    return per_axis


def squared_wavenumbers(grid: Grid, dtype: np.dtype) -> Modes:
    """k², the eigenvalue of the grid's own −Δ on each mode."""
    return -total(eigenvalues(grid, dtype))


def largest_squared_wavenumber(grid: Grid) -> float:
    """The largest k² of any mode; on a sample, a close bound."""
    if grid.domain is not None:
        return faces.largest_squared_wavenumber(grid)
    return -sum(float(x.eigenvalues(grid.laplacian == "spectral").min()) for x in axes_of(grid))


def from_fft_order(grid: Grid, symbol: jax.Array) -> Modes:
    """An even function of k on the modes, from its values on the FFT of `Axis.one_period`."""
    layout = _Layout(grid)
    kept = jnp.pad(symbol[tuple(map(slice, layout.counts))], layout.padding, "edge")
    return blocks.place(grid.sharding, kept, layout.spec)
