"""Files that lack cells, or hold them in an unusual way: each reads right, or says why not."""

import dataclasses

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray
from numpy.testing import assert_array_equal
from vtkmodules import vtkCommonDataModel, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import jaxstrang as js
from tests.helpers import only_warning
from tests.test_paraview import LINE, run_of

NAN = np.nan
STACK = np.arange(1, 151, dtype=np.uint8).reshape(10, 3, 5)
BLOCK = np.arange(1.0, 25).reshape(4, 3, 2)


def upright(pixels):
    return np.rot90(pixels, -1, (-2, -1))


def doubted(path, **options):
    """The field, and the one warning that came with it."""
    fields = []
    said = only_warning(lambda: fields.append(js.read_field(path, **options)))
    return fields[0], said


@pytest.mark.parametrize("taken", [[0, 1], [1, 3], [2]])
def test_ome_planes_that_were_never_taken_are_nan(taken, tmp_path):
    planes = [f'<TiffData FirstT="{t}" IFD="{page}"/>' for page, t in enumerate(taken)]
    sizes = " ".join(f'Size{x}="{n}"' for x, n in zip("XYZCT", (5, 3, 1, 1, 4), strict=True))
    pixels = f'<Pixels DimensionOrder="XYZCT" {sizes}>{"".join(planes)}</Pixels>'
    text = f'<?xml version="1.0"?><OME><Image>{pixels}</Image></OME>'
    tifffile.imwrite(path := tmp_path / "f.tif", STACK[taken], description=text, metadata=None)
    expected = [upright(STACK[t]) if t in taken else np.full((5, 3), NAN) for t in range(4)]
    assert_array_equal(js.read_field(path, frame=slice(None)), expected)


def test_tiles_that_were_left_out_are_nan(tmp_path):
    tiles = [np.full((16, 16), n, np.uint8) if n != 2 else None for n in (1, 2, 0, 4)]
    tifffile.imwrite(
        path := tmp_path / "f.tif", iter(tiles), shape=(20, 30), dtype="u1", tile=(16, 16)
    )
    shown = np.kron([[1, NAN], [0, 4]], np.ones((16, 16)))[:20, :30]
    assert_array_equal(js.read_field(path), upright(shown))


@pytest.mark.parametrize("odd", [[3], [1, 2, 8]])
@pytest.mark.parametrize("unlike", [{"compression": "lzw"}, {"photometric": "miniswhite"}])
def test_pages_keep_their_order_and_each_its_own_encoding(unlike, odd, tmp_path):
    for i, page in enumerate(STACK):
        options = unlike if i in odd else {}
        stored = 255 - page if "photometric" in options else page
        tifffile.imwrite(tmp_path / "f.tif", stored, append=True, metadata=None, **options)
    assert_array_equal(js.read_field(tmp_path / "f.tif", frame=slice(None)), upright(STACK))


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_thumbnail_is_passed_over(place, metadata, tmp_path):
    pages = [(STACK[0], 0), (STACK[1], 0)]
    pages.insert(place, (STACK[:2, :2, :3], 1))
    with tifffile.TiffWriter(path := tmp_path / "f.tif") as file:
        for page, kind in pages:
            file.write(page, subfiletype=kind, metadata=metadata)
    assert_array_equal(js.read_field(path), np.dstack(upright(STACK[:2])))


def test_separate_images_and_other_axes_of_a_tiff_are_not_z(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "f.ome.tif") as file:
        for movie in (STACK[:2], STACK[2:4]):
            file.write(movie, metadata={"axes": "TYX"})
    assert_array_equal(js.read_field(path, frame=(1, 0)), upright(STACK[2]))
    with pytest.raises(ValueError, match=r"is position.*is time"):
        js.read_field(path)
    for axes, said in {"AYX": "axis 2 is angle", "XYZ": "named XYZ"}.items():
        tifffile.imwrite(path := tmp_path / "f.tif", STACK, metadata={"axes": axes})
        assert said in doubted(path)[1]


def test_a_palette_that_would_read_as_black_is_refused(tmp_path):
    greys = np.array([range(256)] * 3, np.uint16)
    tifffile.imwrite(path := tmp_path / "f.tif", STACK[0], colormap=greys)
    with pytest.raises(ValueError, match="palette has 8 bits"):
        js.read_field(path)


def add_arrays(data, **arrays):
    for name, values in arrays.items():
        (array := numpy_to_vtk(np.ravel(values, "F"), deep=True)).SetName(name)
        data.AddArray(array)


