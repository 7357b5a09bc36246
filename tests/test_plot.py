import io
import shutil
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxstrang as js
from jaxstrang.plot import _surface
from tests import reference

pytestmark = pytest.mark.usefixtures("quick_compilation")


def solve(shape, eps=2.0):
    equation = js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=0.5))
    return js.solve(equation, js.Grid(shape), reference.rough(shape, 0.8), [0, 0.1, 0.2], dt=0.1)


def test_an_image_plots_the_way_it_looked(tmp_path):
    pixels = np.zeros((20, 40), np.uint8)
    pixels[:10, :10] = 255
    Image.fromarray(pixels).save(tmp_path / "corner.png")
    ax = js.plot.field(js.read_field(tmp_path / "corner.png", value_range=(0, 255)))
    ax.figure.canvas.draw()
    screen = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]

    def is_red(across, up):
        column, row = ax.transAxes.transform((across, up)).astype(int)
        return screen[row, column, 0] > screen[row, column, 2]

    assert [is_red(0.1, 0.9), is_red(0.9, 0.9), is_red(0.1, 0.1)] == [True, False, False]


def test_colours_are_centred_between_the_phases_on_physical_axes():
    grid = js.Grid((4, 2), bounds=[(1, 3), (0, 1)], boundary="neumann")
    equation = js.AllenCahn(eps=1, potential=js.CustomPotential(lambda u: u**2, bounds=(0, 1)))
    own = plt.subplots()[1]
    assert js.plot.field(js.solve(equation, grid, np.full((4, 2), 0.9), [2.5], dt=1), ax=own) is own
    assert (own.images[0].get_clim(), own.get_title()) == ((0, 1), "t = 2.5")
    assert own.images[0].get_extent() == [1, 3, 0, 1]


def test_a_line_in_one_dimension_and_three_slices_in_three():
    line, cube = solve((8,)), solve((4, 5, 6))
    assert_array_equal(js.plot.field(line, index=1).lines[0].get_ydata(), line.us[1])
    axes = js.plot.field(cube)
    assert [ax.get_xlabel() + ax.get_ylabel() for ax in axes] == ["xy", "xz", "yz"]
    assert_array_equal(axes[1].images[0].get_array(), cube.final[:, 2].T)
    assert js.plot.snapshots(cube).shape == (3, 3)


def test_diagnostics_draw_both_energies_and_the_bound():
    solution = solve((8,))
    left, right = js.plot.diagnostics(solution)
    problem = solution.equation, solution.grid, solution.us
    assert_allclose(
        [line.get_ydata() for line in left.lines],
        [js.energy(*problem), js.modified_energy(*problem, 0.1)],
    )
    assert_allclose(right.lines[1].get_ydata(), reference.phase(0.5))


def test_labels_stay_text():
    ax = js.plot.convergence([1, 2], {r"_$\nonsense{$": [1, 8]})
    ax.figure.canvas.draw()
    assert "slope 3.00" in ax.get_legend().get_texts()[0].get_text()


def test_the_ellipse_holds_95_percent():
    t = np.linspace(0, 1, 30)
    result = js.fit(
        lambda p: p["a"] + p["b"] * t, {"a": 1.0, "b": 1.0}, t + reference.rough(30, 0.1), sigma=0.1
    )
    rim = js.plot.fit(result)[3].patches[0].get_xy() - list(result.params.values())
    chi_squared = (((rim[:, :1] + rim[:, 1:] * t) / 0.1) ** 2).sum(axis=1)
    assert_allclose(chi_squared, 5.9915, rtol=1e-4)


@pytest.mark.parametrize(
    "draw",
    [js.plot.field, js.plot.snapshots, js.plot.diagnostics, js.plot.animate, js.plot.explore],
)
def test_a_batch_is_refused_with_advice(draw):
    with pytest.raises(ValueError, match="vmap"):
        draw(jax.vmap(lambda eps: solve((8,), eps))(np.ones(2)))


