"""The eigenbasis of a grid's Laplacian.

A sharded field is transformed along its whole axes first. All-to-all transposes then make the
other axes whole in turn, by splitting the longest whole axis, the pivot, which is padded to suit.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxstrang._base import Number
from jaxstrang._base.pytree import pytree
from jaxstrang._base.vectors import total
from jaxstrang._space import blocks
from jaxstrang._space.grid import Grid, along, for_each_field

Modes = jax.Array  # The coefficients of a field in the eigenbasis, or a factor for each of them.


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """A linear operator with these eigenvalues on the modes. It acts on u − `lifting`."""

    grid: Grid
    values: jax.Array
    lifting: Number

    def eigenvalues(self) -> jax.Array:
        return self.values

    def flow(self, dt: jax.Array, choice: str) -> "ModeFlow":
        if choice == "stencil":
            raise ValueError('diffusion="stencil" cannot apply an operator. Use diffusion="auto".')
        return ModeFlow(self.grid, jnp.exp(dt * self.values))


@pytree()
class ModeFlow:
    """A factor on each mode."""

    grid: Grid
    factors: jax.Array

    def __call__(self, u: jax.Array) -> jax.Array:
        return from_modes(self.grid, self.on_modes(to_modes(self.grid, u)))

    def on_modes(self, modes: jax.Array) -> jax.Array:
        return lax.broadcast_to_rank(self.factors.astype(modes.dtype), modes.ndim) * modes

    def takes_stencil(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True)
class _Layout:
    whole: tuple[int, ...]
    split: dict[int, blocks.MeshAxes]
    halved: int | None  # The axis of the real FFT, which keeps half of the modes.
    pivot: int
    pivot_modes: int
    padding: int
    spec: P


@functools.lru_cache
def _layout(grid: Grid) -> _Layout:
    split = {a: over for a, over in enumerate(blocks.split_over(grid.sharding, grid.ndim)) if over}
    whole = tuple(axis for axis in range(grid.ndim) if axis not in split)
    periodic = _periodic(grid, whole) or _periodic(grid, tuple(split))
    halved = periodic[-1] if periodic else None
    counts = [n // 2 + 1 if axis == halved else n for axis, n in enumerate(grid.shape)]
    pivot = max(whole, key=counts.__getitem__)
    mesh_axes = sum(split.values(), ())
    padding = -counts[pivot] % blocks.part_count(grid.sharding, mesh_axes)
    spec = P(*((mesh_axes or None) if axis == pivot else None for axis in range(grid.ndim)))
    return _Layout(whole, split, halved, pivot, counts[pivot], padding, spec)


def to_modes(grid: Grid, u: jax.Array) -> jax.Array:
    """The coefficients in the eigenbasis of a field, or of each of a stack."""
    layout = _layout(grid)

    def transform(block: jax.Array) -> jax.Array:
        block = _forward(grid, block, layout.whole)
        widths = [(0, layout.padding * (axis == layout.pivot)) for axis in range(grid.ndim)]
        block = jnp.pad(block, widths) if layout.padding else block
        for axis, mesh_axes in layout.split.items():
            block = lax.all_to_all(block, mesh_axes, layout.pivot, axis, tiled=True)
        return _forward(grid, block, tuple(layout.split))

    spec = blocks.field_spec(grid.sharding)
    return for_each_field(blocks.on_blocks(grid.sharding, transform, spec, layout.spec), grid, u)


def from_modes(grid: Grid, modes: jax.Array) -> jax.Array:
    """The inverse of `to_modes`."""
    layout = _layout(grid)

    def transform(block: jax.Array) -> jax.Array:
        block = _backward(grid, block, tuple(layout.split))
        for axis, mesh_axes in reversed(layout.split.items()):
            block = lax.all_to_all(block, mesh_axes, axis, layout.pivot, tiled=True)
        block = lax.slice_in_dim(block, 0, layout.pivot_modes, axis=layout.pivot)
        return _backward(grid, block, layout.whole)

    spec = blocks.field_spec(grid.sharding)
    return for_each_field(
        blocks.on_blocks(grid.sharding, transform, layout.spec, spec), grid, modes
    )


def eigenvalues(grid: Grid, dtype: np.dtype) -> list[jax.Array]:
    """One array per axis. Their sum broadcasts to the eigenvalue of every mode."""
    layout, per_axis = _layout(grid), []
    for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        angle = 2 * np.pi * (np.fft.rfftfreq(n) if axis == layout.halved else np.fft.fftfreq(n))
        if grid.boundary[axis] != "periodic":
            numbers = np.arange(n) if grid.boundary[axis] == "neumann" else np.arange(n, 0, -1)
            angle = np.pi / n * numbers
        root = angle if grid.laplacian == "spectral" else 2 * np.sin(angle / 2)
        values = np.pad(-((root / h) ** 2), (0, layout.padding * (axis == layout.pivot)), "edge")
        shaped = jnp.asarray(along(axis, grid.ndim, values), dtype)
        sharding = grid.sharding if axis == layout.pivot else None
        per_axis.append(blocks.place(sharding, shaped, layout.spec))
    return per_axis


def squared_wavenumbers(grid: Grid, dtype: np.dtype) -> Modes:
    """k², the eigenvalue of the grid's own −Δ on each mode."""
    return -total(eigenvalues(grid, dtype))


