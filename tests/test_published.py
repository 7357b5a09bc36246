"""Results that others have published."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._cli import main
from tests import reference

pytestmark = pytest.mark.slow


def test_double_well_table_at_full_size():
    report = js.paper.double_well()
    published = [9.367e-4, 2.345e-4, 5.865e-5, 1.466e-5, 3.665e-6]
    assert_allclose(report.tables[0].errors, published, rtol=2e-3)
    # Four flat interfaces of length 2π with tension 2√2·ε/3, less what their crossings save.
    assert_allclose(report.solution.observed["energy"][-1], 8 * np.pi * 0.2 * 2**0.5 / 3, rtol=0.06)


def test_logarithmic_tables_at_full_size():
    report = js.paper.logarithmic()
    default, third_order, exact = report.tables
    # From an independent prototype; the paper has no such column.
    assert_allclose(
        exact.errors, [1.861e-6, 4.653e-7, 1.163e-7, 2.908e-8, 7.270e-9, 1.817e-9], 1e-2
    )
    assert_allclose(default.errors, [2.245e-2, 4.935e-3, 1.160e-3, 2.815e-4, 6.933e-5], rtol=2e-3)
    published = [9.440e-5, 1.132e-5, 1.392e-6, 1.750e-7, 2.286e-8, 3.302e-9]
    assert_allclose(third_order.errors, published, rtol=2e-3)
    assert report.solution.observed["max_abs"].max() <= reference.phase(0.25) + 1e-12
    assert (np.diff(report.solution.observed["modified_energy"]) < 0).all()


def test_seven_circles_vanish():
    solution = js.paper.seven_circles(96).solution
    phase = reference.phase(0.25)
    assert_allclose(solution.final, -phase, atol=1e-4)
    uniform = 4 * np.pi**2 * reference.logarithmic_density(phase, 0.25)
    assert_allclose(solution.observed["energy"][-1], uniform, rtol=1e-6)


def double_well_errors(size, steps_per_unit):
    """The paper's first table on another grid, by dense matrices and an ODE solver."""
    grid = js.Grid((size, size))
    wave = np.sin(2 * np.pi * np.arange(size) / size)
    u0 = 0.05 * np.outer(wave, wave)
    exact = reference.method_of_lines(grid, u0, 0.1, 20)
    finals = [reference.strang(grid, u0, 0.1, 1 / n, 20 * n) for n in steps_per_unit]
    return [2 * np.pi / size * np.linalg.norm(u - exact) for u in finals]


def test_paper_command_prints_tables_and_writes_figures(tmp_path, capsys):
    assert main(["paper", "double-well", "--size", "48", "--out", str(tmp_path / "new")]) == 0
    output = capsys.readouterr()
    # The first two columns are the step and the error computed here. The paper's come later.
    rows = np.array(re.findall(r"^ *1/(\d+) +(\S+)", output.out, re.MULTILINE), float)
    assert rows[:, 0].tolist() == [10, 20, 40, 80, 160]
    assert_allclose(rows[:, 1], double_well_errors(48, [10, 20, 40, 80, 160]), rtol=1e-3)
    assert "100%" in output.err
    figures = list((tmp_path / "new").iterdir())
    assert len(figures) == 4
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in figures)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--size", "0"], "--size must be"), (["--out", __file__], "test_published.py")],
)
def test_paper_command_refuses_in_one_line(arguments, cause, capsys):
    assert main(["paper", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_chebfun_trajectory():
    """Node, snapshot and value from AC.mat of Raissi's PINNs repository (MIT), made by Chebfun."""
    pinned = [
        (0, 40, -0.9986344644),
        (100, 60, -0.4922222592),
        (128, 200, -0.064077622),
        (200, 100, 0.4107356404),
        (256, 200, 0.0295797223),
        (262, 200, 0.1095771775),
        (381, 160, 0.399060311),
    ]
    grid = js.Grid(512, bounds=(-1, 1), laplacian="spectral")
    x = np.asarray(grid.coords()[0])
    equation = js.AllenCahn(eps=np.sqrt(2e-5), mobility=5)
    us = js.solve(equation, grid, x**2 * np.cos(np.pi * x), np.linspace(0, 1, 201), dt=1e-3).us
    for node, snapshot, value in pinned:
        assert_allclose(us[snapshot, node], value, atol=5e-7)
