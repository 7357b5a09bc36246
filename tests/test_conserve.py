"""Allen-Cahn with `conserve`."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference

GRID = js.Grid((4, 3), bounds=(0, 3))
U0 = 0.45 + reference.rough(GRID.shape, 0.4)
POTENTIALS = {
    "double-well": (js.DoubleWell(), lambda u: u - u**3, lambda u: 1 - u**2),
    "logarithmic": (js.Logarithmic(theta=0.5), lambda u: u - np.arctanh(u) / 2, lambda u: 1 - u**2),
    "custom": (
        js.CustomPotential(lambda u: u**2 * (1 - u) ** 2, bounds=(0, 1)),
        lambda u: -2 * u * (1 - u) * (1 - 2 * u),
        lambda u: u * (1 - u),
    ),
}


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    ("form", "name", "method", "order"),
    [
        ("uniform", "double-well", js.Extrapolated(order=4), 4),
        pytest.param("uniform", "logarithmic", js.Strang(), 2, marks=pytest.mark.slow),
        pytest.param("interface", "custom", js.Strang(), 2, marks=pytest.mark.slow),
        ("uniform", "custom", js.ETDRK4(), 4),
        pytest.param("interface", "logarithmic", js.Implicit(), 4, marks=pytest.mark.slow),
    ],
)
def test_each_method_keeps_its_order_and_only_the_source_moves_the_mean(form, name, method, order):
    potential, force, weight = POTENTIALS[name]

    def rate(t, u):
        push, w = 0.81 * reference.laplacian(GRID, u) + force(u), weight(u) ** (form != "uniform")
        return push - w * push.mean() / w.mean() + t / 10

    equation = js.AllenCahn(
        eps=0.9, potential=potential, conserve=form, source=lambda t, x, y: t / 10
    )
    finals = [
        js.solve(equation, GRID, U0, [0, 1], dt=dt, method=method).final for dt in (0.04, 0.02)
    ]
    exact = reference.trajectory(rate, U0, [0, 1])[-1]
    assert_allclose(reference.orders([abs(u - exact).max() for u in finals]), order, atol=0.25)
    assert_allclose(finals[0].mean(), U0.mean() + 0.05, rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "dtype"), [("uniform", np.float64), ("interface", np.float32)])
def test_the_mean_holds_over_a_hundred_thousand_steps(form, dtype):
    u0 = dtype(np.tanh(3 * np.cos(np.linspace(0, 2 * np.pi, 64)) + 1))
    run = js.solve(js.AllenCahn(eps=0.1, conserve=form), js.Grid(64), u0, [0, 1e4], dt=0.1)
    assert abs(np.float64(run.final).mean() - np.float64(u0).mean()) < np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double-well", "logarithmic"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_interface_form_keeps_the_bound_at_any_step(name):
    equation = js.AllenCahn(eps=0.1, potential=POTENTIALS[name][0], conserve="interface")
    method, grid = js.Strang(reaction=js.ExactFlow()), js.Grid((64, 64))
    run = functools.partial(js.solve, equation, grid, method=method)
    starts = np.clip(reference.rough(grid.shape, 1.5) + 0.5, -1, 1), jnp.ones(grid.shape)
    for u0 in starts:
        for dt in (2.0**-7, 1, 8):
            us = run(u0, dt * np.arange(4), dt=dt).check().us
            assert abs(us).max() <= 1 + 1e-14
            assert_allclose(us.mean((1, 2)), u0.mean(), rtol=0, atol=1e-14)


def test_what_cannot_be_conserved_is_refused_by_name():
    equation = js.AllenCahn(eps=1, conserve="uniform")
    with pytest.raises(ValueError, match=r"conserve.*Dirichlet"):
        js.step(equation, js.Grid(8, boundary=js.Dirichlet(0, 0)), np.zeros(8), 0.1)
    with pytest.raises(ValueError, match="With conserve"):
        js.modified_energy(equation, js.Grid(8), np.zeros(8), 0.1)
    with pytest.raises(ValueError, match="conserve must be one of None, 'uniform', 'interface'"):
        js.AllenCahn(eps=1, conserve=True)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(("method", "order"), [(js.Strang(), 2), (js.ETDRK4(), 4)])
def test_the_multiplier_balances_what_an_operator_does_to_the_mean(method, order):
    grid, u0 = js.Grid(8), 0.3 + reference.rough(8, 0.4)

    def rate(t, u):
        mu, w = 0.25 * (2 * u - reference.laplacian(grid, u)) + u**3 - u, 1 - u**2
        return mu.mean() / w.mean() * w - mu

    equation = js.AllenCahn(eps=0.5, conserve="interface", operator=js.Symbol(lambda k2: k2 + 2))
    exact = reference.trajectory(rate, u0, np.array([0, 1.0]))[-1]
    runs = [js.solve(equation, grid, u0, [0, 1], dt=dt, method=method) for dt in (0.05, 0.025)]
    assert_allclose(reference.orders([abs(x.final - exact).max() for x in runs]), order, atol=0.2)
