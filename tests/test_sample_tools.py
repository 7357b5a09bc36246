"""Measures, starts, plots, files and the command, on grids with a domain or symmetry."""

import dataclasses
import json
import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from jaxstrang._cli import main
from tests import finite_volumes as fv, reference
from tests.test_paraview import opened, run_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

BOX = js.Grid((24, 10), bounds=[(0, 24), (0, 10)], boundary="neumann")
PADDING = (3, 2), (1, 4)
# The same box as a part of a periodic one.
PART = js.Grid((29, 15), bounds=[(0, 29), (0, 15)], domain=np.pad(np.ones(BOX.shape), PADDING))
SPHERE = js.Grid(200, bounds=(0, 50), boundary="neumann", symmetry="spherical")


def test_measures_of_a_box_within_a_larger_one_are_those_of_that_box():
    x, y = BOX.coords()
    u = np.cos(np.pi * x / 8) * np.cos(np.pi * y / 10) + 0.1
    padded = np.pad(u, PADDING, constant_values=np.nan)
    for name in "phase_fraction", "interface_area", "droplet_count", "droplet_sizes":
        measure = getattr(js.measure, name)
        assert_allclose(measure(PART, padded), measure(BOX, u), rtol=1e-12)
    assert_allclose(js.measure.domain_size(PART, padded), js.measure.domain_size(BOX, u), 0.01)


def test_white_noise_on_a_sample_has_the_structure_factor_of_white_noise():
    grid = js.Grid((64, 64), bounds=(0, 32), domain=fv.awkward((64, 64)))
    power = js.measure.structure_factor(grid, js.initial.noise(grid, 0, amplitude=2, mean=3))[1]
    assert_allclose(power[8:].mean(), 4 * 0.5**2, rtol=0.1)


def test_measures_of_a_spherical_droplet_are_those_of_the_body():
    u = js.initial.spheres(js.AllenCahn(eps=0.3), SPHERE, 0, 30.0)
    assert_allclose(js.measure.phase_fraction(SPHERE, u), 0.6**3, rtol=1e-3)
    assert_allclose(js.measure.interface_area(SPHERE, u), 4 * np.pi * 30**2, rtol=1e-3)
    assert_allclose(js.measure.droplet_sizes(SPHERE, u), [4 / 3 * np.pi * 30**3], rtol=1e-12)
    wave = np.sinc(4.4934095 * SPHERE.coords()[0] / 50 / np.pi)
    assert_allclose(js.measure.domain_size(SPHERE, wave), 2 * np.pi * 50 / 4.4934095, rtol=1e-4)
    with pytest.raises(ValueError, match=r"structure_factor.*symmetry"):
        js.measure.structure_factor(SPHERE, u)


@pytest.mark.parametrize("grid", [SPHERE, js.Grid((8, 7), domain=fv.awkward((8, 7)))])
def test_noise_meets_its_mean_and_amplitude_over_the_sample(grid):
    u = js.initial.noise(grid, 1, amplitude=0.3, mean=-0.2, correlation_length=0.5)
    moments = [np.average(x, weights=fv.volumes(grid)) for x in (u, (u + 0.2) ** 2)]
    assert_allclose(moments, [-0.2, 0.09], rtol=1e-12)


def test_the_outside_is_blank_and_has_no_say_in_the_colours():
    u = np.pad(np.full(BOX.shape, 0.9), PADDING, constant_values=255)
    u[10, 5] = np.nan
    ax = js.plot.field(u, PART)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    columns, rows = ax.transData.transform([(1, 7), (10, 5), (15, 5)]).astype(int).T
    outside, missing, within = pixels[rows, columns]
    assert (outside.tolist(), missing.tolist()) == ([255] * 3, [153] * 3)
    assert within[0] > 3 * int(within[2])
    assert ax.images[0].get_clim() == (-1, 1)
    assert js.plot.field(np.zeros(200), SPHERE).get_xlabel() == "r"
    plt.close("all")


