"""What microscopes and other programs write: codecs, marks of missing data, and axes of time."""

import gzip
import sys

import h5py
import imagecodecs
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import jaxstrang as js
from tests import reference
from tests.helpers import only_warning

PIXELS = np.random.default_rng(0).integers(1, 120, (4, 6), np.uint8)
FIELD = reference.rough((4, 3, 2)).round(3)


def upright(pixels):
    return pixels[..., ::-1, :].swapaxes(-1, -2)


@pytest.mark.parametrize("compression", ["lzw", "zstd", "packbits"])
@pytest.mark.parametrize("kind", [">f4", ">i2", "i1", "<u4", "<f8"])
def test_a_compressed_tiff_keeps_its_numbers(kind, compression, tmp_path):
    pixels = (-PIXELS.astype(int)).astype(kind)
    order = pixels.dtype.byteorder.replace("|", "=")
    tifffile.imwrite(path := tmp_path / "f.tif", pixels, compression=compression, byteorder=order)
    assert_array_equal(js.read_field(path), upright(pixels))


@pytest.mark.parametrize(
    ("name", "error"), [("f.jpg", 3), ("f.BMP", 0), ("f.pgm", 0), ("f.png", 0)]
)
def test_pictures_are_read_and_refused_if_cut_short(name, error, tmp_path):
    Image.fromarray(PIXELS).save(path := tmp_path / name, quality=100)
    assert_allclose(js.read_field(path), upright(PIXELS), atol=error)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        js.read_field(path)


@pytest.mark.parametrize("most", [200, 1023, 65535])
def test_a_pgm_gives_the_counts_that_it_stores(most, tmp_path):
    body = PIXELS.astype(">u2" if most > 255 else "u1").tobytes()
    (path := tmp_path / "f.pgm").write_bytes(b"P5 6 4 %d\n" % most + body)
    assert_array_equal(js.read_field(path), upright(PIXELS))


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_turned_picture_is_read_as_it_is_shown(turn, tmp_path):
    (exif := Image.Exif())[274] = turn
    Image.fromarray(PIXELS).save(path := tmp_path / "f.png", exif=exif)
    assert_array_equal(
        js.read_field(path), upright(np.array(ImageOps.exif_transpose(Image.open(path))))
    )


@pytest.mark.parametrize("name", ["f.png", "f.tif", "f.bmp"])
def test_a_look_up_table_gives_its_indices_and_a_palette_of_colours_is_refused(name, tmp_path):
    image, ramp = (
        Image.fromarray(PIXELS),
        np.arange(256)[:, None] // [256, 1, 2] // [1, 2, 1] + [9, 0, 0],
    )
    image.putpalette(ramp.ravel().tolist())
    image.save(path := tmp_path / name)
    assert_array_equal(js.read_field(path), upright(PIXELS))
    image.putpalette(np.random.default_rng(0).permutation(ramp).ravel().tolist())
    image.save(path)
    with pytest.raises(ValueError, match="colour image"):
        js.read_field(path)


def test_marks_of_no_data_in_images_are_nan(tmp_path):
    deep, mark = PIXELS.astype(np.uint16) * 500, int(PIXELS[0, 0]) * 500
    Image.fromarray(deep).save(tmp_path / "f.png", transparency=mark)
    tifffile.imwrite(tmp_path / "f.tif", deep, extratags=[(42113, "s", 0, str(mark))])
    (tmp_path / "g.png").write_bytes(imagecodecs.png_encode(np.dstack([deep, deep - mark])))
    for name in ("f.png", "f.tif", "g.png"):
        assert_array_equal(
            js.read_field(tmp_path / name), upright(np.where(deep == mark, np.nan, deep))
        )


def test_packed_values_are_unpacked_and_invalid_ones_are_nan(tmp_path):
    stored, attrs = np.array([1, 2, 200, -7], "i2"), {"scale_factor": 0.5, "add_offset": 3.0}
    attrs["valid_range"] = np.array([-10, 100], "i2")
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        file.createDimension("x", 4)
        file.createVariable("u", "i2", ("x",), fill_value=-7)[:] = stored
        file["u"].setncatts(attrs)
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("u", data=stored).attrs.update(attrs, _FillValue=np.int16(-7))
    for name in ("f.nc", "f.h5"):
        assert_array_equal(js.read_field(tmp_path / name), [3.5, 4, np.nan, np.nan])


def test_a_cameras_white_is_no_fill_value(tmp_path):
    xarray.Dataset({"u": ("x", np.array([0, 65535], "u2"))}).to_netcdf(path := tmp_path / "f.nc")
    assert_array_equal(js.read_field(path), [0, 65535])


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("lost", [1, 100])
def test_a_classic_netcdf_file_is_whole_or_refused(kind, lost, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "f.nc", "w", format=f"NETCDF3_{kind}") as file:
        file.createDimension("x", 24)
        file.createVariable("u", "f8", ("x",))[:] = FIELD.ravel()
    assert_array_equal(js.read_field(path), FIELD.ravel())
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="damaged"):
        js.read_field(path)


