"""The reader of VTK's uniform grids: legacy structured points, and XML image data."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxstrang._files.request import Refusal, Request, Stored

try:
    from vtkmodules import vtkCommonCore, vtkCommonExecutionModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy
except ImportError as error:
    message = "Reading a VTK file needs the extra jaxstrang[vtk]: pip install vtk"
    raise ImportError(message) from error


def read_vtk(request: Request) -> Stored:
    is_xml = request.path.suffix.lower() == ".vti"
    reader = vtkIOXML.vtkXMLImageDataReader() if is_xml else vtkIOLegacy.vtkStructuredPointsReader()
    reader.SetFileName(str(request.path))
    with _refusing_logged_errors():
        if isinstance(reader, vtkIOLegacy.vtkStructuredPointsReader):
            if not reader.IsFileStructuredPoints():
                raise Refusal("it holds no STRUCTURED_POINTS. Resample it to an image in ParaView.")
            reader.ReadAllScalarsOn()
            reader.ReadAllVectorsOn()
            reader.ReadAllFieldsOn()
        reader.UpdateInformation()
        whole = vtkCommonExecutionModel.vtkStreamingDemandDrivenPipeline.WHOLE_EXTENT()
        extent = reader.GetOutputInformation(0).Get(whole) or (0,) * 6
        request.allow((np.diff(extent)[::2] + 1).tolist())
        reader.Update()
    image, arrays = reader.GetOutput(), {}
    if min(image.GetSpacing()) < 0 or not image.GetDirectionMatrix().IsIdentity():
        raise Refusal("it is stored rotated or mirrored. Resample it to an upright image.")
    points = np.array(image.GetDimensions())
    for data, sizes in ((image.GetCellData(), points - 1), (image.GetPointData(), points)):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            shape = [n for n, nodes in zip(sizes, points, strict=True) if nodes > 1] or [1]
            arrays[array.GetName()] = vtk_to_numpy(array), shape
    values, shape = arrays[request.choose({name: shape for name, (_, shape) in arrays.items()})]
    # x runs fastest, and the components of a vector come first in the result.
    field = values.reshape(*shape[::-1], *values.shape[1:]).T.copy()
    return Stored(field, {0: "channel"} if values.ndim > 1 else {})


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
