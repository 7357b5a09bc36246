"""Solutions for ParaView: a frame as VTK image data, and a run as a collection of frames.

The XML is written by the standard library, as VTK's own writer does not escape names.
"""

import base64
import contextlib
import pathlib
import re
import secrets
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jaxstrang._files.dataset import DOMAIN, fields_of
from jaxstrang._host.storage import replacing
from jaxstrang._solver.solution import Solution
from jaxstrang._space.grid import Grid, nodes

VALID_POINTS, GHOSTS = "vtkValidPointMask", "vtkGhostType"  # VTK takes these arrays for masks.
_XML_TEXT = re.compile("[\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]+")
_FRAME = re.compile(r"\w+-[0-9a-f]{8}/\d+\.vti")


def write_last_frame(path: pathlib.Path, solution: Solution) -> None:
    arrays = _arrays(solution)
    _write(path, _image(solution.grid, arrays, np.asarray(solution.ts), -1))


def write_collection(path: pathlib.Path, solution: Solution) -> None:
    """Write the frames to a new folder, and then their list. Until then an old run stays whole."""
    arrays, ts = _arrays(solution), np.asarray(solution.ts)
    stem = re.sub(r"\W", "_", path.stem)[:50]
    folder = f"{stem}-{secrets.token_hex(4)}"
    # After an event the outputs repeat, and ParaView would lay those of one time over each other.
    indices = {str(t): i for i, t in enumerate(ts)}
    files = {time: f"{folder}/{number:04}.vti" for number, time in enumerate(indices)}
    root = Element("VTKFile", type="Collection", version="1.0")
    collection, old = SubElement(root, "Collection"), _listed_frames(path)
    (path.parent / folder).mkdir()
    try:
        for time, file in files.items():
            _write(path.parent / file, _image(solution.grid, arrays, ts, indices[time]))
            SubElement(collection, "DataSet", timestep=time, file=file)
        _write(path, root)
    finally:
        _remove(path.parent, {*old, *files.values()} - _listed_frames(path))


def _arrays(solution: Solution) -> dict[str, np.ndarray]:
    """The frames of each field, each member of a stack and any domain, by its name in the file."""
    arrays: dict[str, np.ndarray] = {}
    domain, frames_shape = solution.grid.domain, (len(solution.ts), *solution.grid.shape)
    fixed = {} if domain is None else {DOMAIN: np.broadcast_to(domain, frames_shape)}
    for key, us in fields_of(solution).items():
        indices = np.ndindex(us.shape[1 : -solution.grid.ndim])
        members = {"_".join([key, *map(str, i)]): us[:, *i] for i in indices}
        for name, frames in members.items():
            if name in {*arrays, *fixed, VALID_POINTS, GHOSTS} or not _XML_TEXT.fullmatch(name):
                raise ValueError(
                    f"The field {key!r} cannot be the array {name!r} of a VTK file: that name is "
                    "taken, empty or not text that XML allows. Rename it, or save the run as .nc."
                )
            arrays[name] = frames
    return arrays | fixed


def _image(grid: Grid, arrays: dict[str, np.ndarray], ts: np.ndarray, index: int) -> Element:
    """One frame, with its values at points that are the grid's nodes."""
    flat = 3 - grid.ndim
    extent = " ".join(f"0 {n - 1}" for n in grid.shape + (1,) * flat)
    origin = " ".join([str(line[0]) for line in nodes(grid)] + ["0"] * flat)
    spacing = " ".join(map(str, grid.spacing + (min(grid.spacing),) * flat))
    root = Element(
        "VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    time = np.array([float(str(ts[index]))])  # As in the list of frames: 0.1, not 0.10000000149.
    SubElement(image, "FieldData").append(_data_array("TimeValue", time))
    piece = SubElement(image, "Piece", Extent=extent)
    points = SubElement(piece, "PointData", Scalars=next(iter(arrays)))
    points.extend([_data_array(name, frames[index]) for name, frames in arrays.items()])
    return root


def _data_array(name: str, values: np.ndarray) -> Element:
    size = max(values.itemsize, 4)
    content = values.astype(f"<f{size}").tobytes(order="F")  # x runs fastest.
    array = Element("DataArray", type=f"Float{8 * size}", Name=name, format="binary")
    array.set("NumberOfTuples", str(values.size))
    array.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
    return array


def _write(path: pathlib.Path, root: Element) -> None:
    ElementTree.indent(root)
    with replacing(path) as partial:
        ElementTree.ElementTree(root).write(partial, "utf-8", xml_declaration=True)


def _listed_frames(path: pathlib.Path) -> set[str]:
    """The frames that the file at `path` lists, as far as `save` has named them."""
    try:
        files = [entry.get("file", "") for entry in ElementTree.parse(path).iter("DataSet")]
    except (FileNotFoundError, ElementTree.ParseError):
        return set()
    return set(filter(_FRAME.fullmatch, files))


def _remove(parent: pathlib.Path, frames: set[str]) -> None:
    """Remove frames, and their folders unless a user has put something else there."""
    for frame in frames:
        with contextlib.suppress(OSError):
            (parent / frame).unlink()
    for folder in {(parent / frame).parent for frame in frames}:
        with contextlib.suppress(OSError):
            folder.rmdir()