def write_vtk(path, grid):
    xml = {".vti": vtkIOXML.vtkXMLImageDataWriter, ".vtr": vtkIOXML.vtkXMLRectilinearGridWriter}
    writer = xml.get(path.suffix, vtkIOLegacy.vtkDataSetWriter)()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()
    return path


@pytest.mark.parametrize("name", ["f.vti", "f.vtk"])
def test_points_outside_a_probed_mesh_are_nan(name, tmp_path):
    mesh, wider = vtkCommonDataModel.vtkImageData(), vtkCommonDataModel.vtkImageData()
    mesh.SetDimensions(4, 3, 2)
    wider.SetDimensions(6, 4, 2)
    add_arrays(mesh.GetPointData(), c=BLOCK)
    probe = vtkFiltersCore.vtkProbeFilter()
    probe.SetSourceData(mesh)
    probe.SetInputData(wider)
    probe.Update()
    path = write_vtk(tmp_path / name, probe.GetOutput())
    expected = np.pad(BLOCK, [(0, 2), (0, 1), (0, 0)], constant_values=NAN)
    assert_array_equal(js.read_field(path), expected)
    assert_array_equal(js.read_field(path, variable="vtkValidPointMask"), expected > 0)


@pytest.mark.parametrize("name", ["f.vti", "f.vtk"])
def test_hidden_points_and_cells_are_nan(name, tmp_path):
    image = vtkCommonDataModel.vtkUniformGrid()
    image.SetDimensions(4, 3, 1)
    add_arrays(image.GetPointData(), p=BLOCK[..., 0])
    add_arrays(image.GetCellData(), c=BLOCK[:3, :2, 0].astype(np.int32))
    image.BlankPoint(3)
    image.BlankCell(3)
    path = write_vtk(tmp_path / name, image)
    for variable, hidden in {"p": [[3, 0]], "c": [[0, 1]]}.items():
        assert np.argwhere(np.isnan(js.read_field(path, variable=variable))).tolist() == hidden
    with pytest.raises(ValueError, match=r"'c' \(3, 2\), 'p' \(4, 3\)\. Name"):
        js.read_field(path)


def test_what_lies_in_no_piece_is_nan(tmp_path):
    def piece(x, name="p"):
        array = '<DataArray type="Int32" format="ascii" Name="{}">{}</DataArray>'.format
        data = (
            f"<PointData>{array(name, '1 2 3 4')}</PointData><CellData>{array('c', x)}</CellData>"
        )
        return f'<Piece Extent="{x} {x + 1} 5 6 0 0">{data}</Piece>'

    path, whole = tmp_path / "f.vti", 'WholeExtent="-1 3 5 6 0 0" Origin="0 0 0" Spacing="1 1 1"'
    text = f'<VTKFile type="ImageData"><ImageData {whole}>{{}}</ImageData></VTKFile>'
    path.write_text(text.format(piece(2) + piece(-1)))
    assert_array_equal(js.read_field(path, variable="p").T, [[1, 2, NAN, 1, 2], [3, 4, NAN, 3, 4]])
    assert_array_equal(js.read_field(path, variable="c"), [[-1], [NAN], [NAN], [2]])
    path.write_text(text.format(piece(2) + piece(-1, "q")))
    with pytest.raises(ValueError, match="same arrays"):
        js.read_field(path, variable="p")
    path.write_text(text.format(piece(2)).replace("Origin", 'TimeValues="0 1" Origin'))
    assert "2 time steps" in doubted(path, variable="c")[1]


@pytest.mark.parametrize("name", ["f.vtr", "f.vtk"])
def test_a_rectilinear_grid_is_read_if_it_is_uniform(name, tmp_path):
    def saved(x):
        grid = vtkCommonDataModel.vtkRectilinearGrid()
        grid.SetDimensions(4, 3, 2)
        grid.SetXCoordinates(numpy_to_vtk(np.float32(x), deep=True))
        grid.SetYCoordinates(numpy_to_vtk(np.arange(3) * 1e-9, deep=True))
        grid.SetZCoordinates(numpy_to_vtk(np.arange(2.0), deep=True))
        add_arrays(grid.GetPointData(), p=BLOCK)
        add_arrays(grid.GetCellData(), c=BLOCK[1:, 1:, 1:])
        return write_vtk(tmp_path / name, grid)

    path = saved(np.arange(4) / 3)
    assert_array_equal(js.read_field(path, variable="p"), BLOCK)
    assert_array_equal(js.read_field(path, variable="c"), BLOCK[1:, 1:, 1:])
    with pytest.raises(ValueError, match="declares 24 cells"):
        js.read_field(path, variable="c", max_cells=10)
    for x in ([0, 1, 2, 4], [3, 2, 1, 0]):
        with pytest.raises(ValueError, match="X coordinates do not rise in equal steps"):
            js.read_field(saved(x), variable="p")


