"""A field as one block per device. Without a sharding the block is the field."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

from jaxstrang._base import PyTree, T, checks

MeshAxes = tuple[str, ...]
Split = NamedSharding | None


def split_over(sharding: Split, ndim: int) -> list[MeshAxes]:
    """For each axis of a field, the axes of the mesh that split it."""
    entries = [*(sharding.spec if sharding else ()), *[None] * ndim][:ndim]
    return [(entry,) if isinstance(entry, str) else tuple(entry or ()) for entry in entries]


def part_count(sharding: Split, mesh_axes: MeshAxes) -> int:
    """The number of parts into which these axes of the mesh split an array."""
    return math.prod(sharding.mesh.shape[name] for name in mesh_axes) if sharding else 1


def check_sharding(sharding: NamedSharding, shape: tuple[int, ...]) -> None:
    """Require a sharding that divides the shape and leaves an axis whole."""
    checks.require_type("sharding", sharding, NamedSharding, 'NamedSharding(mesh, P("x", None))')
    if len(sharding.spec) > len(shape):
        raise ValueError(f"sharding has {sharding.spec}, with more axes than the shape {shape}.")
    split = split_over(sharding, len(shape))
    if all(split):
        raise ValueError(
            f"sharding has {sharding.spec}, but the transform needs one axis of the field left "
            "whole. Give that one None."
        )
    for axis, (n, mesh_axes) in enumerate(zip(shape, split, strict=True)):
        if n % (parts := part_count(sharding, mesh_axes)):
            nearest = " or ".join(str(k * parts) for k in (n // parts, n // parts + 1) if k)
            raise ValueError(
                f"Axis {axis} of the shape {shape} is split over {parts} devices, so its size "
                f"must be a multiple of {parts}, such as {nearest}."
            )


def is_explicit(sharding: Split) -> bool:
    return sharding is not None and AxisType.Explicit in sharding.mesh.axis_types


def place(sharding: Split, u: T, spec: P | None = None) -> T:
    """Put an array on the mesh: a field, unless another `spec` is given."""
    if sharding is None:
        return u
    target = NamedSharding(sharding.mesh, sharding.spec if spec is None else spec)
    if not checks.is_traced(u):
        with jax.ensure_compile_time_eval():
            return jax.device_put(u, target)
    if is_explicit(sharding):
        return jax.sharding.reshard(u, target)
    return lax.with_sharding_constraint(u, target)


def on_blocks(
    sharding: Split, function: Callable[..., T], inputs: PyTree, out: PyTree
) -> Callable[..., T]:
    """`function`, run by each device on its own blocks. `inputs` and `out` are specs."""
    if sharding is None:
        return function
    # The check would ask every loop carry and custom rule to say how it varies across devices.
    mesh = sharding.mesh
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=out, check_vma=False)


def field_spec(sharding: Split) -> P:
    return sharding.spec if sharding else P()


def blockwise(sharding: Split, function: Callable[..., T], u: PyTree, *shared: PyTree) -> T:
    """The field whose blocks are `function(block, *shared)`."""
    spec = field_spec(sharding)
    return on_blocks(sharding, function, (spec, *[P()] * len(shared)), spec)(u, *shared)


def on_every_device(sharding: Split, condition: jax.Array) -> jax.Array:
    """Within `on_blocks`, whether a condition holds for all the blocks."""
    if sharding is None:
        return condition
    return lax.psum((~condition).astype(jnp.int32), sharding.mesh.axis_names) == 0


def with_axis_whole(
    sharding: Split, axis: int, function: Callable[..., jax.Array], *parts: jax.Array
) -> jax.Array:
    """Within `on_blocks`, apply a function that needs whole lines along an axis."""
    split = split_over(sharding, parts[0].ndim)
    if not (mesh_axes := split[axis]):
        return function(*parts)
    pivot = split.index(())  # A whole axis, which is split meanwhile instead.
    size, widths = parts[0].shape[pivot], [(0, 0)] * len(split)
    widths[pivot] = 0, -size % part_count(sharding, mesh_axes)
    lines = (lax.all_to_all(jnp.pad(x, widths), mesh_axes, pivot, axis, tiled=True) for x in parts)
    result = lax.all_to_all(function(*lines), mesh_axes, axis, pivot, tiled=True)
    return lax.slice_in_dim(result, 0, size, axis=pivot)


def pass_along(sharding: Split, mesh_axes: MeshAxes, edge: jax.Array, direction: int) -> jax.Array:
    """Within `on_blocks`, send an array to the next device, cyclically, along these mesh axes."""
    if sharding is None or part_count(sharding, mesh_axes) == 1:
        return edge
    # ppermute numbers devices in the mesh's order of axes, which need not be the field's.
    in_order = tuple(name for name in sharding.mesh.axis_names if name in mesh_axes)
    numbers = np.arange(part_count(sharding, mesh_axes))
    numbers = numbers.reshape([sharding.mesh.shape[name] for name in in_order])
    ring = numbers.transpose([in_order.index(name) for name in mesh_axes]).ravel()
    pairs = zip(ring.tolist(), np.roll(ring, -direction).tolist(), strict=True)
    return lax.ppermute(edge, in_order, list(pairs))
