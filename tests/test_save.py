import collections
import dataclasses
import pathlib

import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid((6, 4), bounds=[(0, 3), (-1, 1)], boundary=["periodic", js.Dirichlet(0.5, -0.5)])
U0 = reference.rough(GRID.shape, 0.9)
FORMAT_1 = pathlib.Path(__file__).parent / "data/format-1.nc"


def awkward(t, u):
    return {
        "u": u[0],
        "a/b c": (u.mean(), [u[0, 0] > 0, None]),
        "a b/c": (u > 0).sum(),
        "z": jnp.fft.fft(u[0]),
    }


def run(ts=(0, 0.2, 0.4)):
    potential = js.Logarithmic(theta=0.3 + U0 / 10, theta_c=1.1)
    equation = js.AllenCahn(eps=0.7, mobility=2, potential=potential)
    method = js.Strang(reaction=js.PRRK(a=1.8, max_iterations=40), diffusion="fft")
    return js.solve(
        equation, GRID, U0, ts, dt=0.05, method=method, observe=awkward, observe_ts=[0.1, 0.4]
    )


def assert_same(loaded, original):
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for ours, theirs in zip(*map(jax.tree.leaves, (loaded, original)), strict=True):
        assert_allclose(np.asarray(ours), np.asarray(theirs), atol=1e-13, strict=True)


def test_a_run_loads_whole_and_continues(tmp_path):
    js.save(tmp_path / "run.nc", run())
    old = js.load(tmp_path / "run.nc")
    assert_same(old, run())
    later = js.solve(
        old.equation, old.grid, old.final, [old.ts[-1], 0.6], dt=old.dt, method=old.method
    )
    assert_allclose(later.final, run((0, 0.2, 0.6)).final, atol=1e-14)


def test_format_1_still_loads():
    assert_same(js.load(FORMAT_1), run())


def separating(mobility=lambda u: 1 - u**2):
    equation = js.CahnHilliard(eps=0.7, mobility=mobility, potential=js.Logarithmic(theta=0.6))
    return js.solve(equation, dataclasses.replace(GRID, boundary="neumann"), U0, [0, 0.1], dt=0.05)


def test_format_2_still_loads_and_is_written_only_where_it_is_needed():
    assert_same(js.load(FORMAT_1.with_name("format-2.nc")), separating(2.0))
    assert [js.to_xarray(x).attrs["jaxstrang_format"] for x in (run(), separating(2.0))] == [1, 2]


@pytest.mark.slow
def test_a_mobility_that_was_a_function_must_be_given_again(tmp_path):
    js.save(tmp_path / "run.nc", original := separating())
    old = js.load(tmp_path / "run.nc")
    assert_array_equal(*(js.energy(x.equation, x.grid, x.us) for x in (old, original)))
    with pytest.raises(ValueError, match=r"loaded from a file.*mobility="):
        js.step(old.equation, old.grid, old.final, 0.1)


def test_a_users_own_notes_and_classes_are_not_taken_for_settings(tmp_path):
    type("Grid", (js.Grid,), {"__init__": None})
    dataset = js.to_xarray(run()).assign_attrs(source="Model run 3", equation="u_t = ...")
    dataset.assign(mobility=dataset["theta"]).to_netcdf(tmp_path / "run.nc")
    assert_same(js.load(tmp_path / "run.nc"), run())


def test_xarray_alone_reads_the_file():
    with xarray.open_dataset(FORMAT_1) as dataset:
        assert dataset["u"].dims == ("t", "x", "y")
        assert_array_equal(dataset["u"].sel(t=0), U0)
        assert_array_equal(dataset["y"], [-0.75, -0.25, 0.25, 0.75])
        assert (dataset.attrs["eps"], dataset.attrs["potential"]) == (0.7, "Logarithmic")


def test_float64_is_not_rounded_in_32_bit_mode():
    with jax.enable_x64(False):
        assert_array_equal(js.load(FORMAT_1).us[0], U0, strict=True)


def test_functions_are_not_stored_and_the_file_says_so(tmp_path):
    Pair = collections.namedtuple("Pair", "low high")
    potential = js.CustomPotential(jnp.cos, bounds=(-4, 4))
    equation = js.AllenCahn(eps=2, potential=potential, source=lambda t, x, y: x)
    solution = js.solve(
        equation,
        GRID,
        U0.astype(np.float32),
        [0],
        tol=1e-3,
        method=js.ETDRK4(),
        observe=lambda t, u: Pair(u.min(), u.max()),
    )
    js.save(tmp_path / "run.nc", solution)
    old = js.load(tmp_path / "run.nc")
    assert_array_equal(old.us, solution.us, strict=True)
    assert (old.method, old.tol, old.dt, set(old.observed)) == (
        js.ETDRK4(),
        1e-3,
        None,
        {"low", "high"},
    )
    assert "cannot store" in js.to_xarray(old).attrs["source"]
    for missing in (old.equation, dataclasses.replace(old.equation, potential=potential)):
        with pytest.raises(ValueError, match="loaded from a file"):
            js.step(missing, GRID, U0, 0.1)


def test_a_batch_is_refused_but_its_failed_member_is_stored(tmp_path):
    batch = jax.vmap(lambda eps: js.solve(js.AllenCahn(eps=eps), GRID, U0, [0, 1], dt=1))(
        np.array([1.0, -1])
    )
    with pytest.raises(ValueError, match="vmap"):
        js.save(tmp_path / "run.nc", batch)
    js.save(tmp_path / "run.nc", jax.tree.map(lambda x: x[1], batch))
    with pytest.raises(js.SolveError, match="INVALID_PARAMETER"):
        js.load(tmp_path / "run.nc").check()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(self, path, **options):
        path.write_bytes(b"half")
        raise RuntimeError("NetCDF: HDF error")

    (path := tmp_path / "run.nc").write_bytes(b"old")
    monkeypatch.setattr(xarray.Dataset, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="Could not write"):
        js.save(path, js.load(FORMAT_1))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("jaxstrang_format", 4, "format 4.*Upgrade"),
        ("jaxstrang_format", None, "not written by jaxstrang"),
        ("method", '{"type": "print"}', "damaged"),
        ("grid", '{"type": "Grid", "shape": [5, 4]}', "damaged"),
    ],
)
def test_a_foreign_or_newer_file_is_refused(attribute, value, message, tmp_path):
    (path := tmp_path / "run.nc").write_bytes(FORMAT_1.read_bytes())
    with netCDF4.Dataset(path, "a") as file:
        file.delncattr(attribute) if value is None else file.setncattr(attribute, value)
    with pytest.raises(ValueError, match=message):
        js.load(path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:3000], lambda b: b"text", lambda b: b.replace(U0.tobytes()[:8], bytes(8))],
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    (path := tmp_path / "run.nc").write_bytes(damage(FORMAT_1.read_bytes()))
    with pytest.raises(ValueError, match=r"run\.nc is damaged"):  # The folder has that word too.
        js.load(path)


def test_a_replaced_file_is_read_anew_while_xarray_holds_the_old_one(tmp_path):
    js.save(path := tmp_path / "run.nc", run())
    with xarray.open_dataset(path):
        js.save(path, later := run((0, 0.3, 0.6)))
        assert_array_equal(js.load(path).ts, [0, 0.3, 0.6])
        assert_array_equal(js.read_field(path), later.final)
