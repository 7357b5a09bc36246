"""Readers of array files: NumPy, MATLAB, NetCDF and HDF5."""

import zipfile
from typing import IO

import h5py
import netCDF4
import numpy as np
import scipy.io

from jaxstrang._files.dataset import FORMAT_KEY
from jaxstrang._files.netcdf import open_dataset
from jaxstrang._files.request import Refusal, Request

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_npy(request: Request) -> np.ndarray:
    with request.path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        raise Refusal(f"it holds {dtype.name}, not real numbers. Nothing is ever unpickled.")
    request.allow(shape)
    return np.load(request.path, allow_pickle=False)


def read_npz(request: Request) -> np.ndarray:
    with zipfile.ZipFile(request.path) as archive:
        shapes = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape
        with archive.open(request.choose(shapes) + ".npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def read_matlab(request: Request) -> np.ndarray:
    if h5py.is_hdf5(request.path):
        array = read_hdf5(request).T  # Version 7.3 stores its axes in reverse.
    else:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(request.path)}
        name = request.choose({k: shape for k, (shape, kind) in listed.items() if kind != "char"})
        # A struct may hold the field, so it must not be passed over in silence.
        if request.variable is None and {"struct", "cell"} & {kind for _, kind in listed.values()}:
            raise Refusal(
                f"one of {list(listed)} is a struct or a cell. Name an array with variable=."
            )
        if listed[name][1] not in _MATLAB_NUMBERS:
            raise Refusal(f"{name!r} is a {listed[name][1]}. Save it as a full numeric array.")
        array = scipy.io.loadmat(request.path, variable_names=[name])[name]
    # MATLAB has no vectors, only thin matrices.
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def read_hdf5(request: Request) -> np.ndarray:
    shapes = {}

    def note(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and item.shape is not None:
            kind = item.attrs.get("MATLAB_class", "double")
            is_number = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
            if is_number and not name.startswith("#") and not item.is_scale:
                shapes[name] = item.shape

    with h5py.File(request.path, "r") as file:
        if FORMAT_KEY in file.attrs or "_NCProperties" in file.attrs:
            raise Refusal("it is NetCDF, whose fill values and scales would be lost. Name it .nc.")
        file.visititems(note)
        dataset = file[request.choose(shapes)]
        if dataset.external or dataset.is_virtual:
            raise Refusal(f"{dataset.name} keeps its data in other files, which are not followed.")
        return np.asarray(dataset[()])


def read_netcdf(request: Request) -> np.ndarray:
    with open_dataset(request.path) as dataset:
        if FORMAT_KEY in dataset.attrs and request.variable in (None, "u"):
            array = dataset["u"].isel(t=-1, missing_dims="ignore")
            request.allow(array.shape)
            return array.transpose(*sorted(map(str, array.dims))).values
        shapes = {str(k): x.shape for k, x in dataset.data_vars.items() if x.dtype.kind in "biuf"}
        array = dataset[request.choose(shapes)]
        # xarray masks only a fill value that is declared, and not the format's default.
        if array.dtype.kind not in "if" or array.dtype.itemsize == 1:
            return array.values
        return array.where(array != netCDF4.default_fillvals[array.dtype.str[1:]]).values


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
