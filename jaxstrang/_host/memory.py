"""The size of the memory, and the refusal of output that cannot fit in it."""

import contextlib
import math
import operator
import os
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxstrang._base import PyTree
from jaxstrang._base.checks import is_traced

_SYSTEM = pathlib.Path("/")


def device_memory(inputs: PyTree = ()) -> float:
    """The bytes that fit on the device to which inputs are committed, or on the default one."""
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and not is_traced(x))
    placed = (device for x in arrays if x.committed for device in x.sharding.addressable_devices)
    chosen = next(placed, None) or jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def host_memory() -> float:
    """The bytes that this process may use, or infinity if that is unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[pathlib.Path]:
    """The files with the memory limits of the process's cgroup (v1 or v2) and its ancestors."""
    groups = [pathlib.PurePosixPath("/")]
    with contextlib.suppress(OSError):
        for line in (_SYSTEM / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups += (pathlib.PurePosixPath(name) / "*").parents
    for name in {str(group).lstrip("/") for group in groups}:
        yield _SYSTEM / "sys/fs/cgroup" / name / "memory.max"
        yield _SYSTEM / "sys/fs/cgroup/memory" / name / "memory.limit_in_bytes"


def size_in_bytes(tree: PyTree) -> int:
    """The total size of a pytree of arrays or of their shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def require_memory(what: str, size: float, advice: str, available: float | None = None) -> None:
    """Refuse `size` bytes if that is more than `available`, by default on one device."""
    if size > (available := available or device_memory()):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, and there is room for "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )


class Output(NamedTuple):
    """A part of a result. A vmap multiplies its size if it maps over any of its `inputs`."""

    name: str
    size: int
    inputs: PyTree
    advice: str


def require_memory_for_outputs(outputs: list[Output]) -> None:
    """Refuse outputs that cannot fit together, counting the members of each enclosing vmap."""
    names, limit = " and ".join(output.name for output in outputs), device_memory(outputs[0].inputs)
    advice = [output.advice for output in outputs]  # The rule below must hold no tracer.
    # A batch may be split over the devices. CPU devices of one process have one memory.
    pools = jax.process_count() if jax.default_backend() == "cpu" else jax.device_count()

    def check(sizes: list[int], inputs: list[list[jax.Array]], count: int) -> None:
        what = f"The {names}, for {count:,} members," if count > 1 else f"The {names}"
        require_memory(what, sum(sizes), advice[sizes.index(max(sizes))], limit * min(pools, count))
        if not any(inputs):
            return
        probe = jax.custom_batching.custom_vmap(lambda inputs: ())

        @probe.def_vmap
        def in_batch(members: int, mapped: PyTree, inputs: list[list[jax.Array]]) -> PyTree:
            if not jax.export.is_symbolic_dim(members):
                factors = [members if any(flags) else 1 for flags in mapped[0]]
                check(list(map(operator.mul, sizes, factors)), inputs, count * members)
            return (), ()

        probe(jax.lax.stop_gradient(inputs))

    traced = [list(filter(is_traced, jax.tree.leaves(output.inputs))) for output in outputs]
    check([output.size for output in outputs], traced, 1)
