"""Users' functions: what they read is data, and what they would warn of is passed on."""

import pathlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._base import compiling
from tests import reference
from tests.helpers import only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid(8, bounds=(0, 8))
U0 = reference.rough(8)
USES = {
    "plain": lambda c, x: c * x + abs(x) ** c + x**2.0,
    "array": lambda c, x: js.energy(js.AllenCahn(eps=jnp.asarray(c)), GRID, x * U0),
    "constant": lambda c, x: c,
    "scan": lambda c, x: lax.scan(lambda y, k: (c * y + k, y), x, jnp.arange(3.0), reverse=True)[1][
        0
    ],
    "while": lambda c, x: lax.while_loop(lambda y: y < 9 * c, lambda y: y + c, x),
    "cond": lambda c, x: lax.cond(x > 0, lambda: c * x, lambda: x - c),
    "nested": lambda c, x: jax.checkpoint(lambda x: lax.fori_loop(0, 2, lambda _, y: c * y, x))(x),
}


@pytest.mark.parametrize("use", USES)
def test_a_number_that_is_read_anywhere_in_a_function_is_data(use, compilations):
    for c in (0.3, 0.7, 1.1):
        expected = USES[use](c, jnp.asarray(U0[0]))
        compilations.clear()
        dataset = js.sweep(lambda x, c=c: {"y": USES[use](c, x)}, {"x": U0[:1]})
        assert len(compilations) == 0 or c == 0.3
        assert_allclose(dataset["y"], expected, rtol=1e-14)


def test_a_number_in_a_fits_model_is_data(compilations):
    for rate in (1.0, 2.0):
        compilations.clear()
        result = js.fit(lambda p, rate=rate: rate * p["a"] * U0, {"a": 1.0}, 6 * U0)
        assert_allclose(result.params["a"], 6 / rate)
    assert not compilations


@pytest.mark.skipif(sys.platform != "linux", reason="counts memory mappings")
def test_programs_for_earlier_grids_are_released(monkeypatch):
    monkeypatch.setattr(compiling, "_PROGRAMS_KEPT", 2)
    double = compiling.bounded_jit(lambda u: jnp.sin(2 * u))

    def mappings_after(sizes):
        for size in sizes:
            assert_allclose(double(np.ones(size)), np.sin(2))
        return len(pathlib.Path("/proc/self/maps").read_text().splitlines())

    assert mappings_after(range(1, 5)) + 20 > mappings_after(range(5, 45))


@pytest.mark.parametrize(
    ("usage", "call"),
    [
        (r"source\(t, x\)", lambda f: js.step(js.AllenCahn(eps=1, source=f), GRID, U0, 1)),
        (
            r"density\(u\)",
            lambda f: js.energy(
                js.AllenCahn(eps=1, potential=js.CustomPotential(f, bounds=(0, 1))), GRID, U0
            ),
        ),
        (r"model\(params\)", lambda f: js.fit(f, {"a": 1.0}, 1.0)),
        (r"penalty\(params\)", lambda f: js.fit(lambda p: p["a"], {"a": 1.0}, 1.0, penalty=f)),
        (r"run\(eps=\.\.\.\)", lambda f: js.sweep(f, {"eps": [1.0]})),
    ],
)
def test_a_function_with_the_wrong_arguments_is_told_the_right_ones(usage, call):
    with pytest.raises(ValueError, match=usage):
        call(lambda a, b, c: a)
    with pytest.raises(TypeError, match="not callable") as caught:
        call(lambda *arguments, **named: arguments())
    assert not isinstance(caught.value, ValueError)


def test_an_optimizer_that_needs_more_than_the_loss_is_refused():
    with pytest.raises(ValueError, match="optimizer cannot step from the loss and its gradient"):
        js.fit(lambda p: p["a"], {"a": 1.0}, 2.0, optimizer=optax.lookahead(optax.sgd(0.1), 2, 0.5))


def mean_at(eps, theta=0.3, dt=0.1):
    equation = js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=theta))
    return js.step(equation, GRID, U0, dt, method=js.Strang(diffusion="fft")).mean()


@pytest.mark.parametrize(
    "wrapped",
    [
        jax.jit(mean_at),
        jax.grad(jax.jit(mean_at)),
        lambda eps: lax.map(mean_at, jnp.stack([3 * eps, eps]))[0],
        lambda eps: lax.cond(eps > 0.05, mean_at, lambda eps: eps, eps),
    ],
    ids=["jit", "grad", "map", "cond"],
)
def test_a_sweep_finds_a_doubt_under_any_transformation(wrapped):
    values = {"eps": [0.1, 2.0, 0.2], "other": [1, 2]}
    message = only_warning(lambda: js.sweep(lambda eps, other: {"u": wrapped(eps)}, values))
    assert message.endswith("4 of 6 members of the sweep, among those with eps = 0.1, 0.2.")


def test_a_resumed_sweep_warns_again_and_of_each_kind(tmp_path):
    for _ in range(2):
        values = {"eps": [0.1, 2.0], "theta": [0.1, 0.8]}
        with pytest.warns(js.JaxstrangWarning) as caught:
            js.sweep(lambda eps, theta: {"u": mean_at(eps, theta, 0.3)}, values, store=tmp_path)
        thin, long = (str(warning.message) for warning in caught)
        assert re.search("too thin.*2 of 4.*eps = 0.1", thin)
        assert re.search("PRRK is proved.*2 of 4.*theta = 0.1", long)


def test_a_fit_warns_of_the_values_that_it_ends_at_and_of_no_others():
    def fit(start, truth):
        def model(p):
            return js.step(js.AllenCahn(eps=p["eps"]), GRID, U0, 0.1)

        return js.fit(model, {"eps": start}, reference.strang(GRID, U0, truth, 0.1, 1))

    assert fit(0.3, 1.0).message == "Converged."
    assert re.search(r"too thin.*eps = 0\.3", only_warning(lambda: fit(1.0, 0.3)))


@pytest.mark.parametrize(("laplacian", "thinnest"), [("finite_difference", 0.7), ("spectral", 0.6)])
def test_the_warning_stands_where_a_grid_pins_a_front_against_a_tenth_of_the_largest_drive(
    laplacian, thinnest
):
    grid = js.Grid(48, bounds=(0, 48), boundary="neumann", laplacian=laplacian)
    u0, drive = np.tanh(8 - grid.coords()[0]), 0.1 * 2 / 27**0.5

    def cells_moved(eps):
        equation = js.AllenCahn(eps=eps, source=lambda t, x: drive)
        return (js.solve(equation, grid, u0, [0, 400], dt=0.05).final > 0).sum() - 8

    assert cells_moved(thinnest + 0.005) >= 3
    with pytest.warns(js.JaxstrangWarning, match="too thin"):
        assert cells_moved(thinnest - 0.04) == 0
