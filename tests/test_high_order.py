import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._methods.etdrk4 import phi_functions
from tests import reference
from tests.helpers import assert_close, differences

pytestmark = pytest.mark.filterwarnings("ignore:With eps")  # The references share the grid.

GRID = js.Grid((12, 8))
X, Y = map(np.asarray, GRID.coords())
U0 = 0.5 * np.sin(X) * np.cos(Y) + 0.1
POTENTIALS = {
    "double-well": (js.DoubleWell(), lambda u: u - u**3),
    "logarithmic": (js.Logarithmic(theta=0.6), lambda u: u - 0.6 * np.arctanh(u)),
}
EQUATION = js.AllenCahn(eps=0.5)


@pytest.mark.parametrize("name", POTENTIALS)
@pytest.mark.parametrize(
    ("method", "order", "steps"),
    [
        (js.Extrapolated(order=4), 4, 16),
        (js.Extrapolated(order=6), 6, 8),
        (js.Extrapolated(order=8), 8, 4),
        (js.ETDRK4(), 4, 32),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_order(name, method, order, steps):
    potential, force = POTENTIALS[name]
    equation = js.AllenCahn(eps=0.5, potential=potential, mobility=2)
    exact = reference.method_of_lines(GRID, U0, 0.5, 3, force)
    finals = [
        js.solve(equation, GRID, U0, [0, 1.5], dt=1.5 / n, method=method).final
        for n in (steps, 2 * steps)
    ]
    assert_allclose(reference.orders([np.linalg.norm(u - exact) for u in finals]), order, atol=0.45)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_phi_functions_and_their_slopes(dtype):
    z = -np.array([0, 1e-30, 1e-8, 1e-3, 0.5, 1.49, 1.51, 4, 50, 1e8], dtype)
    values, slopes = jax.jvp(phi_functions, (z,), (np.ones_like(z),))
    for k in (1, 2, 3):
        exact = [mpmath.hyp1f1(1, k + 1, float(x)) / mpmath.factorial(k) for x in z]
        slope = [mpmath.hyp1f1(2, k + 2, float(x)) / mpmath.factorial(k + 1) for x in z]
        assert_allclose(values[k - 1], np.array(exact, float), rtol=8 * np.finfo(dtype).eps)
        assert_allclose(slopes[k - 1], np.array(slope, float), rtol=60 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("quick_compilation")
def test_etdrk4_keeps_a_steady_state_that_strang_leaves():
    grid = js.Grid(32)
    steady = scipy.optimize.fsolve(
        lambda u: 0.09 * reference.laplacian(grid, u) + u - u**3,
        np.tanh(3 * np.sin(grid.coords()[0])),
        xtol=1e-14,
        full_output=True,
    )[0]
    equation = js.AllenCahn(eps=0.3)
    assert_allclose(js.step(equation, grid, steady, 1.0, method=js.ETDRK4()), steady, atol=1e-12)
    assert abs(js.step(equation, grid, steady, 1.0) - steady).max() > 1e-3


@pytest.mark.parametrize("dt", [1.5, 5])
@pytest.mark.usefixtures("quick_compilation")
def test_an_unstable_etdrk4_step_sets_the_status(dt):
    with pytest.warns(js.JaxstrangWarning, match="BLOW_UP"):
        solution = js.solve(EQUATION, GRID, U0, [0, 60], dt=dt, method=js.ETDRK4())
    assert np.isnan(solution.final).all()
    assert solution.t_reached < 60


@pytest.mark.parametrize(
    ("name", "method", "power"),
    [
        ("double-well", None, 1),
        ("logarithmic", js.Extrapolated(order=8), 8 / 7),
        ("double-well", js.ETDRK4(), 4 / 5),
        ("logarithmic", js.Strang(), 2 / 3),
    ],
)
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_final_error_follows_tol(name, method, power):
    potential, force = POTENTIALS[name]
    equation = js.AllenCahn(eps=0.5, potential=potential)
    tols, errors = np.logspace(-6, -9, 4), []
    exact = [reference.method_of_lines(GRID, U0, 0.5, end, force) for end in (0.37, 8)]
    for tol in tols:
        solution = js.solve(equation, GRID, U0, [1, 1.37, 9], tol=tol, method=method).check()
        errors.append(np.sqrt(np.mean((solution.us[1:] - np.array(exact)) ** 2)))
        assert errors[-1] < tol * int(solution.steps)
    assert_allclose(np.polyfit(np.log(tols), np.log(errors), 1)[0], power, atol=0.25)


@pytest.mark.usefixtures("quick_compilation")
def test_adaptive_failures_are_reported_member_by_member():
    def run(tol, end):
        return js.solve(EQUATION, GRID, U0, jnp.array([0, 0.1, end]), tol=tol, max_steps=20)

    batch = jax.jit(jax.vmap(run))(np.array([1e-6, 1e-12, 1e-18]), np.array([2.0, 9, 2]))
    assert batch.status.tolist() == [0, js.Status.MAX_STEPS, js.Status.TOLERANCE_UNREACHABLE]
    assert_allclose(batch.final[0], reference.method_of_lines(GRID, U0, 0.5, 2), atol=1e-6)
    assert np.isnan(batch.us).any(axis=(2, 3)).tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 1]]


def test_adaptive_steps_work_in_float32_at_a_late_time():
    with jax.enable_x64(False):
        solution = js.solve(EQUATION, GRID, U0.astype(np.float32), [1e6, 1e6 + 2], tol=1e-5)
    assert_allclose(solution.final, reference.method_of_lines(GRID, U0, 0.5, 2), atol=2e-5)


@pytest.mark.parametrize(("name", "method"), [("double-well", None), ("logarithmic", js.ETDRK4())])
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_adaptive_gradients_are_those_of_the_equation(name, method):
    potential, force = POTENTIALS[name]
    # So near the edge that ETDRK4's first trials leave the logarithm's domain.
    u0 = 0.9999 * U0 / U0.max()

    def run(eps):
        equation = js.AllenCahn(eps=eps, potential=potential)
        return js.solve(equation, GRID, u0, [0, 1], tol=1e-11, method=method, max_steps=800).final[
            3, 1
        ]

    expected = [
        differences(lambda p: reference.method_of_lines(GRID, u0, p[0], 1, force)[3, 1], [eps])[0]
        for eps in (0.4, 0.6)
    ]
    gradients = (
        jax.grad(lambda eps: jax.vmap(run)(eps).sum()) if method else jax.vmap(jax.grad(run))
    )
    assert_close(jax.jit(gradients)(np.array([0.4, 0.6])), expected)


@pytest.mark.usefixtures("quick_compilation")
def test_adaptive_steps_do_not_pass_over_a_pulse():
    def pulse(t):
        return 3 * jnp.exp(-(((t - 50) / 0.5) ** 2))

    equation = js.AllenCahn(eps=0.5, source=lambda t, x: pulse(t))
    assert_allclose(js.solve(equation, js.Grid(1), [-1.0], [0, 100], tol=1e-6).final, 1, atol=1e-6)


@pytest.mark.usefixtures("quick_compilation")
def test_adaptive_derivatives_of_a_field_at_rest():
    def driven(amplitude):
        equation = js.AllenCahn(eps=0.5, source=lambda t, x: amplitude * jnp.sin(3 * t))
        return js.solve(equation, js.Grid(1), [-1.0], [0, 20], tol=1e-8, max_steps=64).final[0]

    def disturbed(u0):
        options = {"tol": 1e-8, "method": js.ETDRK4(), "max_steps": 64}
        return js.solve(EQUATION, js.Grid(1), u0[None], [0, 5], **options).final[0]

    # v′ = −2v + sin 3t from v = 0, and v′ = v from v = 1.
    assert_allclose(jax.jacfwd(driven)(0.0), (2 * np.sin(60) - 3 * np.cos(60)) / 13, rtol=1e-3)
    assert_allclose(jax.jacfwd(disturbed)(jnp.array(0.0)), np.exp(5), rtol=2e-3)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("method", [js.Extrapolated(), js.Implicit()], ids=repr)
def test_two_close_outputs_cost_one_step(method):
    def steps(second):
        problem = js.AllenCahn(eps=1.0), js.Grid(8), reference.rough(8, 0.5)
        return js.solve(*problem, [0, 0.3, second, 1], tol=1e-4, method=method).check().steps

    assert steps(0.3 + 1e-14) <= steps(0.4) + 1