def test_a_list_of_frames_is_refused_by_name(tmp_path):
    js.save(path := tmp_path / "run.pvd", run_of(np.ones((2, 3))))
    with pytest.raises(ValueError, match=r"list of VTK files.*\.vti"):
        js.read_field(path)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize(
    "layout",
    [
        {"fillvalue": -1},
        {"chunks": (2, 2)},
        {"chunks": (1, 2), "compression": "gzip", "fillvalue": 0},
        {"chunks": (2, 1), "fill_time": "never", "maxshape": (None, 7)},
        {"chunks": (2, 1), "maxshape": (5, None)},
        {"chunks": (2, 1), "maxshape": (None, None)},
    ],
)
def test_hdf5_cells_that_were_never_written_are_nan(layout, libver, tmp_path):
    expected = np.full((5, 7), NAN)
    expected[2:, 4:6] = BLOCK[:3, 0]
    with h5py.File(path := tmp_path / "f.h5", "w", libver=libver) as file:
        for name in ("part", "none", "all"):
            file.create_dataset(name, (5, 7), "i4", **layout)
        file["part"][2:, 4:6], file["all"][:] = BLOCK[:3, 0], 3
    assert_array_equal(js.read_field(path, variable="part"), expected)
    assert np.isnan(js.read_field(path, variable="none")).all()
    assert (js.read_field(path, variable="all") == 3).all()


def test_zeros_in_hdf5_are_data_and_doubted_if_they_are_the_chosen_fill(tmp_path):
    with h5py.File(path := tmp_path / "f.h5", "w") as file:
        file["plain"] = [0, 1]
        file.create_dataset("filled", data=[0, 1], fillvalue=0)
    field, said = doubted(path, variable="filled")
    assert_array_equal([field, js.read_field(path, variable="plain")], [[0, 1]] * 2)
    assert "fill value was set to 0" in said


@pytest.mark.parametrize(("kind", "fill"), [("f8", False), ("u2", None)])
def test_netcdf_frames_that_were_never_written_are_nan(kind, fill, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "f.nc", "w") as file:
        file.createDimension("t", None)
        file.createDimension("x", 2)
        file.createVariable("t", "f8", ("t",))[:] = range(3)
        file.createVariable("u", kind, ("t", "x"), fill_value=fill)[1] = [0, 65535]
    assert_array_equal(js.read_field(path, frame=slice(None)), [[NAN] * 2, [0, 65535], [NAN] * 2])


def test_hdf5_links_are_followed_within_the_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["v"] = BLOCK
    with h5py.File(path := tmp_path / "f.h5", "w") as file:
        file["a/u"] = BLOCK
        file["hard"], file["soft"] = file["a/u"], h5py.SoftLink("/a")
        file["broken"], file["far"] = h5py.SoftLink("/b"), h5py.ExternalLink("other.h5", "v")
    for name in (None, "hard", "/soft/u"):
        assert_array_equal(js.read_field(path, variable=name), BLOCK)
    for name, cause in {"broken": "no numeric variable", "far": "Read /v in .*other.h5"}.items():
        with pytest.raises(ValueError, match=cause):
            js.read_field(path, variable=name)


def test_a_last_axis_of_one_is_dropped_only_if_it_is_a_fourth(tmp_path):
    np.savez(path := tmp_path / "f.npz", one=BLOCK[..., None], thin=BLOCK[..., :1])
    assert_array_equal(js.read_field(path, variable="one"), BLOCK)
    assert js.read_field(path, variable="thin").shape == (4, 3, 1)
    np.savez(path, u=np.stack([BLOCK] * 5)[..., None], t=range(5))
    assert_array_equal(js.read_field(path, variable="u", frame=2), BLOCK)
    xarray.Dataset({"u": (("x", "y", "z", "component"), BLOCK[..., None])}).to_netcdf(
        path := tmp_path / "f.nc"
    )
    assert_array_equal([js.read_field(path), js.read_field(path, frame=0)], [BLOCK] * 2)


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".csv"])
@pytest.mark.parametrize(
    ("names", "order"),
    [("Z_um nY x1", "z, y, x"), ("pos_y pos_x depth", "y, x"), ("nx ny nz", ""), ("zeta xi b", "")],
)
def test_axes_named_in_another_order_are_doubted_and_stay(names, order, suffix, tmp_path):
    path, names = tmp_path / f"f{suffix}", names.split()
    if suffix == ".nc":
        xarray.Dataset({"u": (names, BLOCK)}).to_netcdf(path)
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            for axis, name in zip(file.create_dataset("u", data=BLOCK).dims, names, strict=True):
                axis.label = name
    else:
        rows = [(*index, value) for index, value in np.ndenumerate(BLOCK)]
        np.savetxt(path, rows, header=" ".join([*names, "u"]))
    field, said = doubted(path) if order else (js.read_field(path), "named ,")
    assert_array_equal(field, BLOCK)
    assert f"named {order}," in said


