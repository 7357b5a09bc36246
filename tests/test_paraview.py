"""What `save` writes for ParaView, as VTK's own reader sees it."""

import dataclasses
import errno
import os
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import jaxstrang as js
from tests.helpers import only_warning

LINE = js.Grid(3)


def run_of(us, ts=(0.0, 0.5), grid=LINE):
    """A solution with given frames, so that nothing is compiled."""
    ending = {"steps": np.int32(1), "status": np.int32(0), "t_reached": np.float64(ts[-1])}
    made_by = {"equation": js.AllenCahn(eps=1), "method": js.Strang(), "dt": 0.5, "tol": None}
    return js.Solution(
        ts=np.asarray(ts), us=us, observed_ts=None, observed=None, grid=grid, **ending, **made_by
    )


def opened(path):
    """The positions of the points, their arrays and the time."""
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    data, points = image.GetPointData(), map(image.GetPoint, range(image.GetNumberOfPoints()))
    names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
    arrays = {name: vtk_to_numpy(data.GetArray(name)).copy() for name in names}
    return np.array(list(points)), arrays, image.GetFieldData().GetArray("TimeValue").GetValue(0)


def frames_of(path):
    """Only ParaView reads the list itself, so this follows its format."""
    root = ElementTree.parse(path).getroot()
    assert (root.tag, root.get("type")) == ("VTKFile", "Collection")
    entries = root.findall("Collection/DataSet")
    return [(float(x.get("timestep")), *opened(path.parent / x.get("file"))) for x in entries]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1, 1e-9 / 3])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_every_value_lies_at_its_node(ndim, unit, dtype, tmp_path):
    bounds = unit * np.array([(1, 3), (-3, 0), (10, 18)])
    boundary = ["periodic", "neumann", js.Dirichlet(0, 1)]
    grid = js.Grid((4, 3, 2)[:ndim], bounds=bounds[:ndim], boundary=boundary[:ndim])
    lines = [[1, 1.5, 2, 2.5], [-2.5, -1.5, -0.5], [12, 16]][:ndim]
    nodes, slope = np.stack(np.meshgrid(*lines, indexing="ij"), -1), np.array([1, 8, 64])
    u = (nodes @ slope[:ndim]).astype(dtype)
    js.save(path := tmp_path / "last.VTI", run_of(np.stack([0 * u, u]), grid=grid))
    points, arrays, time = opened(path)
    assert (list(arrays), arrays["u"].dtype, len(points), time) == (["u"], dtype, u.size, 0.5)
    assert_allclose(arrays["u"], points @ slope / unit, rtol=1e-13)
    assert_allclose(points.min(0), unit * np.array([1, -2.5, 12]) * (np.arange(3) < ndim))
    assert_array_equal(js.read_field(path), u, strict=True)


@pytest.mark.usefixtures("quick_compilation")
def test_a_system_has_an_array_for_each_field_and_member_until_its_event(tmp_path):
    system = js.System(
        fields={"c": js.Field(), "eta": js.Field(count=2)},
        rates=lambda t, u: {"c": 1.0, "eta": -2.0},
    )
    u0 = {"c": np.arange(3.0), "eta": np.arange(6.0).reshape(2, 3)}
    run = js.solve(system, LINE, u0, [0, 0.5, 1, 2], dt=0.5, until=lambda t, u: u["c"][0] - 0.75)
    js.save(path := tmp_path / "run.pvd", run)
    assert_allclose([frame[0] for frame in frames_of(path)], [0, 0.5, 0.75])
    for t, _, arrays, own_time in frames_of(path):
        assert (own_time, list(arrays)) == (t, ["c", "eta_0", "eta_1"])
        assert_allclose(list(arrays.values()), [u0["c"] + t, *(u0["eta"] - 2 * t)], atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "ts"), [(np.float32, [1e-12, 0.1]), (np.float64, [1e9, 1e9 + 1e-6])]
)
def test_times_keep_their_digits_and_a_failed_frame_its_nan(dtype, ts, tmp_path):
    us = np.array([[1, 2, 3], [np.nan] * 3], dtype)
    js.save(path := tmp_path / 'a & "b".pvd', run_of(us, np.array(ts, dtype)))
    assert [frame[0] for frame in frames_of(path)] == ts
    assert_array_equal([frame[2]["u"] for frame in frames_of(path)], us)


