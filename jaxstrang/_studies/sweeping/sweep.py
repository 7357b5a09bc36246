"""The entry point for parameter sweeps."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._base.errors import warn
from jaxstrang._host import memory
from jaxstrang._host.progress import progress_bar
from jaxstrang._studies.sweeping import batches
from jaxstrang._studies.sweeping.store import Batch, Named, Shapes, Store
from jaxstrang._tracing.doubts import doubts_in
from jaxstrang._tracing.functions import as_data, program_of, require_arguments

if TYPE_CHECKING:
    import xarray


def sweep(
    run: Callable[..., Mapping[str, ArrayLike]],
    parameters: Mapping[str, ArrayLike],
    *,
    batch_size: int | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Call `run(**combination)` for every combination of the parameters, on every device.

    Args:
        run: A JAX function that returns a dict of arrays. It is traced, so its arguments are.
            The `final` of a `System` is such a dict.
        parameters: A 1-D array of values for each argument. Integers stay integers.
        batch_size: How many members run at once, over all devices. By default as many as suit
            the cache of a CPU or the memory of an accelerator.
        store: A directory that keeps each finished batch. The same call then resumes from it.
        progress: Whether to show a progress bar.

    Returns:
        A dataset with one dimension per parameter and one variable per key, whose own axes are
        named `<key>_dim_<i>`. Its boolean `ok` is the `"ok"` that `run` returns, or else whether
        all of the member's outputs are finite.

    Examples:
        >>> def run(mobility, start):
        ...     equation = js.AllenCahn(eps=2.0, mobility=mobility)
        ...     return {"u": js.solve(equation, js.Grid(4), jnp.full(4, start), [0, 1], dt=1).final}
        >>> dataset = js.sweep(run, {"mobility": [0.5, 1.0], "start": [0.1, 0.5, 0.9]})
        >>> dataset["u"].dims
        ('mobility', 'start', 'u_dim_0')
    """
    checks.require_function("run", run, "lambda eps: {'energy': ...}")
    axes = _axes(parameters)
    columns = {name: _for_jax(name, values) for name, values in axes.items()}
    one_member = {name: jax.ShapeDtypeStruct((), values.dtype) for name, values in columns.items()}
    checked_run = jax.tree_util.Partial(_outputs, run)
    member = as_data(*program_of("run", "", checked_run, one_member), ruled=False)
    shapes, sizes = member.program.result, [len(values) for values in axes.values()]
    dimensions, total = _dimensions(list(axes), shapes), math.prod(sizes)
    memory.require_memory(
        f"The outputs of {total:,} members",
        total * memory.size_in_bytes(shapes),
        "Return less from run, or split the sweep.",
        memory.host_memory(),
    )
    mesh = batches.mesh_for(member)
    asked = None if batch_size is None else checks.as_count("batch_size", batch_size)
    size = batches.batch_size(member, mesh, total, asked)

    results = {key: np.empty((total, *shape.shape), shape.dtype) for key, shape in shapes.items()}
    done = np.zeros(total, bool)

    def keep(members: np.ndarray, outputs: Named) -> None:
        done[members] = True
        for key, values in outputs.items():
            results[key][members] = values

    doubted = {text: np.zeros(total, bool) for text in doubts_in(member.program.jaxpr)}

    def computed(chosen: np.ndarray, *, outputs: bool) -> Iterator[Batch]:
        for members in (chosen[i : i + size] for i in range(0, chosen.size, size)):
            # A ragged batch repeats its last member, so that it needs no program of its own.
            where = np.unravel_index(np.pad(members, (0, size - members.size), "edge"), sizes)
            values = {name: columns[name][i] for name, i in zip(columns, where, strict=True)}
            padded, doubts = batches.run_batch(member, mesh, values, outputs)
            for text, flags in doubts.items():
                doubted[text][members] = np.asarray(flags)[: members.size]
            yield members, {key: np.asarray(x)[: members.size] for key, x in padded.items()}

    saved = None if store is None else Store(store, axes, shapes, member.fingerprint())
    for batch in saved.batches() if saved else ():
        keep(*batch)
    _agree(done)
    if doubted:
        list(computed(np.flatnonzero(done), outputs=False))
    missing, is_first = np.flatnonzero(~done), jax.process_index() == 0
    writes = saved if is_first and missing.size else None
    shown, idle = progress and is_first, contextlib.nullcontext()  # Unless shown, it needs no tqdm.
    with (
        writes.writing() if writes else idle,
        progress_bar("sweep", total, initial=int(done.sum())) if shown else idle as bar,
    ):
        for members, outputs in computed(missing, outputs=True):
            if writes:
                writes.write(members, outputs)
            keep(members, outputs)
            if bar is not None:
                bar.update(members.size)
    _agree(done)

    if failed := total - int(results["ok"].sum()):
        warn(f"{failed} of {total} members of the sweep failed. They are false in its variable ok.")
    for text, flags in doubted.items():
        if (flags := flags & results["ok"]).any():
            warn(f"{text} {_which(axes, flags.reshape(sizes))}")
    import xarray

    variables = {k: (dimensions[k], x.reshape(*sizes, *x.shape[1:])) for k, x in results.items()}
    return xarray.Dataset(variables, coords=axes)