def test_a_new_matlab_file_passes_over_an_empty_array_but_not_a_cell(tmp_path):
    with h5py.File(path := tmp_path / "f.mat", "w", userblock_size=512) as file:
        file["u"] = FIELD.T
        file.create_dataset("mask", data=np.zeros(2, "u8")).attrs["MATLAB_empty"] = 1
    assert_array_equal(js.read_field(path), FIELD)
    with h5py.File(path, "a") as file:
        file.create_dataset("frames", data=[file["u"].ref], dtype=h5py.ref_dtype)
    with pytest.raises(ValueError, match="'frames' is a struct or a cell"):
        js.read_field(path)


@pytest.mark.parametrize("name", ["f.vtk", "f.vti"])
@pytest.mark.parametrize("in_cells", [False, True])
def test_vtk_images_have_x_first(name, in_cells, tmp_path):
    from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    image = vtkCommonDataModel.vtkImageData()
    image.SetDimensions(*(n + in_cells for n in FIELD.shape))
    for key, values in {"u": FIELD.T.ravel(), "v": np.outer(FIELD.T, [1, 2])}.items():
        (array := numpy_to_vtk(values, deep=True)).SetName(key)
        (image.GetCellData() if in_cells else image.GetPointData()).AddArray(array)
    is_xml = name.endswith("i")
    writer = vtkIOXML.vtkXMLImageDataWriter() if is_xml else vtkIOLegacy.vtkStructuredPointsWriter()
    writer.SetFileName(str(path := tmp_path / name))
    writer.SetInputData(image)
    writer.Write()
    assert_array_equal(js.read_field(path, variable="u"), FIELD)
    assert_array_equal(js.read_field(path, variable="v", frame=1), 2 * FIELD)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(ValueError, match="damaged"):
        js.read_field(path, variable="v", frame=1)


def test_without_vtk_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxstrang._files.vtk_files", raising=False)
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    (path := tmp_path / "f.vti").touch()
    with pytest.raises(ImportError, match=r"jaxstrang\[vtk\]"):
        js.read_field(path)


def saved_run(path):
    equation, grid = js.AllenCahn(eps=3), js.Grid((4, 3))
    run = js.solve(equation, grid, FIELD[..., 0], [0, 1], dt=1, observe=lambda t, u: {"A": u[0]})
    js.save(path, run)
    return run


@pytest.mark.usefixtures("quick_compilation")
def test_paraviews_reader_finds_the_field_beside_observations(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

    run, reader = saved_run(path := tmp_path / "run.nc"), vtkNetCDFCFReader()
    reader.SetFileName(str(path))
    reader.UpdateTimeStep(1.0)
    assert_array_equal(
        vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")), run.final.ravel()
    )
    assert_array_equal(js.read_field(path, frame=slice(None)), run.us)
    assert_array_equal(js.read_field(path, frame=0), run.us[0])


def points(names, header="{}", separator=","):
    """The field as one row for each point, shuffled, with coordinates of few digits."""
    index = np.indices(FIELD.shape).reshape(3, -1)
    columns = {
        "x": index[0] / 3,
        "y": 1 - index[1] * 0.1,
        "z": index[2] * 1e-3,
        "id": np.arange(24),
    }
    table = np.transpose([(columns | {"u": FIELD.ravel()}).get(x, np.zeros(24)) for x in names])
    rows = (
        separator.join(f"{x:.4g}" for x in row)
        for row in np.random.default_rng(0).permutation(table)
    )
    return "\n".join([header.format(separator.join(names)), *rows]) + "\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (points(["u", "z", "id", "x", "y"]), {}),
        (points("xyzu", "% Model: one\n% x (m)  y (m)  z (m)  u (1)", "  "), {}),
        (points("xyzu", "Points:0;Points:1;Points:2;phi", ";"), {}),
        (points("xyzu", "x_um,y_um,z_um,u"), {}),
        (points("xyzu", "", "\t"), {}),
        (points("vuxyz", "# {}", " "), {"variable": "u"}),
    ],
)
def test_columns_of_points_become_a_field(text, options, tmp_path):
    (path := tmp_path / "f.txt").write_text(text)
    assert_array_equal(js.read_field(path, **options), FIELD[:, ::-1])


def test_points_may_be_missing_but_not_scattered_or_repeated(tmp_path):
    (path := tmp_path / "f.csv").write_text("x,y,u\n0,0,1\n0,1,2\n1,0,3\n")
    assert_array_equal(js.read_field(path), [[1, 2], [3, np.nan]])
    assert js.read_field(path, header=True).shape == (3, 3)
    path.write_text("x,y,z,id\n0,0,0,7\n1,0,0,7\n3,0,0,8\n")
    assert_array_equal(js.read_field(path), [7, 7, np.nan, 8])
    for text, cause in {
        "x,y,u\n0,0,1\n0.3,1,2\n1,0,3\n": "uniform grid.*header=True",
        "x,y,u\n0,0,1\n0,NaN,2\n": "point 2 lacks a coordinate",
        "about 1,0.5,2\n3,4,5\n": "line 1 holds 'about 1'",
        "x,y,u\n0,0,1\n0,0,2\n1,1,3\n": "more than once",
        points("vuxyz"): "several variables.*'v'",
    }.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=cause):
            js.read_field(path)


