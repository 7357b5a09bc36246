"""One entry point for writing a solution, which goes by the file's suffix."""

import os
import pathlib

from jaxstrang._base.errors import warn
from jaxstrang._files.netcdf import write_netcdf
from jaxstrang._files.paraview import write_collection, write_last_frame
from jaxstrang._solver.solution import Solution

_WRITERS = {".pvd": write_collection, ".vti": write_last_frame}
# .h5 is not among them, as NetCDF-4 is HDF5.
_OTHER_FORMATS = {
    *(".npy", ".npz", ".mat", ".pkl", ".pickle", ".zarr", ".gz", ".zip"),
    *(".vtk", ".vtr", ".vts", ".vtu", ".vtp", ".vtm", ".pvti", ".vtkhdf", ".xdmf", ".xmf"),
    *(".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".gif", ".mp4", ".pdf", ".svg"),
    *(".csv", ".tsv", ".txt", ".json", ".xml", ".xlsx"),
}


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write `to_xarray(solution)` as NetCDF-4, or the fields alone for ParaView.

    If that fails, a file already there stays whole.

    Args:
        path: The file to write or replace. A .pvd gets every frame with its time, in a folder
            beside it, and a .vti the last frame. Any other is NetCDF, which `load` reads.
        solution: One run, not a batch. Functions, such as a `source`, are not stored.

    Examples:
        >>> solution = js.solve(js.AllenCahn(eps=1.0), js.Grid(8), jnp.ones(8), [0, 1], dt=0.25)
        >>> js.save("run.nc", solution)
        >>> js.load("run.nc").dt
        0.25
        >>> js.save("run.pvd", solution)
    """
    suffix, target = pathlib.Path(path).suffix.lower(), pathlib.Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    _WRITERS.get(suffix, write_netcdf)(target, solution)
    if suffix in _OTHER_FORMATS:
        warn(
            f"{path} was written as NetCDF, which a reader of {suffix} files will not open. Name "
            "it .nc, or for ParaView .pvd or .vti."
        )
