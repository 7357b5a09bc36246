import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative, assert_close, differences, gives_way

pytestmark = pytest.mark.slow

GRID = js.Grid((24, 20))
VALUES = np.array([-1, -0.99, -0.4, 0, 1e-9, 1e-3, 0.05, 0.9, 0.97, 0.9995, 1 - 1e-9, 1])


def react(v, tau, theta, **options):
    equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=theta), mobility=tau)
    method = js.Strang(reaction=js.ExactFlow(**options))
    return js.solve(equation, js.Grid(len(v)), v, [0, 1], dt=1, method=method)


@pytest.mark.parametrize("theta", [0.02, 0.1, 0.25, 0.8, 0.99])
@pytest.mark.parametrize("tau", [1e-6, 0.01, 1, 10])
def test_flow_matches_an_ode_solver(theta, tau):
    expected = reference.logarithmic_flow(VALUES, tau, theta)
    for tabulate in (True, False):
        assert_allclose(react(VALUES, tau, theta, tabulate=tabulate).final, expected, 3e-12, 1e-15)
    single = VALUES.astype(np.float32)
    expected = reference.logarithmic_flow(single.astype(float), tau, theta)
    assert_allclose(react(single, tau, theta).final, expected, atol=3e-6)


@pytest.mark.parametrize("theta", [0.02, 0.05, 0.1, 0.25, 0.6, 0.99, 1.3])
@pytest.mark.parametrize("tau", [1e-4, 0.03, 1, 10])
def test_a_table_is_used_and_agrees_with_the_pointwise_flow_everywhere(theta, tau):
    assert not gives_way(js.ExactFlow(), theta, tau)
    v = np.concatenate(
        [reference.rough(3000), 1 - np.logspace(-17, 0, 3000), np.logspace(-9, 0, 99)]
    )
    plain = react(v, tau, theta, tabulate=False).final
    assert_allclose(react(v, tau, theta).final, plain, atol=2e-12, rtol=0)


@pytest.mark.parametrize("theta", [0.02, 0.05, 0.25, 0.99])
@pytest.mark.parametrize("tau", [1e-4, 0.5, 30, 1000])
def test_the_flow_is_right_whether_or_not_a_table_gives_way(theta, tau):
    v = np.concatenate([reference.rough(6), 1 - np.logspace(-9, -1, 5), [1e-9]])
    expected = reference.logarithmic_flow(v, tau, theta)
    assert_allclose(react(v, tau, theta).final, expected, atol=3e-12, rtol=0)


@pytest.mark.parametrize("theta", [0.02, 0.25, 0.8, 0.99])
@pytest.mark.parametrize("dt", [0.01, 1, 10])
@pytest.mark.usefixtures("quick_compilation")
def test_stable_at_any_step_from_plus_and_minus_one(theta, dt):
    equation = js.AllenCahn(eps=0.35, potential=js.Logarithmic(theta=theta))
    method, signs = js.Strang(reaction=js.ExactFlow()), np.sign(reference.rough(GRID.shape))
    assert_bounded_and_dissipative(equation, GRID, signs, dt, 1, method)
    phase = reference.phase(theta)
    assert_bounded_and_dissipative(equation, GRID, phase * signs, dt, phase, method)


@pytest.mark.usefixtures("quick_compilation")
def test_a_tolerance_below_round_off_sets_the_status():
    with pytest.warns(js.JaxstrangWarning, match="NOT_CONVERGED"):
        assert np.isnan(react(VALUES, 0.1, 0.25, tol=1e-20).final).all()


@pytest.mark.validation
@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.usefixtures("quick_compilation")
def test_derivatives_hold_at_the_equilibria_and_at_one(tabulate):
    v = np.array([0, reference.phase(0.6), -0.5, 0.99, 1, -1])
    weights, moves = reference.rough(6), np.array([1, 1, 1, 0.1, 0, 0])

    def run(point):
        return react(v + point[2] * moves, *point[:2], tabulate=tabulate).final @ weights

    point = np.array([0.3, 0.6, 0])
    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(run)(p),) * 2, has_aux=True))
    hessian, gradient = both(point)
    assert_close(gradient, differences(jax.jit(run), point))
    assert_close(hessian, differences(lambda p: both(p)[1], point))
    if tabulate:  # A deep quench, with values on both sides of the knee.
        point = np.array([0.3, 0.05, 0])
        assert_close(both(point)[1], differences(jax.jit(run), point, 2e-5))