def _which(axes: Named, flags: np.ndarray) -> str:
    """A sentence that names the flagged members by their values of each parameter."""
    taken = []
    for (name, values), indices in zip(axes.items(), flags.nonzero(), strict=True):
        if len(values := values[np.unique(indices)]) < len(axes[name]):
            listed = ", ".join(f"{value:.6g}" for value in values)
            span = f"{len(values)} values from {values.min():.6g} to {values.max():.6g}"
            taken.append(f"{name} = {listed if len(values) <= 8 else span}")
    among = f", among those with {' and '.join(taken)}" if taken else ""
    return f"This concerns {flags.sum()} of {flags.size} members of the sweep{among}."


def _axes(parameters: Mapping[str, ArrayLike]) -> Named:
    checks.require_type("parameters", parameters, Mapping, '{"eps": [0.1, 0.2]}')
    if checks.is_traced(dict(parameters)):
        raise ValueError("sweep runs its batches from Python: call it outside jit, vmap and grad.")
    axes = {name: np.array(values) for name, values in parameters.items()}
    if not axes:
        raise ValueError("parameters is empty, so there is nothing to sweep.")
    for name, values in axes.items():
        label = f"parameters[{name!r}]"
        checks.as_real(label, values)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"{label} must be a 1-D list of values, got shape {values.shape}.")
    return axes


def _for_jax(name: str, values: np.ndarray) -> np.ndarray:
    narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype.name))
    if values.dtype.kind in "iu" and (narrow != values).any():
        raise ValueError(f"parameters[{name!r}] does not fit {narrow.dtype}; turn on 64-bit mode.")
    return narrow


def _outputs(run: Callable[..., object], combination: dict[str, jax.Array]) -> dict[str, jax.Array]:
    try:
        returned = run(**combination)
    except TypeError:
        signature = ", ".join(f"{name}=..." for name in combination)
        require_arguments("run", signature, run, **combination)
        raise
    if not isinstance(returned, Mapping) or not all(isinstance(key, str) for key in returned):
        raise ValueError(f"run must return a dict of arrays, got {type(returned).__name__}.")
    outputs = {}
    for key, value in returned.items():
        try:
            outputs[key] = jnp.asarray(value)
        except (TypeError, ValueError):
            kind = type(value).__name__
            raise ValueError(f"run must return an array for {key!r}, got {kind}.") from None
    finite = jnp.array([jnp.isfinite(value).all() for value in outputs.values()]).all()
    ok = outputs.setdefault("ok", finite)
    if ok.shape != () or ok.dtype != bool:
        raise ValueError(f'run must return one boolean as "ok", got {ok.dtype}{list(ok.shape)}.')
    return outputs


def _dimensions(swept: list[str], shapes: Shapes) -> dict[str, list[str]]:
    own = {key: [f"{key}_dim_{i}" for i in range(shape.ndim)] for key, shape in shapes.items()}
    names = [*swept, *own, *(name for extra in own.values() for name in extra)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"{twice} would name two things in the dataset. Rename the output.")
    return {key: swept + extra for key, extra in own.items()}


def _agree(done: np.ndarray) -> None:
    """Wait for the other processes, and require them to have the same members."""
    if jax.process_count() > 1 and (multihost_utils.process_allgather(done) != done).any():
        raise ValueError("The processes found different batches: store must be shared by them all.")
