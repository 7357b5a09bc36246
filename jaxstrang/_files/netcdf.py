"""Solutions as NetCDF-4 files."""

import contextlib
import os
import pathlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstrang._files.dataset import FORMAT, FORMAT_KEY, from_xarray, to_xarray
from jaxstrang._host.storage import replacing, require_version
from jaxstrang._solver.solution import Solution

_ONE_THREAD = threading.RLock()  # The NetCDF library crashes if two use it at once.


def write_netcdf(path: pathlib.Path, solution: Solution) -> None:
    dataset = to_xarray(solution)
    if solution.observed_ts is not None:
        # ParaView opens the variables that have the axes of the first by name.
        axes, note = list("xyz"[: solution.grid.ndim]), {"comment": "Shows viewers the grid."}
        dataset["0_grid"] = axes, np.ones(solution.grid.shape, np.int8), note
    checksums = {name: {"fletcher32": True} for name, x in dataset.variables.items() if x.size}
    try:
        with _ONE_THREAD, replacing(path) as partial:
            dataset.to_netcdf(partial, format="NETCDF4", engine="netcdf4", encoding=checksums)
    except RuntimeError as error:
        raise OSError(f"Could not write {path}; is the disk full? ({error})") from None


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `save` wrote as NetCDF, whatever its name.

    To go on, solve from `final` with `ts` starting at `ts[-1]`.
    In JAX's 32-bit mode, float64 arrays come back in NumPy, so that nothing is rounded.

    Args:
        path: The file.

    Examples:
        >>> first = js.solve(js.AllenCahn(eps=1.0), js.Grid(8), jnp.ones(8), [0, 1], dt=0.25)
        >>> js.save("run.nc", first)
        >>> old = js.load("run.nc")
        >>> int(js.solve(old.equation, old.grid, old.final, [old.ts[-1], 3], dt=old.dt).steps)
        8
    """
    import xarray

    with pathlib.Path(path).open("rb") as start:  # A missing file is not a damaged one.
        if b"<VTKFile" in start.read(64):
            raise ValueError(
                f"{path} is a VTK file, which holds no equation. To load a run, save it as .nc. "
                "js.read_field reads a field from a .vti."
            )
    lazily: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        # Our own handle: xarray would share one that is still open on a file since replaced.
        with open_file(path) as file:
            store = xarray.backends.NetCDF4DataStore(file)
            dataset = xarray.open_dataset(store, create_default_indexes=False, **lazily)
            version = dataset.attrs.get(FORMAT_KEY)
            if version in range(1, FORMAT + 1):
                return from_xarray(dataset)
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged, or is not a NetCDF file: {error!r}") from None
    if version is not None:
        require_version(path, version, FORMAT)
    raise ValueError(f"{path} was not written by jaxstrang. Try js.read_field.")


@contextlib.contextmanager
def open_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open a local file, reading no data yet. Other threads wait until it is closed."""
    import netCDF4

    path = pathlib.Path(path).resolve()
    with path.open("rb") as file:
        # From a disk, the library reads the missing end of a truncated classic file as zeros.
        content = path.read_bytes() if file.read(3) == b"CDF" else None
    with _ONE_THREAD, netCDF4.Dataset(path, memory=content) as opened:
        yield opened
