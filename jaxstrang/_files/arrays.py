"""Readers of array files: NumPy, MATLAB and HDF5."""

import zipfile
from typing import IO

import h5py
import numpy as np
import scipy.io

from jaxstrang._files.chunks import unwritten
from jaxstrang._files.dataset import FORMAT_KEY
from jaxstrang._files.request import (
    Refusal,
    Request,
    Stored,
    doubts_of_order,
    marks_of,
    nan_where,
    time_beside,
)

_MATLAB_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MATLAB_NUMBERS = {"double", "single", "logical", *_MATLAB_INTEGERS}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def read_npy(request: Request) -> Stored:
    with request.path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        raise Refusal(f"it holds {dtype.name}, not real numbers. Nothing is ever unpickled.")
    request.allow(shape)
    return Stored(np.load(request.path, allow_pickle=False))


def read_npz(request: Request) -> Stored:
    with zipfile.ZipFile(request.path) as archive:
        shapes = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape
        with archive.open(request.choose(shapes) + ".npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    return Stored(array, time_beside(array.shape, shapes))


def read_matlab(request: Request) -> Stored:
    if h5py.is_hdf5(request.path):
        with h5py.File(request.path, "r") as file:
            dataset, shapes = _chosen(request, file)
            array = np.asarray(dataset[()]).T  # Version 7.3 stores its axes in reverse.
    else:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(request.path)}
        shapes = {name: shape for name, (shape, kind) in listed.items() if kind != "char"}
        name = request.choose(shapes)
        structs = [key for key, (_, kind) in listed.items() if kind in ("struct", "cell")]
        _refuse_structs(request, structs)
        if listed[name][1] not in _MATLAB_NUMBERS:
            raise Refusal(f"{name!r} is a {listed[name][1]}. Save it as a full numeric array.")
        array = scipy.io.loadmat(request.path, variable_names=[name])[name]
    # MATLAB has no vectors, only thin matrices.
    array = array.ravel() if array.ndim == 2 and 1 in array.shape else array
    return Stored(array, time_beside(array.shape, shapes))


def read_hdf5(request: Request) -> Stored:
    with h5py.File(request.path, "r") as file:
        dataset, shapes = _chosen(request, file)
        names = [[d.label, *(x.name.split("/")[-1] for x in d.values())] for d in dataset.dims]
        array, doubts = _unpacked(dataset)
        marks = marks_of(names) or time_beside(dataset.shape, shapes)
        return Stored(array, marks, doubts + doubts_of_order(names))


def _chosen(request: Request, file: h5py.File) -> tuple[h5py.Dataset, dict[str, tuple[int, ...]]]:
    """The dataset that is asked for, and the shapes of all."""
    shapes, structs = {}, []

    def note(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = np.asarray(item.attrs.get("MATLAB_class", "double"), str).item()
        if h5py.check_ref_dtype(item.dtype) and request.path.suffix.lower() == ".mat":
            structs.append(name)
        is_number = item.dtype.kind in "biufc" and kind in _MATLAB_NUMBERS
        if is_number and not item.is_scale and not item.attrs.get("MATLAB_empty"):
            shapes[name] = item.shape

    if FORMAT_KEY in file.attrs or "_NCProperties" in file.attrs:
        raise Refusal("it is NetCDF, whose fill values and scales would be lost. Name it .nc.")
    file.visititems(note)
    if request.variable:  # The visit meets each dataset under only one of its names.
        note(request.variable.lstrip("/"), file.get(request.variable))
    _refuse_structs(request, structs)
    dataset = file[request.choose(shapes)]
    if dataset.file != file:
        other = f"{dataset.name} in {dataset.file.filename}"
        raise Refusal(f"{request.variable!r} is a link to another file. Read {other}.")
    if dataset.external or dataset.is_virtual:
        raise Refusal(f"{dataset.name} keeps its data in other files, which are not followed.")
    return dataset, shapes


def _refuse_structs(request: Request, structs: list[str]) -> None:
    """Refuse to choose a variable beside a struct or a cell, which may hold the field."""
    if structs and request.variable is None:
        raise Refusal(f"{structs[0]!r} is a struct or a cell. Name an array with variable=.")


def _unpacked(dataset: h5py.Dataset) -> tuple[np.ndarray, list[str]]:
    """The values and any doubts. xarray applies the CF conventions, but for the valid range."""
    import xarray

    stored, attrs = np.asarray(dataset[()]), dataset.attrs
    packing = {name: np.squeeze(attrs[name])[()] for name in _PACKING if name in attrs}
    packed = xarray.Dataset({"u": ([str(axis) for axis in range(stored.ndim)], stored, packing)})
    array = xarray.decode_cf(packed)["u"].values
    low, high = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", (low, high))
    absent = (stored < low) | (stored > high) | unwritten(dataset)
    has_fill = (
        dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    )
    filled = ~absent & (stored == dataset.fillvalue) & has_fill
    if dataset.fillvalue != 0:
        return nan_where(absent | filled, array), []
    # Some libraries set 0 as the fill value of every array, so it cannot stand for NaN.
    doubt = "the fill value was set to 0, so cells of 0 may never have been written. They stay 0."
    return nan_where(absent, array), [doubt] if (filled & ~np.isnan(array)).any() else []


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