def test_an_animation_plays_inline_and_saves(tmp_path):
    animation = js.plot.animate(solve((8,)))
    assert "<script" in animation._repr_html_()
    animation.save(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3
    if shutil.which("ffmpeg"):
        animation.save(tmp_path / "run.mp4")
        assert b"ftyp" in (tmp_path / "run.mp4").read_bytes()[:12]
    else:
        with pytest.raises(ValueError, match="needs ffmpeg"):
            animation.save(tmp_path / "run.mp4")


def test_each_slider_redraws_and_none_compiles(compilations):
    ax = plt.subplots()[1]
    eps, theta, time, picture = js.plot.explore(solve((8,)), ax=ax).children
    compilations.clear()
    seen = {bytes(picture.value)}
    for slider, value in [(theta, 0.9), (theta, 0.5), (eps, 1.0), (time, 1)]:
        slider.value = value
        seen.add(bytes(picture.value))
    assert (len(seen), compilations) == (4, [])
    assert Image.open(io.BytesIO(picture.value)).format == "PNG"
    assert_allclose(ax.lines[0].get_ydata(), solve((8,), 1.0).us[1], atol=1e-14)


def test_the_explorers_own_picture_leaves_no_trace_of_the_last():
    *_, time, picture = js.plot.explore(solve((8,))).children
    pictures = [bytes(picture.value)]
    for time.value in (0, 2):
        pictures.append(bytes(picture.value))
    assert pictures[0] == pictures[2] != pictures[1]


def test_the_explorer_moves_each_slice_of_a_cube():
    axes, run = plt.subplots(1, 3)[1], solve((4, 5, 6))
    *_, x, y, z, _ = js.plot.explore(run, ax=axes).children
    x.value, y.value, z.value = 0, 4, 1
    u = np.asarray(run.final)
    for ax, expected in zip(axes, [u[:, :, 1], u[:, 4], u[0]], strict=True):
        assert_allclose(ax.images[0].get_array().T, expected, atol=1e-14)
    assert axes[2].get_title().endswith("x = 0")


def test_the_isosurface_of_a_distance_is_a_sphere(monkeypatch):
    drawn, draw = [], _surface.Poly3DCollection
    monkeypatch.setattr(
        _surface, "Poly3DCollection", lambda x, **look: drawn.append(x) or draw(x, **look)
    )
    grid = js.Grid((24, 30, 20), bounds=[(0, 3), (1, 4), (-2, 2)], boundary="neumann")
    centre = [1.5, 2.4, 0.2]
    distance = np.sqrt(
        sum((np.asarray(x) - c) ** 2 for x, c in zip(grid.coords(), centre, strict=True))
    )
    ax = js.plot.isosurface({"$r": distance}, grid, level=1.1)
    assert ax.get_title() == r"\$r = 1.1"
    js.plot.isosurface(np.where(grid.coords()[0] < 1.5, distance - 1.1, np.nan), grid)
    for triangles, area in zip(drawn, [4 * np.pi * 1.1**2, 2 * np.pi * 1.1**2], strict=True):
        assert_allclose(np.linalg.norm(triangles - centre, axis=-1), 1.1, atol=0.01)
        sides = np.cross(*(triangles[:, i] - triangles[:, 0] for i in (1, 2)))
        assert_allclose(np.linalg.norm(sides, axis=1).sum() / 2, area, rtol=0.08)
    with pytest.warns(js.JaxstrangWarning, match="no surface at level = 0"):
        js.plot.isosurface(distance)
    for data, words in [(distance[0], "3-D field"), ({"a": distance, "b": distance}, "by key")]:
        with pytest.raises(ValueError, match=words):
            js.plot.isosurface(data)


@pytest.mark.parametrize(
    ("draw", "module", "extra"),
    [(js.plot.isosurface, "skimage.measure", "3d"), (js.plot.explore, "ipywidgets", "lab")],
)
def test_a_missing_extra_is_named(draw, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"jaxstrang\[{extra}\]"):
        draw(np.zeros((4, 4, 4)))


def test_a_schedule_is_drawn_between_its_own_phases():
    potential = js.CustomPotential(lambda u: u**2 * (1 - u) ** 2, bounds=(0, 1))
    run = js.solve(
        lambda t: js.AllenCahn(eps=2 + t, potential=potential),
        js.Grid((4, 4)),
        np.full((4, 4), 0.3),
        [0],
        dt=1,
    )
    assert js.plot.field(run).images[0].get_clim() == (0, 1)


def test_a_range_for_no_slider_is_remarked_on():
    run = js.solve(js.AllenCahn(eps=2), js.Grid(4), np.zeros(4), [0, 1], dt=1)
    with pytest.warns(js.JaxstrangWarning, match="theta"):
        js.plot.explore(run, theta=(0.1, 0.5))


def test_summaries_are_short():
    potential = js.Logarithmic(theta=np.full((9, 9), 0.5))
    equation = js.AllenCahn(eps=0.1, potential=potential, source=np.hypot)
    assert repr(equation) == (
        "AllenCahn(eps=0.1, potential=Logarithmic(theta=<array (9, 9)>, theta_c=1.0), "
        "mobility=1.0, source=hypot)"
    )
    assert "Grid((4, 4), bounds=(0, 6.28319), boundary='periodic'" in repr(js.Grid((4, 4)))
    assert "3 float64 fields from t = 0 to 0.2, in 2 steps\n  ok" in repr(solve((8,)))


@pytest.mark.slow
def test_cahn_hilliard_is_drawn_with_no_bound_and_explored():
    grid = js.Grid(16, bounds=(0, 16))
    equation = js.CahnHilliard(eps=1.0, potential=js.Logarithmic(theta=0.6))
    run = js.solve(equation, grid, js.initial.spheres(equation, grid, 8, 3), [0, 1], tol=1e-3)
    energies, largest = js.plot.diagnostics(run)
    assert_allclose(energies.lines[0].get_ydata(), js.energy(equation, grid, run.us))
    assert (len(energies.lines), len(largest.lines)) == (1, 1)
    eps, _, _, picture = js.plot.explore(run).children
    before, eps.value = picture.value, 2.0
    assert picture.value != before
