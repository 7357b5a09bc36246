"""Running members in batches, on every device."""

import functools
import math

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

from jaxstrang._base import PyTree
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._host import memory
from jaxstrang._tracing.functions import TracedFunction
from jaxstrang._tracing.programs import all_equations, inner_programs

_Named = dict[str, jax.Array]

# A step makes a few passes over a batch of fields this large, which then stay in a CPU's cache.
_CACHED_BYTES = 2**19
# A member is taken to need this many of its largest array, as a safe estimate.
_ARRAYS_HELD = 32
_MOST_PER_DEVICE = 1024


def mesh_for(member: TracedFunction) -> Mesh | None:
    """All the devices in a row, or None if each member is itself sharded over them."""
    sharded = any(e.primitive.name == "shard_map" for e in all_equations(member.program.jaxpr))
    return None if sharded or jax.device_count() == 1 else Mesh(np.array(jax.devices()), "members")


def batch_size(member: TracedFunction, mesh: Mesh | None, total: int, asked: int | None) -> int:
    """The number of members in a batch, a multiple of the number of devices."""
    devices = mesh.size if mesh else 1
    each = -(-asked // devices) if asked else _default_per_device(member.program.jaxpr)
    return min(each, -(-total // devices)) * devices


def run_batch(
    member: TracedFunction, mesh: Mesh | None, values: dict[str, PyTree], outputs: bool
) -> tuple[_Named, _Named]:
    """Start one batch: its outputs if asked for, and its doubts. Every process gets them whole."""
    if mesh is not None:
        sharding = NamedSharding(mesh, P("members"))
        values = {
            name: jax.make_array_from_callback(column.shape, sharding, column.__getitem__)
            for name, column in values.items()
        }
    return _run(member, values, mesh, outputs)


@functools.partial(bounded_jit, static_argnums=[2, 3])
def _run(member: TracedFunction, values: _Named, mesh: Mesh | None, outputs: bool) -> PyTree:
    def batch(member: TracedFunction, values: _Named) -> PyTree:
        return jax.vmap(lambda x: (member(x) if outputs else {}, member.doubts(x)))(values)

    if mesh is None:
        return batch(member, values)
    each = P("members")
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=(P(), each), out_specs=each, check_vma=False)
    return jax.lax.with_sharding_constraint(mapped(member, values), NamedSharding(mesh, P()))


def _default_per_device(jaxpr: core.Jaxpr) -> int:
    equations = list(all_equations(jaxpr))
    limits = [_MOST_PER_DEVICE, memory.device_memory() / (_ARRAYS_HELD * _largest(equations))]
    if jax.default_backend() == "cpu":
        # The longest loop is that over time. Its outer parts also carry outputs and checkpoints,
        # which a step does not touch.
        timed = max(([e, *_within(e)] for e in equations if _is_loop(e)), key=len, default=[])
        innermost = [e for e in timed if _is_loop(e) and not any(map(_is_loop, _within(e)))]
        limits.append(_CACHED_BYTES / _largest(innermost or equations))
    return max(math.floor(min(limits)), 1)


def _largest(equations: list[core.JaxprEqn]) -> int:
    arrays = [v.aval for e in equations for v in e.outvars if hasattr(v.aval, "dtype")]
    return max([1, *map(memory.size_in_bytes, arrays)])


def _is_loop(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in ("while", "scan")


def _within(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [inner for jaxpr in inner_programs(equation) for inner in all_equations(jaxpr)]