@pytest.mark.parametrize(
    ("text", "expected", "said"),
    [
        ("1 2\n3 4\n\n5 6\n7 8\n", [[1, 2], [3, 4], [5, 6], [7, 8]], "2 blocks.*line 4"),
        ("5 6\n\n3 4\n\n# later\n\n1 2\n", [[5, 6], [3, 4], [1, 2]], "2 blocks.*line 7"),
        ("0.5\n0.6\n\n0.8\n", [0.5, 0.6, 0.8], "write NaN"),
        ("a b c\nnot known 2 3\n4 5 6\n7 8 9\n", [[4, 5, 6], [7, 8, 9]], "line 2 is skipped"),
        ("x u\n0 ca. 5\n1 6\n2 7\n", [[1, 6], [2, 7]], "line 2 is skipped"),
        ("u\nca. 0.5\n0.6\n0.7\n", [0.6, 0.7], "line 2 is skipped"),
    ],
)
def test_no_row_is_joined_or_skipped_in_silence(text, expected, said, tmp_path):
    (path := tmp_path / "f.txt").write_text(text)
    with pytest.warns(js.JaxstrangWarning, match=said):
        assert_array_equal(js.read_field(path), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p\tq\nca. 1\t2\n3\t4\n5\t6\n", "line 2 holds 'ca. 1'"),
        ("1;2\n3;4\n#NV;6\n", "line 3 holds '#NV'"),
        ("#¡DIV/0!;2\n3;4\n", "line 1 holds '#¡DIV/0!'"),
        ("1,5;2,5\n3,5;4,5\n5,5", "ragged: line 3"),
    ],
)
def test_a_spoilt_first_or_last_row_is_an_error(text, cause, tmp_path):
    (path := tmp_path / "f.txt").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=cause):
        js.read_field(path)


def test_points_that_stay_a_table_are_doubted_and_blocks_of_points_are_not(tmp_path):
    def write(xs):
        scans = ("".join(f"{x:.2f} {y} {x + y}\n" for y in range(3)) for x in xs)
        path.write_text("\n".join(scans))

    path = tmp_path / "f.dat"
    write([0, 0.5, 1])
    assert_array_equal(js.read_field(path), np.add.outer([0, 0.5, 1], range(3)))
    write(np.arange(32) / 32)
    path.write_text(path.read_text().replace("\n\n", "\n"))
    assert "grid of (32, 3)" in doubted(path)[1]
    assert js.read_field(path, header=False).shape == (96, 3)


def use_loaded(equation, path, **again):
    u = {name: np.zeros(3) for name in getattr(equation, "fields", ())} or np.zeros(3)
    us = {name: np.zeros((2, 3)) for name in u} if isinstance(u, dict) else np.zeros((2, 3))
    js.save(path, dataclasses.replace(run_of(us), equation=equation))
    loaded = js.load(path).equation
    js.step(dataclasses.replace(loaded, **again) if again else loaded, LINE, u, 0.1)


def test_a_loaded_equation_names_the_function_that_it_lacks(tmp_path):
    density, symbol = (lambda u: u["a"] ** 2), js.Symbol(lambda k2: k2)
    plain = {"a": js.Field()}
    system = js.System(fields=plain, density=density, rates=lambda t, u: u)
    for equation, again, named in [
        (system, {}, "its density,.*density="),
        (system, {"density": density}, "its rates,.*rates="),
        (
            js.System(fields=plain | {"b": js.Field(kappa=1, operator=symbol)}),
            {},
            "the operator of its field 'b'",
        ),
        (js.AllenCahn(eps=9, source=lambda t, x: x), {}, "its source,"),
        (
            js.AllenCahn(eps=9, potential=js.CustomPotential(lambda u: u**2, bounds=(-1, 1))),
            {},
            "its potential,",
        ),
        (lambda t: js.AllenCahn(eps=9), {}, "the function of t"),
    ]:
        with pytest.raises(ValueError, match=f"cannot store {named}"):
            use_loaded(equation, tmp_path / "run.nc", **again)
