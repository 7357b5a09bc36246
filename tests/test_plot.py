import io
import shutil

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxstrang as js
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
