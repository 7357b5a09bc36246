import h5py
import imagecodecs
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
from numpy.testing import assert_array_equal
from PIL import Image

import jaxstrang as js
from tests.test_save import FORMAT_1

FIELD = np.array([[0.5, -1.25, 3], [2e-3, 7, -0.75]])
PLAIN = "0.5,-1.25,3\n2e-3,7,-0.75\n"
PIXELS = np.array([[0, 10, 20], [30, 40, 250]], np.uint8)
UPRIGHT = np.array([[30, 0], [40, 10], [250, 20]])


def read_text(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "table.CSV").write_bytes(text.encode(encoding))
    return js.read_field(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "layout",
    [
        PLAIN,
        "# a comment\n\nµ at step 5\n\n" + PLAIN.replace("\n", "\r\n\r\n"),
        "a,b,c\n" + PLAIN,
        PLAIN + ",,\n,,\n",
        '"Run 3"\n"a x","b x","c x"\n' + PLAIN,
        ",0,1,2\n0,0.5,-1.25,3\n1,2e-3,7,-0.75\n",
        ",a,b,c\n0,0.5,-1.25,3\n1,2e-3,7,-0.75\n",
        '"V1","V2","V3"\n"1",0.5,-1.25,3\n"2",2e-3,7,-0.75\n',
        PLAIN.replace("\n", ",\n"),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(layout, separator, encoding, tmp_path):
    text = layout.replace(",", separator)
    assert_array_equal(read_text(tmp_path, text, encoding), FIELD)
    if separator != ",":
        assert_array_equal(read_text(tmp_path, text.replace(".", ","), encoding), FIELD)


@pytest.mark.parametrize(
    ("text", "header", "expected"),
    [
        (",0.5,NaN\n,,\n1,,2\n", None, [[np.nan, 0.5, np.nan], [np.nan] * 3, [1, np.nan, 2]]),
        (",,\n1,2,3\n", None, [[np.nan] * 3, [1, 2, 3]]),
        ("0,1\n5,6\n7,8\n", True, [[5, 6], [7, 8]]),
        ("Field at rest\n 0 1 2\n0 4 5 6\n1 7 8 9\n", None, [[4, 5, 6], [7, 8, 9]]),
        ("   0   1\n0   4.5   5.5\n1   6.5   7.5\n", None, [[4.5, 5.5], [6.5, 7.5]]),
        ('"V1" "V2"\n"1" 5 6\n"2" 7 8\n', True, [[5, 6], [7, 8]]),
        (",0.25,0.75,2\n0.5,5,6,7\n1.5,7,8,9\n", True, [[5, 6, 7], [7, 8, 9]]),
        ("0,1\n5,6\n", False, [[0, 1], [5, 6]]),
        (",x,y\nfirst,1,2\nsecond,3,4\n", None, [[1, 2], [3, 4]]),
        ('"0,5","1,5"\n"2,5","3,5"\n', None, [[0.5, 1.5], [2.5, 3.5]]),
        ("u\n0,5\n-0,25\n1\n", None, [0.5, -0.25, 1]),
        ("u\n0,5\n0,25\n", None, [0.5, 0.25]),
        ("010,020\n030,140\n", None, [[10, 20], [30, 140]]),
        ("x,a,b\n0,1.5,2\n1,3,4\n", None, [[1.5, 2], [3, 4]]),
        (" 0.5 -0.5\n-0.5  0.5\n", None, [[0.5, -0.5], [-0.5, 0.5]]),
        ("1.5 2.5 3.5", None, [1.5, 2.5, 3.5]),
    ],
)
def test_gaps_labels_and_vectors(text, header, expected, tmp_path):
    assert_array_equal(read_text(tmp_path, text, header=header), expected, strict=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n" + PLAIN, "only counts.*header=True"),
        ("1,2,3\n4,5\n6,7,8\n", "ragged: line 2"),
        ("1,2,3\n4,oops,6\n", "line 2 holds 'oops'"),
        ("a,b,c\n1,2,3\n#DIV/0!,5,6\n", "line 3 holds '#DIV/0!'"),
        ("a,b,c\n1,2,x\n4,5,y\n", "line 2 holds 'x'"),
        ("-,-,0.3\n0.1,0.2,0.6\n", "line 1 holds '-'"),
        ("#REF!,#REF!\n0.1,0.2\n", "line 1 holds '#REF!'"),
        (",1,4\n1,0.5,2\n3,1,2\n", "coordinates"),
        ("2,3,4\n" + PLAIN, "only counts 2, 3, 4"),
        ("0,0.5\n1,0.7\n2,0.1\n", "first column only counts"),
        (" 0.2 0.3\n0.45  0.6\n0.7 0.8 \n", "seem to be empty"),
        ("1,2x,3\n4,5,6\n", "line 1 holds '2x'"),
        ("1.5;2\n1,234;4\n", "mixes decimal"),
        (",0.1,0.2,0.3\n0.5,1,2,3\n1.0,4,5,6\n1.5,7,8,9\n", "coordinates"),
        (",0.25,0.75,2\n0.5,5,6,7\n1.5,7,8,9\n", "coordinates"),
        ("", "no numbers"),
        ("just words\n", "no numbers"),
        ("PK\3\4\0\0", "not text"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path, text)


def write_hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, array in arrays.items():
            file[name] = array.T if matlab else array


WRITERS = {
    "f.npz": lambda path, arrays: np.savez(path, **arrays),
    "f.mat": scipy.io.savemat,
    "new.MAT": lambda path, arrays: write_hdf5(path, arrays, matlab=True),
    "f.h5": write_hdf5,
    "f.nc": lambda path, arrays: xarray.Dataset(
        {k: (("x", "y"), v) for k, v in arrays.items()}
    ).to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_array_files(name, tmp_path):
    WRITERS[name](path := tmp_path / name, {"u": FIELD})
    assert_array_equal(js.read_field(path), FIELD, strict=True)
    with pytest.raises(ValueError, match="declares 6 cells"):
        js.read_field(path, max_cells=5)
    WRITERS[name](path, {"u": FIELD, "v": -FIELD})
    assert_array_equal(js.read_field(path, variable="v"), -FIELD)
    with pytest.raises(ValueError, match=r"several variables.*'v'.*variable="):
        js.read_field(path)
    with pytest.raises(ValueError, match="no numeric variable 'w'"):
        js.read_field(path, variable="w")
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="damaged"):
        js.read_field(path)


def test_npy_is_judged_by_its_header_and_never_unpickled(tmp_path):
    np.save(path := tmp_path / "f.npy", FIELD.astype(">f4"))
    assert_array_equal(js.read_field(path), FIELD.astype(np.float32), strict=True)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (2**20,) * 2}
        )
    with pytest.raises(ValueError, match="max_cells"):
        js.read_field(path)
    np.save(path, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="unpickled"):
        js.read_field(path)


def test_a_saved_run_gives_its_last_field(tmp_path):
    xarray.load_dataset(FORMAT_1).transpose(..., "x", "t").to_netcdf(tmp_path / "edited.nc")
    for path in (FORMAT_1, tmp_path / "edited.nc"):
        assert_array_equal(js.read_field(path), js.load(FORMAT_1).final)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "I;16"])
