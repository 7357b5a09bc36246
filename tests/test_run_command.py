import pathlib
import shlex
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from jaxstrang._cli import main
from tests import reference

pytestmark = pytest.mark.usefixtures("quick_compilation")

FORMAT_1 = pathlib.Path(__file__).parent / "data/run-format-1"
SMALL = ["run", "--shape", "16", "--eps", "0.5", "--end", "1"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.mark.slow
def test_a_file_runs_to_the_reference_and_is_not_overwritten_unasked(tmp_path, capsys):
    u0 = reference.rough((8, 4))
    np.savetxt("start.csv", 100 * (u0 + 1), delimiter=";")
    command = shlex.split("run start.csv --value-range 0 200 --eps 0.6 --dt 0.1 --end 0.75")
    command += ["--snapshots", "3"]
    assert main([*command, "--boundary", "periodic", "neumann"]) == 0
    last = js.load("results/snapshot-00003.nc")
    assert (last.grid.bounds[1], last.ts[0], last.steps) == ((0, np.pi), 0.75, 7)
    expected = reference.strang(
        last.grid, reference.strang(last.grid, u0, 0.6, 0.1, 7), 0.6, 0.05, 1
    )
    assert_allclose(last.final, expected, atol=1e-13)

    (tmp_path / "results/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.glob("results/*")}
    assert before[tmp_path / "results/summary.png"].startswith(b"\x89PNG")
    capsys.readouterr()
    for refused in ([], ["--overwrite", "--eps", "-1"], ["--resume", "--eps", "0.7"]):
        assert main([*command, *refused]) == 1
        assert capsys.readouterr().err.count("\n") == 1
    assert before == {path: path.read_bytes() for path in tmp_path.glob("results/*")}
    assert main([*SMALL, "--snapshots", "1", "--overwrite", "--float32", "--tol", "1e-4"]) == 0
    assert js.load("results/snapshot-00001.nc").us.dtype == np.float32
    assert len(list(tmp_path.glob("results/*"))) == 5


@pytest.mark.filterwarnings("always::jaxstrang.JaxstrangWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # As Python does outside pytest.
def test_a_saved_run_as_the_start_says_that_its_settings_are_not_kept(capsys):
    grid = js.Grid(4, bounds=(-1e-3, 1e-3), boundary="neumann")
    js.save("old.nc", js.solve(js.AllenCahn(eps=2.0), grid, reference.rough(4), [0, 1], dt=1))
    command = shlex.split("run old.nc --overwrite --snapshots 1 --eps 2 --bounds -1e-3 1e-3")
    assert main(command) == 0
    assert "Only the last field of old.nc is used" in capsys.readouterr().err
    assert main([*command, "--boundary", "neumann"]) == 0
    assert "warning" not in capsys.readouterr().err


def test_a_folder_of_format_1_resumes(tmp_path):
    shutil.copytree(FORMAT_1, "results")
    assert main(["run", "--resume"]) == 0
    first, last = (js.load(f"results/snapshot-0000{i}.nc") for i in (0, 2))
    assert_allclose(last.final, reference.strang(first.grid, first.final, 0.6, 0.1, 10), atol=1e-14)


@pytest.mark.slow
def test_cahn_hilliard_runs_and_resumes():
    command = "run --equation cahn-hilliard --shape 8 --eps 0.6 --mean 0.2 --end 1 --snapshots 1"
    assert main(command.split()) == main(["run", "--resume", "--end", "2"]) == 0
    first, last = (js.load(f"results/snapshot-0000{i}.nc") for i in (0, 2))

    def rate(t, u):
        return reference.cahn_hilliard_rate(first.grid, u, 0.6, u - u**3, 1.0)

    assert_allclose(last.final, reference.trajectory(rate, first.final, [0, 2])[-1], atol=1e-4)
    assert_allclose(last.final.mean(), 0.2, rtol=1e-14)
    assert (last.method, last.tol) == (js.Implicit(), 1e-4)


TINY = shlex.split("run --shape 8 --eps 1 --dt 0.1 --snapshots 3")


def contents(folder):
    return {path.name: path.read_bytes() for path in pathlib.Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dt 1e-12", "limit of 1,000,000,000"),
        ("--dt 5 --end 900 --method etdrk4", "BLOW_UP"),
        ("full disk", "No space left"),
    ],
)
@pytest.mark.filterwarnings("ignore:The run failed")
def test_a_run_that_cannot_make_its_first_snapshot_overwrites_nothing(
    flags, cause, monkeypatch, capsys
):
    def save_the_start_only(path, solution, save=js.save):
        if solution.ts[0] == 0:
            raise OSError("No space left on device")
        save(path, solution)

    shutil.copytree(FORMAT_1, "results")
    if flags == "full disk":
        flags = monkeypatch.setattr(js, "save", save_the_start_only) or ""
    assert main([*TINY, "--overwrite", *flags.split()]) == 1
    assert cause in capsys.readouterr().err
    assert contents("results") == contents(FORMAT_1)


@pytest.mark.filterwarnings("always::jaxstrang.JaxstrangWarning")
def test_a_run_is_mended_and_extended_to_the_fields_of_an_unbroken_one(capsys):
    assert main([*TINY, "--end", "0.95"]) == 0
    assert main(["run", "--resume", "--end", "1.5"]) == 0
    assert main(["run", "--resume", "--end", "1.2"]) == 1
    paths = sorted(pathlib.Path("results").glob("*.nc"))
    paths[0].unlink()
    paths[2].unlink()
    paths[4].write_bytes(paths[4].read_bytes()[:100])
    assert main(["run", "--resume"]) == 0
    assert capsys.readouterr().err.count("is computed again") == 3
    first, *_, last = runs = list(map(js.load, paths))
    assert_allclose([run.ts[0] for run in runs], [0, 0.3, 0.6, 0.95, 1.3, 1.5])
    assert_allclose(last.final, reference.strang(first.grid, first.final, 1, 0.1, 15), atol=1e-14)
    assert last.steps == 15


def test_a_folder_of_format_2_resumes():
    shutil.copytree(FORMAT_1.with_name("run-format-2"), "results")
    assert main(["run", "--resume"]) == 0
    first, last = (js.load(f"results/snapshot-0000{i}.nc") for i in (0, 3))
    assert_allclose(last.final, reference.strang(first.grid, first.final, 0.6, 0.1, 14), atol=1e-14)


def test_one_frame_of_a_file_is_the_start_and_a_missing_extra_is_one_line(capsys, monkeypatch):
    frames = reference.rough((3, 16))
    xarray.Dataset({"u": (("time", "x"), frames)}).to_netcdf("series.nc")
    assert (
        main(["run", "series.nc", "--frame", "1", "--resume", *SMALL[3:], "--snapshots", "1"]) == 0
    )
    assert_array_equal(js.load("results/snapshot-00000.nc").final, frames[1])
    assert "no run to resume" in capsys.readouterr().out
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    monkeypatch.delitem(sys.modules, "jaxstrang._files.vtk_files", raising=False)
    monkeypatch.delattr("jaxstrang._files.vtk_files", raising=False)
    pathlib.Path("a.vti").write_text("<VTKFile/>")
    assert main(["run", "a.vti", "--out", "other"]) == 1
    assert "jaxstrang[vtk]" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="its cache cannot be moved")
@pytest.mark.validation
def test_a_second_run_with_other_numbers_compiles_nothing(tmp_path):
    def programs_after(flags):
        command = [sys.executable, "-m", "jaxstrang", *SMALL, "--overwrite", *flags.split()]
        subprocess.run(command, check=True, capture_output=True)
        return set(tmp_path.glob("cache/jaxstrang/*-cache"))

    first = programs_after("--theta 0.3")
    assert any("_run_directly" in path.name for path in first)
    assert programs_after("--theta 0.4 --eps 0.7 --end 3 --dt 0.02 --seed 4 --mean 0.1") == first


@pytest.mark.validation
def test_a_killed_run_resumes_to_the_same_field(tmp_path):
    command = [*SMALL, "--snapshots", "40"]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxstrang", *command], stderr=subprocess.DEVNULL
    ) as process:
        while not (tmp_path / "results/snapshot-00003.nc").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "results/snapshot-00040.nc").exists()
    assert main(["run", "--resume"]) == 0
    assert main([*command, "--out", "unbroken"]) == 0
    resumed, unbroken = (js.load(f"{out}/snapshot-00040.nc") for out in ("results", "unbroken"))
    assert_array_equal(resumed.final, unbroken.final)
    assert resumed.steps == 100


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("absent.csv", "absent.csv"),
        ("--theta -2", "theta must be finite and positive"),
        ("--theta 0.2 --dt 5", "too large"),
        ("--dt 0.1 --tol 1e-3", "exactly one"),
        ("--theta-c 2", "--theta-c has no effect"),
        ("--boundary open", "--boundary takes"),
        ("--bounds 0 1 2", "--bounds takes"),
        ("--end 0", "--end must be positive"),
        ("--resume", "no run to resume"),
        (f"--seed {10**23}", "seed must fit"),
        (f"--snapshots {10**400}", "--snapshots"),
        (f"--shape {10**400}", "too large"),
        ("--eps 1e300 --float32", "eps = 1e+300 is beyond"),
    ],
)
def test_errors_are_one_line_and_write_nothing(flags, cause, tmp_path, capsys):
    assert main(["run", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [("--version", 0, js.__version__), ("run --help", 0, "examples:"), ("run --eps x", 2, "--eps")],
)
def test_help_version_and_usage(arguments, status, text, capsys):
    with pytest.raises(SystemExit) as exit_:
        main(arguments.split())
    assert exit_.value.code == status
    assert text in "".join(capsys.readouterr())


@pytest.mark.slow
def test_a_noisy_conserved_run_is_the_same_whatever_its_snapshots():
    command = [*TINY, "--end", "0.6", "--noise", "0.1", "--conserve", "uniform"]
    assert main(command) == main([*command, "--snapshots", "1", "--out", "whole"]) == 0
    broken, whole = js.load("results/snapshot-00003.nc"), js.load("whole/snapshot-00001.nc")
    assert_allclose(broken.final, whole.final, atol=1e-14)
    assert whole.equation == js.AllenCahn(eps=1, noise=0.1, conserve="uniform")
    assert abs(whole.final.mean()) < 1e-15 < 0.01 < whole.final.std()

    def rate(t, u):
        push = reference.laplacian(whole.grid, u) + u - u**3
        return push - push.mean()

    calm = reference.trajectory(rate, js.load("whole/snapshot-00000.nc").final, [0, 0.6])[-1]
    assert abs(whole.final - calm).max() > 0.01
