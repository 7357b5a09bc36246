"""The reader of one variable of a NetCDF file. The library applies its masks and scales."""

import json
from typing import Any

import h5py
import numpy as np

from jaxstrang._files.chunks import unwritten
from jaxstrang._files.dataset import FORMAT_KEY, VARIABLES_KEY
from jaxstrang._files.netcdf import open_file
from jaxstrang._files.request import Request, Stored, doubts_of_order, marks_of, nan_where

_MASKS = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}


def read_netcdf(request: Request) -> Stored:
    with open_file(request.path) as file:
        variables, keys = file.variables, ("coordinates", "bounds")
        references = [getattr(x, key, "") for x in variables.values() for key in keys]
        coordinates = {*file.dimensions, *" ".join(references).split()}
        numeric = {k: x for k, x in variables.items() if np.dtype(x.dtype).kind in "biuf"}
        candidates = {name: x for name, x in numeric.items() if name not in coordinates}
        if FORMAT_KEY in file.ncattrs():
            names = json.loads(getattr(file, VARIABLES_KEY, '{"u": "u"}'))
            if request.variable is None or request.variable in names:
                return _of_a_run(request, {key: file[name] for key, name in names.items()})
        variable = candidates[request.choose({k: x.shape for k, x in candidates.items()})]
        names = [_names_of(axis, variables.get(axis)) for axis in variable.dimensions]
        if variable.dtype.kind == "u" and not _MASKS & set(variable.ncattrs()):
            variable.set_auto_mask(False)  # The default fill value is a camera's white.
        array = _filled(variable[...])
        if file.disk_format == "HDF5" and (not variable.mask or variable.get_fill_value() is None):
            array = nan_where(_unwritten(request, variable), array)
        return Stored(array, marks_of(names), doubts_of_order(names))


def _unwritten(request: Request, variable: Any) -> np.ndarray:
    """The cells that were never written, of a variable that has no fill value to show them."""
    absent = np.ones(variable.shape, bool)
    with h5py.File(request.path, "r", locking=False) as file:
        dataset = file[variable.name]  # It may end before an unlimited axis does.
        absent[tuple(map(slice, dataset.shape))] = unwritten(dataset)
    return absent


def _of_a_run(request: Request, fields: dict[str, Any]) -> Stored:
    """A field that `save` wrote: the last one, unless frames are asked for."""
    dropped = {"t"} if request.frame is None else set()
    sizes = {key: zip(x.dimensions, x.shape, strict=True) for key, x in fields.items()}
    shapes = {key: [n for axis, n in each if axis not in dropped] for key, each in sizes.items()}
    variable = fields[request.choose(shapes)]
    index = tuple(-1 if axis in dropped else slice(None) for axis in variable.dimensions)
    axes = [axis for axis in variable.dimensions if axis not in dropped]
    order = sorted(axes, key=lambda axis: (axis != "t", axis in "xyz", axis))
    marks = {i: "time" if x == "t" else "member" for i, x in enumerate(order) if x not in "xyz"}
    return Stored(_filled(variable[index]).transpose(list(map(axes.index, order))), marks)


def _names_of(axis: str, coordinate: Any) -> list[str]:
    """The names of an axis: its own, and those that its coordinate has by the CF conventions."""
    said = [str(getattr(coordinate, key, "")) for key in ("axis", "standard_name", "units")]
    return [axis, *said[:2], "time" * (" since " in said[2])]


def _filled(array: np.ndarray) -> np.ndarray:
    return nan_where(np.ma.getmaskarray(array), np.ma.getdata(array))