def on_modes(grid: Grid, waves: jax.Array) -> jax.Array:
    """An even function of the wave numbers, from the order of an FFT to that of the modes.

    Along an axis with Neumann walls, that FFT is of twice the length.
    """
    layout = _layout(grid)
    counts = (n // 2 + 1 if axis == layout.halved else n for axis, n in enumerate(grid.shape))
    widths = [(0, layout.padding * (axis == layout.pivot)) for axis in range(grid.ndim)]
    kept = jnp.pad(waves[tuple(map(slice, counts))], widths, "edge")
    return blocks.place(grid.sharding, kept, layout.spec)


def _periodic(grid: Grid, axes: tuple[int, ...]) -> list[int]:
    return [axis for axis in axes if grid.boundary[axis] == "periodic"]


def _forward(grid: Grid, block: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    periodic = _periodic(grid, axes)
    for axis in (axis for axis in axes if axis not in periodic):
        block = _along(_to_cosines, _alternate(grid, block, axis), axis)
    if not periodic:
        return block
    return (jnp.fft.rfftn if _layout(grid).halved in axes else jnp.fft.fftn)(block, axes=periodic)


def _backward(grid: Grid, block: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    if periodic := _periodic(grid, axes):
        inverse = jnp.fft.irfftn if _layout(grid).halved in axes else jnp.fft.ifftn
        block = inverse(block, [grid.shape[axis] for axis in periodic], periodic)
    for axis in (axis for axis in axes if axis not in periodic):
        block = _alternate(grid, _along(_from_cosines, block, axis), axis)
    return block


def _alternate(grid: Grid, block: jax.Array, axis: int) -> jax.Array:
    """With every other sign flipped, the cosine transform is the sine transform reversed."""
    if grid.boundary[axis] == "neumann":
        return block
    return block * along(axis, grid.ndim, (-1) ** np.arange(grid.shape[axis])).astype(block.dtype)


def _along(transform: Callable[[jax.Array], jax.Array], block: jax.Array, axis: int) -> jax.Array:
    """Apply a real transform of the last axis to another one."""
    if jnp.iscomplexobj(block):
        return lax.complex(*(_along(transform, part, axis) for part in (block.real, block.imag)))
    return jnp.moveaxis(transform(jnp.moveaxis(block, axis, -1)), -1, axis)


def _to_cosines(x: jax.Array) -> jax.Array:
    """Makhoul's cosine transform, by one real FFT. JAX's own is several times slower."""
    n = x.shape[-1]
    folded = jnp.concatenate([x[..., ::2], jnp.flip(x[..., 1::2], -1)], -1)
    waves = _turned(jnp.fft.rfft(folded), -0.5 / n)
    return jnp.concatenate([waves.real, -waves.imag[..., (n - 1) // 2 : 0 : -1]], -1)


def _from_cosines(x: jax.Array) -> jax.Array:
    n = x.shape[-1]
    sines = jnp.concatenate([jnp.zeros_like(x[..., :1]), -x[..., : (n - 1) // 2 : -1]], -1)
    folded = jnp.fft.irfft(_turned(lax.complex(x[..., : n // 2 + 1], sines), 0.5 / n), n)
    halves = [part[..., : (n + 1) // 2] for part in (folded, jnp.flip(folded, -1))]
    return jnp.stack(halves, -1).reshape(*x.shape[:-1], -1)[..., :n]


def _turned(waves: jax.Array, half_turns: float) -> jax.Array:
    """Wave number k along the last axis, turned by k times this."""
    turns = np.exp(1j * np.pi * half_turns * np.arange(waves.shape[-1]))
    return waves * along(waves.ndim - 1, waves.ndim, turns).astype(waves.dtype)
