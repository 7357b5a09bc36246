"""What a machine with no GPU can check of the path that one would take."""

import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxstrang as js
from jaxstrang._space.diffusion import Diffusion

ABSENT = [
    "filelock",
    "h5py",
    "imagecodecs",
    "matplotlib",
    "netCDF4",
    "PIL",
    "platformdirs",
    "tifffile",
    "tqdm",
]


def test_auto_takes_the_transform_off_the_cpu(monkeypatch):
    def widths(choice):
        return Diffusion(js.Grid((64, 64)), 1e-3).flow(np.float64(0.01), choice).widths

    assert widths("auto")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not widths("auto")
    assert widths("stencil")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.validation
def test_the_benchmark_runs_with_only_jax_optax_and_xarray(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.modules |= dict.fromkeys({ABSENT})"
    )
    subprocess.run(
        [sys.executable, "-m", "benchmarks", "gpu", tmp_path / "out", "--small"],
        cwd=pathlib.Path(__file__).parents[1],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        check=True,
    )
    assert (tmp_path / "out" / "gpu.md").read_text("utf-8").count("| True |") == 6
