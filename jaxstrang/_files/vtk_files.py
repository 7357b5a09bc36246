"""The reader of VTK's uniform grids: image data and rectilinear grids, legacy or XML."""

import contextlib
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstrang._files.paraview import GHOSTS, VALID_POINTS
from jaxstrang._files.request import Refusal, Request, Stored, nan_where

try:
    from vtkmodules import vtkCommonCore, vtkCommonExecutionModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes
except ImportError as error:
    message = "Reading a VTK file needs the extra jaxstrang[vtk]: pip install vtk"
    raise ImportError(message) from error

_XML = {".vti": vtkIOXML.vtkXMLImageDataReader, ".vtr": vtkIOXML.vtkXMLRectilinearGridReader}
_RESAMPLE = "Resample it to an image in ParaView."


def read_vtk(request: Request) -> Stored:
    xml = _XML.get(request.path.suffix.lower())
    with _refusing_logged_errors():
        reader: Any = xml() if xml else _legacy_reader(request.path)
        reader.SetFileName(str(request.path))
        reader.UpdateInformation()
        whole = vtkCommonExecutionModel.vtkStreamingDemandDrivenPipeline.WHOLE_EXTENT()
        extent = reader.GetOutputInformation(0).Get(whole) or (0,) * 6
        request.allow((np.diff(extent)[::2] + 1).tolist())
        reader.Update()
    grid, arrays, shapes = reader.GetOutput(), {}, {}
    _require_uniform(grid)
    points = np.reshape(grid.GetExtent(), (3, 2)) @ [-1, 1] + 1
    for data, in_cells in ((grid.GetCellData(), True), (grid.GetPointData(), False)):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if (name := array.GetName()) not in (VALID_POINTS, GHOSTS) or name == request.variable:
                arrays[name] = vtk_to_numpy(array), data, in_cells
                shapes[name] = (points[points > 1] - in_cells).tolist() or [1]
    values, data, in_cells = arrays[name := request.choose(shapes)]
    absent = _between_pieces(reader, in_cells) if xml else np.zeros(len(values), bool)
    if name not in (VALID_POINTS, GHOSTS):
        absent |= _masked(data, in_cells)
    # x runs fastest, and the components of a vector come first in the result.
    field = nan_where(absent, values.T).T.reshape(*shapes[name][::-1], *values.shape[1:]).T.copy()
    doubts = []
    if xml and (count := reader.GetNumberOfTimeSteps()) > 1:
        doubts.append(f"there are {count} time steps, of which only the first is read.")
    return Stored(field, {0: "channel"} if values.ndim > 1 else {}, doubts)


def _legacy_reader(path: pathlib.Path) -> Any:
    probe = vtkIOLegacy.vtkDataReader()
    probe.SetFileName(str(path))
    reader: vtkIOLegacy.vtkDataReader
    if probe.IsFileStructuredPoints():
        reader = vtkIOLegacy.vtkStructuredPointsReader()
    elif probe.IsFileRectilinearGrid():
        reader = vtkIOLegacy.vtkRectilinearGridReader()
    else:
        raise Refusal(f"it holds no STRUCTURED_POINTS or RECTILINEAR_GRID. {_RESAMPLE}")
    reader.ReadAllScalarsOn()
    reader.ReadAllVectorsOn()
    reader.ReadAllFieldsOn()
    return reader


def _require_uniform(grid: Any) -> None:
    if grid.IsA("vtkImageData"):
        if min(grid.GetSpacing()) < 0 or not grid.GetDirectionMatrix().IsIdentity():
            raise Refusal("it is stored rotated or mirrored. Resample it to an upright image.")
        return
    for axis in "XYZ":
        line = vtk_to_numpy(getattr(grid, f"Get{axis}Coordinates")()).astype(float)
        if len(line) > 1:
            even, step = np.linspace(line[0], line[-1], len(line), retstep=True)
            if not abs(line - even).max() < 0.01 * step:  # Text and float32 round them.
                raise Refusal(f"its {axis} coordinates do not rise in equal steps. {_RESAMPLE}")


def _masked(data: Any, in_cells: bool) -> np.ndarray:
    """Which points or cells are marked as hidden, or as outside the mesh that was resampled."""
    masked = np.zeros(data.GetNumberOfTuples(), bool)
    if data.HasArray(VALID_POINTS):
        masked |= vtk_to_numpy(data.GetArray(VALID_POINTS)) == 0
    if data.HasArray(GHOSTS):
        flag = vtkDataSetAttributes.HIDDENCELL if in_cells else vtkDataSetAttributes.HIDDENPOINT
        masked |= vtk_to_numpy(data.GetArray(GHOSTS)).astype(np.uint8) & int(flag) > 0
    return masked


def _between_pieces(reader: Any, in_cells: bool) -> np.ndarray:
    """Which points or cells lie in no piece of an XML file. VTK leaves their memory unset."""

    def nested(element: Any, *names: str) -> list[Any]:
        children = map(element.GetNestedElement, range(element.GetNumberOfNestedElements()))
        return [child for child in children if child.GetName() in names]

    (grid,) = nested(reader.GetXMLParser().GetRootElement(), "ImageData", "RectilinearGrid")
    low, high = np.reshape(reader.GetOutput().GetExtent(), (3, 2)).T
    beyond = np.where(in_cells & (high > low), 0, 1)  # An extent names its last point.
    absent, contents = np.ones(high - low + beyond, bool), set()
    for piece in nested(grid, "Piece"):
        first, last = np.array(piece.GetAttribute("Extent").split(), int).reshape(3, 2).T - low
        absent[tuple(map(slice, first.clip(0), (last + beyond).clip(0)))] = False
        data = nested(piece, "CellData" if in_cells else "PointData")
        contents.add(tuple(x.GetAttribute("Name") for d in data for x in nested(d, "DataArray")))
    if len(contents) > 1:
        raise Refusal("its pieces do not all hold the same arrays in the same order.")
    return absent.ravel(order="F")


@contextlib.contextmanager
def _refusing_logged_errors() -> Iterator[None]:
    """Refuse a file on which VTK logs a message: it would go on with a damaged one."""
    windows, log = vtkCommonCore.vtkOutputWindow, vtkCommonCore.vtkStringOutputWindow()
    before = windows.GetInstance()
    windows.SetInstance(log)
    try:
        yield
    finally:
        windows.SetInstance(before)
    if said := log.GetOutput().strip():
        raise Refusal(f"it is damaged: {said.splitlines()[:2][-1]}")
