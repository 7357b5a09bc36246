import pathlib
import shlex
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from jaxstrang._cli import main
from tests import reference

pytestmark = pytest.mark.usefixtures("quick_compilation")

SMALL = ["run", "--shape", "16", "--eps", "0.5", "--end", "1"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    shutil.copytree(pathlib.Path(__file__).parent / "data/run-format-1", "results")
    assert main(["run", "--resume"]) == 0
    first, last = (js.load(f"results/snapshot-0000{i}.nc") for i in (0, 2))
    assert_allclose(last.final, reference.strang(first.grid, first.final, 0.6, 0.1, 10), atol=1e-14)


@pytest.mark.slow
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
        ("--theta 2", "theta must be below"),
        ("--theta 0.2 --dt 5", "too large"),
        ("--dt 0.1 --tol 1e-3", "exactly one"),
        ("--theta-c 2", "--theta-c has no effect"),
        ("--boundary open", "--boundary takes"),
        ("--bounds 0 1 2", "--bounds takes"),
        ("--end 0", "--end must be positive"),
        ("--resume", "no run to resume"),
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