def test_names_stay_text(tmp_path):
    names = ['a"/><b>', "&amp; &", "φ₁ 🧪", "../c", " two\nlines\t", "]]>", "TimeValue", "x"]
    us = {name: np.full((2, 3), float(i)) for i, name in enumerate(names)}
    js.save(path := tmp_path / "last.vti", run_of(us))
    assert {name: x[0] for name, x in opened(path)[1].items()} == dict(
        zip(names, range(8), strict=True)
    )


@pytest.mark.parametrize("name", ["", "a\0", "vtkGhostType", "eta_1"])
@pytest.mark.parametrize("file", ["run.pvd", "last.vti"])
def test_a_name_that_would_hide_a_field_is_refused(name, file, tmp_path):
    with pytest.raises(ValueError, match="Rename it"):
        js.save(tmp_path / file, run_of({"eta": np.ones((2, 2, 3)), name: np.ones((2, 3))}))
    assert contents(tmp_path) == {}


def test_a_batch_is_refused(tmp_path):
    batch = dataclasses.replace(run_of(np.ones((2, 2, 3))), status=np.zeros(2, np.int32))
    with pytest.raises(ValueError, match="vmap"):
        js.save(tmp_path / "run.pvd", batch)


@pytest.mark.parametrize(("file", "writes"), [("a.vti", 0), *(("a.pvd", n) for n in range(3))])
def test_a_failed_write_leaves_the_old_run(file, writes, tmp_path, monkeypatch):
    js.save(tmp_path / file, run_of(np.ones((2, 3))))
    before, write, done = contents(tmp_path), ElementTree.ElementTree.write, []

    def fill_the_disk(*args, **options):
        done.append(write(*args, **options))
        if len(done) > writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(ElementTree.ElementTree, "write", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        js.save(tmp_path / file, run_of(np.zeros((2, 3))))
    assert contents(tmp_path) == before


def test_saving_again_removes_the_old_frames_and_nothing_else(tmp_path):
    path, own = tmp_path / "run.pvd", tmp_path / "own.vti"
    own.touch()
    path.write_text('<VTKFile><Collection><DataSet file="own.vti"/></Collection></VTKFile>')
    js.save(path, run_of(np.ones((2, 3))))
    renamed = path.rename(tmp_path / "first.pvd")
    js.save(path, run_of(np.ones((3, 3)), [0.0, 1, 2]))
    js.save(path, run_of(np.ones((1, 3)), [7.0]))
    assert [[frame[0] for frame in frames_of(x)] for x in (renamed, path)] == [[0, 0.5], [7]]
    assert sorted(len(os.listdir(x)) for x in tmp_path.iterdir() if x.is_dir()) == [1, 2]
    assert own.exists()


@pytest.mark.parametrize("name", ["run.vti", "run.pvd"])
def test_load_goes_by_content(name, tmp_path):
    js.save(old := tmp_path / "run.nc", run := run_of(np.arange(6.0).reshape(2, 3)))
    assert_array_equal(js.load(path := old.rename(tmp_path / name)).us, run.us)
    js.save(path, run)
    with pytest.raises(ValueError, match=r"VTK file.*\.nc"):
        js.load(path)


def test_the_suffix_of_another_format_gets_a_warning(tmp_path):
    run = run_of(np.arange(6.0).reshape(2, 3))
    assert "written as NetCDF" in only_warning(lambda: js.save(tmp_path / "run.NPZ", run))
    for name in ("run", "eps=0.1", "run.h5"):
        js.save(tmp_path / name, run)
    for path in tmp_path.iterdir():
        assert_array_equal(js.load(path).us, run.us)