def test_a_named_index_is_a_column_of_labels(tmp_path):
    (path := tmp_path / "f.csv").write_text("x,0,1\n0,0.5,2\n1,3,4\n")
    assert_array_equal(js.read_field(path), [[0.5, 2], [3, 4]])
    path.write_text("x,0.5,1.5\n0.25,7,2\n0.5,3,4\n")
    assert_array_equal(js.read_field(path, header=True), [[7, 2], [3, 4]])


def test_gzipped_files_are_read_unless_damaged_or_too_large(tmp_path):
    np.savetxt(tmp_path / "f.txt.gz", FIELD[0])
    with gzip.open(path := tmp_path / "f.npy.GZ", "wb") as file:
        np.save(file, FIELD[0])
    assert_array_equal([js.read_field(x) for x in tmp_path.iterdir()], [FIELD[0]] * 2)
    for content, cause in {
        path.read_bytes()[:-9]: "damaged",
        gzip.compress(bytes(2**22)): "max_cells",
    }.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            js.read_field(path, max_cells=100)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["u"], file["times"] = FIELD, np.arange(4.0)


MOVIES = {
    "f.tif": lambda path: tifffile.imwrite(
        path,
        np.rot90(FIELD, 1, (1, 2)),
        ome=True,
        photometric="minisblack",
        metadata={"axes": "TYX"},
    ),
    "f.nc": lambda path: xarray.Dataset(
        {"u": (("x", "when", "y"), FIELD.swapaxes(0, 1))},
        {"when": ("when", range(4), {"units": "s since 2000-01-01"})},
    ).to_netcdf(path),
    "f.npz": lambda path: np.savez(path, u=np.moveaxis(FIELD, 0, -1), t=np.arange(4)),
    "f.h5": write_hdf5,
}


@pytest.mark.parametrize("name", MOVIES)
def test_an_axis_of_time_is_picked_from_or_warned_of(name, tmp_path):
    MOVIES[name](path := tmp_path / name)

    def read(**options):
        return js.read_field(path, variable=None if name == "f.tif" else "u", **options)

    assert_array_equal(read(frame=-1), FIELD[-1])
    assert_array_equal(read(frame=slice(1, None, 2)), FIELD[1::2])
    assert "is time, of size 4" in only_warning(read)
    with pytest.raises(ValueError, match=r"frame = 4 is no index.*size 4"):
        read(frame=4)


def test_time_and_channel_are_picked_together_and_plain_pages_on_request(tmp_path):
    stack = np.arange(6, dtype=np.uint8).reshape(3, 2, 1, 1) + PIXELS[None, None]
    tifffile.imwrite(path := tmp_path / "f.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert_array_equal(js.read_field(path, frame=(slice(None), 1)), upright(stack[:, 1]))
    for frame in (None, 0):
        with pytest.raises(ValueError, match=r"is time.*is channel"):
            js.read_field(path, frame=frame)
    tifffile.imwrite(path, stack[0], photometric="minisblack")
    assert_array_equal(js.read_field(path, frame=1), upright(stack[0, 1]))
    np.savez(path := tmp_path / "f.npz", u=FIELD[:3, :, 0], ts=np.arange(3))
    with pytest.raises(ValueError, match=r"axis 0 is perhaps time.*axis 1 is perhaps time"):
        js.read_field(path, variable="u", frame=1)
    np.save(tmp_path / "f.npy", FIELD)
    with pytest.raises(ValueError, match="marks no axis"):
        js.read_field(tmp_path / "f.npy", frame=0)


@pytest.mark.usefixtures("quick_compilation")
def test_a_segmentation_that_was_not_scaled_gets_a_hint():
    grid, mask = js.Grid(32), np.arange(32) < 12

    def run(u, **options):
        return js.solve(js.AllenCahn(eps=1, **options), grid, u, [0], dt=0.1)

    assert "value_range=(0, 1)" in only_warning(lambda: run(mask))
    assert "value_range=(0, 255)" in only_warning(lambda: run(255 * mask))
    assert run(2.0 * mask - 1).ok
    assert run(mask, potential=js.CustomPotential(lambda u: (u - u**2) ** 2, bounds=(0, 1))).ok


@pytest.mark.parametrize("text", ["x,u 0.5,0.2 0.0,-0.1 1.0,0.7", "u,x 0.2,0.5 -0.1,0.0 0.7,1.0"])
def test_a_profile_along_x_is_one_dimensional(tmp_path, text):
    (tmp_path / "profile.csv").write_text(text.replace(" ", "\n"))
    assert js.read_field(tmp_path / "profile.csv").tolist() == [-0.1, 0.2, 0.7]