def stored_run():
    walls, domain = [js.Dirichlet(None, 0.5), "neumann"], fv.awkward((4, 3))
    grid = js.Grid((4, 3), bounds=(0, 3), boundary=walls, symmetry="cylindrical", domain=domain)
    equation = js.AllenCahn(eps=1.0, contact_angle=1 + reference.rough((4, 3)))
    u0 = np.where(domain > 0, reference.rough((4, 3), seed=1), np.nan)
    return js.solve(equation, grid, u0, [0, 0.2], dt=0.1)


def test_a_file_holds_the_geometry_and_the_angles(tmp_path):
    run = stored_run()
    js.save(tmp_path / "run.nc", run)
    for path in tmp_path / "run.nc", pathlib.Path(__file__).parent / "data/format-3-sample.nc":
        loaded = js.load(path)
        assert loaded.grid == run.grid
        assert_array_equal(loaded.equation.contact_angle, run.equation.contact_angle)
        assert_allclose(loaded.us, run.us, rtol=1e-12, equal_nan=True)
    js.save(tmp_path / "run.vti", run)
    assert_array_equal(opened(tmp_path / "run.vti")[1]["domain"], run.grid.domain.ravel("F"))


def test_each_new_keyword_gets_format_3_and_no_other_run_does():
    def version(grid=BOX, **changes):
        run = dataclasses.replace(run_of(np.zeros((2, *grid.shape)), grid=grid), **changes)
        return js.to_xarray(run).attrs["jaxstrang_format"]

    one_sided = js.System(fields={"u": js.Field(boundary=js.Dirichlet(1, None))})
    versions = [version(x) for x in (BOX, PART, SPHERE, js.Grid(3, boundary=js.Dirichlet(None, 0)))]
    assert versions == [1, 3, 3, 3]
    assert version(equation=js.AllenCahn(eps=1, contact_angle=np.ones(BOX.shape))) == 3
    assert version(equation=one_sided) == 3


def test_a_field_may_be_named_domain(tmp_path):
    for grid in BOX, PART:
        run = run_of({"domain": reference.rough((2, *grid.shape))}, grid=grid)
        run = dataclasses.replace(run, equation=js.System(fields={"domain": js.Field()}))
        js.save(tmp_path / "run.nc", run)
        loaded = js.load(tmp_path / "run.nc")
        assert loaded.grid == grid
        assert_array_equal(loaded.us["domain"], run.us["domain"])


@pytest.mark.slow
def test_the_command_runs_on_a_mask_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    mask = fv.awkward((7, 8)) == 1
    tifffile.imwrite("mask.tif", np.uint8(255) * mask.T[::-1])
    command = ["run", "--domain", "mask.tif", "--contact-angle", "1", "--eps", "1", "--end", "0.1"]
    assert main([*command, "--snapshots", "2"]) == 0
    assert json.loads(pathlib.Path("results/run.json").read_text())["version"] == 3
    pathlib.Path("results/snapshot-00002.nc").unlink()
    assert main(["run", "--resume"]) == 0
    first, last = (js.load(f"results/snapshot-0000{i}.nc") for i in (0, 2))
    assert_array_equal(last.grid.domain, mask)
    whole = js.solve(
        js.AllenCahn(eps=1, contact_angle=1), last.grid, first.final, [0, 0.1], dt=0.01
    )
    assert_allclose(last.final, whole.final, atol=1e-13)
    assert_allclose(jax.tree.leaves(last.observed)[1], abs(whole.final[mask]).max())

    assert main([*command[:2], "results/snapshot-00001.nc", *command[3:], "--out", "again"]) == 0
    assert_array_equal(js.load("again/snapshot-00000.nc").grid.domain, mask)

    tifffile.imwrite("mask.tif", np.arange(56, dtype=np.uint8).reshape(7, 8))
    capsys.readouterr()
    assert main([*command, "--overwrite"]) == 1
    assert "fractions in [0, 1]" in capsys.readouterr().err
