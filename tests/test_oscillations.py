"""Adaptive steps see oscillations that the error of the state does not show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

LINE = js.Grid(32, bounds=(0, 32))


@pytest.mark.parametrize("method", [js.Implicit(), js.ETDRK4(), js.RKC()], ids=repr)
def test_a_faint_spiral_grows_on_time_alone_or_beside_a_slow_decay(method):
    def amplitude(growth, slow):
        def rates(t, u):
            a, b, c = u["a"], u["b"], u["c"]
            return {"a": growth * a - 2 * b, "b": 2 * a + growth * b, "c": -c / 200}

        # The first step, which follows from kappa, is many periods long.
        system = js.System(fields={name: js.Field(kappa=1e-3) for name in "abc"}, rates=rates)
        u0 = {"a": np.full(32, 1e-9), "b": np.zeros(32), "c": np.full(32, slow)}
        u = js.solve(system, LINE, u0, [0, 10 / growth], tol=1e-3, method=method).check().final
        return np.hypot(u["a"], u["b"])

    for growth, slow in [(0.1, 1.0), (0.02, 0.0), (0.02, 1.0)]:
        assert_allclose(amplitude(growth, slow), 1e-9 * np.exp(10), rtol=0.1)


def test_steps_lengthen_at_the_stable_rest_of_the_brusselator():
    # It is stable for b < 1 + a², though x alone would grow at the rate b − 1.
    a, b = 2.0, 4.5

    def rates(t, u):
        made = u["x"] ** 2 * u["y"] - b * u["x"]
        return {"x": a - u["x"] + made, "y": -made}

    system = js.System(fields={name: js.Field(kappa=1) for name in "xy"}, rates=rates)
    point, u0 = js.Grid(1), {"x": [a + 0.2], "y": [b / a]}
    run = js.solve(system, point, u0, [0, 5000], tol=1e-4, method=js.Implicit()).check()
    assert_allclose(run.final["x"], a, rtol=1e-8)
    assert run.steps < 600
    rest = {"x": np.full(32, a), "y": np.full(32, b / a)}
    assert js.solve(system, LINE, rest, [0, 50], dt=10.0, method=js.Implicit()).ok


def test_a_stage_converges_though_screening_is_sixty_times_faster_than_it():
    # No uniform disturbance shows that rate. The salt is left to diffuse.
    grid, calculus = js.Grid(32, laplacian="spectral"), js.calculus

    def drift(t, u):
        potential = calculus.apply(grid, js.Symbol(lambda k2: 5000 / k2), u["p"] - u["n"])
        (slope,) = calculus.gradient(grid, potential)
        return {k: z * calculus.divergence(grid, [u[k] * slope]) for k, z in [("p", 1), ("n", -1)]}

    ions, x = js.System(fields={k: js.Field(kappa=1) for k in "pn"}, rates=drift), grid.coords()[0]
    u0 = {"p": 1 + np.cos(x) / 2 + 1e-4 * np.sin(2 * x), "n": 1 + np.cos(x) / 2}
    run = js.solve(ions, grid, u0, [0, 0.5], dt=0.025, method=js.Implicit()).check()
    assert_allclose(run.final["n"], 1 + np.exp(-0.5) * np.cos(x) / 2, atol=2e-4)