@pytest.mark.parametrize(
    ("name", "options"), [("f.PNG", {}), ("f.tif", {}), ("f.tiff", {"compression": "tiff_lzw"})]
)
def test_grey_images_come_upright(mode, name, options, tmp_path):
    gain = 257 if mode == "I;16" else 1
    image = (
        Image.fromarray(PIXELS.astype(np.uint16) * gain)
        if gain > 1
        else Image.fromarray(PIXELS).convert(mode)
    )
    image.save(path := tmp_path / name, **options)
    assert_array_equal(js.read_field(path), gain * UPRIGHT)
    assert_array_equal(
        js.read_field(path, value_range=(0, 250 * gain))[:, 0], 2 * UPRIGHT[:, 0] / 250 - 1
    )
    with pytest.raises(ValueError, match="max_cells"):
        js.read_field(path, max_cells=5)


def test_deep_colour_inverted_transparent_and_stacked_images(tmp_path):
    (path := tmp_path / "f.png").write_bytes(
        imagecodecs.png_encode(np.dstack([PIXELS + np.uint16(300)] * 3))
    )
    assert_array_equal(js.read_field(path), UPRIGHT + 300)
    Image.fromarray(np.dstack([PIXELS, PIXELS])).save(path)
    assert_array_equal(js.read_field(path), np.where(UPRIGHT, UPRIGHT, np.nan))
    Image.fromarray(np.dstack([PIXELS, PIXELS, 0 * PIXELS])).save(path)
    with pytest.raises(ValueError, match="colour image"):
        js.read_field(path)
    tifffile.imwrite(path := tmp_path / "f.tif", 255 - PIXELS, photometric="miniswhite")
    assert_array_equal(js.read_field(path), UPRIGHT)
    tifffile.imwrite(path, np.stack([PIXELS, PIXELS // 10]), photometric="minisblack")
    assert_array_equal(js.read_field(path), np.dstack([UPRIGHT, UPRIGHT // 10]))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        (
            "f.nc",
            lambda p, a: xarray.Dataset({"u": (("x", "y", "z"), a)}).to_netcdf(p, engine="scipy"),
        ),
        ("f.tif", lambda p, a: tifffile.imwrite(p, a, imagej=True, metadata={"axes": "ZYX"})),
        (
            "f.tiff",
            lambda p, a: Image.fromarray(a[0]).save(
                p, save_all=True, append_images=map(Image.fromarray, a)
            ),
        ),
    ],
)
def test_a_truncated_file_is_not_read_as_whole(name, write, tmp_path):
    write(path := tmp_path / name, np.ones((10, 20, 20), np.float32))
    assert (js.read_field(path) == 1).all()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="damaged"):
        js.read_field(path)


def test_other_ways_to_mark_what_is_missing_or_white(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "f.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("u", "f4", ("x",))[:] = np.ma.masked_invalid([0.5, np.nan])
    assert_array_equal(js.read_field(path), [0.5, np.nan])
    Image.fromarray(PIXELS).save(path := tmp_path / "f.png", transparency=0)
    assert_array_equal(js.read_field(path), np.where(UPRIGHT, UPRIGHT, np.nan))
    for name in ("f.png", "f.tif"):
        Image.fromarray(PIXELS > 25).save(tmp_path / name)
        assert_array_equal(js.read_field(tmp_path / name), 255 * (UPRIGHT > 25))


def test_what_could_be_mistaken_for_the_field_is_refused(tmp_path):
    Image.fromarray(PIXELS).convert("CMYK").save(tmp_path / "f.tif")
    scipy.io.savemat(tmp_path / "f.mat", {"run": {"u": FIELD}, "x": FIELD[0]})
    (tmp_path / "f.h5").write_bytes(FORMAT_1.read_bytes())
    for name, cause in [("f.tif", "colour"), ("f.mat", "struct"), ("f.h5", "NetCDF")]:
        with pytest.raises(ValueError, match=cause):
            js.read_field(tmp_path / name)
