import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative, assert_close, differences

pytestmark = pytest.mark.slow

GRID = js.Grid(16)
X = np.asarray(GRID.coords()[0])
U0 = reference.rough(16)
# The double well, moved to the interval [2, 6].
MOVED = js.CustomPotential(lambda u: (((u - 4) / 2) ** 2 - 1) ** 2, bounds=(2, 6))


@pytest.mark.parametrize("dt", [0.01, 1, 10])
@pytest.mark.parametrize("amplitude", [1, 3])
def test_a_custom_double_well_is_the_double_well_inside_its_bounds_and_out(dt, amplitude):
    equation = js.AllenCahn(eps=0.3, potential=MOVED)
    final = js.solve(equation, GRID, 4 + 2 * amplitude * U0, [0, 2 * dt], dt=dt).final
    assert_allclose((final - 4) / 2, reference.strang(GRID, amplitude * U0, 0.3, dt, 2), atol=2e-11)
    ours = js.modified_energy(equation, GRID, 4 + 2 * amplitude * U0, dt)
    assert_allclose(
        ours, 4 * js.modified_energy(js.AllenCahn(eps=0.3), GRID, amplitude * U0, dt), 1e-9
    )


@pytest.mark.validation
@pytest.mark.parametrize("dt", [0.1, 3])
def test_a_lopsided_potential_keeps_its_bounds_and_dissipates(dt):
    potential = js.CustomPotential(
        lambda u: u**4 / 4 - u**2 / 2 + 0.3 * (u**3 / 3 - u), bounds=(-1, 1)
    )
    assert_bounded_and_dissipative(js.AllenCahn(eps=0.4, potential=potential), GRID, U0, dt, 1)


@pytest.mark.parametrize("method", [js.Strang(reaction=js.PRRK()), js.Extrapolated(), js.ETDRK4()])
@pytest.mark.usefixtures("quick_compilation")
def test_every_method_takes_a_custom_potential(method):
    equation = js.AllenCahn(eps=0.3, potential=MOVED)
    final = js.solve(equation, GRID, 4 + 2 * U0, [0, 0.5], dt=0.005, method=method).final
    assert_allclose((final - 4) / 2, reference.method_of_lines(GRID, U0, 0.3, 0.5), atol=1e-4)


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
def test_gradients_hold_when_the_table_reaches_outside_the_functions_domain():
    def run(theta, custom):
        def density(u):
            return (theta * ((1 + u) * jnp.log1p(u) + (1 - u) * jnp.log1p(-u)) - u**2) / 2

        potential = (
            js.CustomPotential(density, bounds=(-0.91, 0.91))
            if custom
            else js.Logarithmic(theta=theta)
        )
        method = js.Strang(reaction=js.ExactFlow())
        equation = js.AllenCahn(eps=0.5, potential=potential)
        return js.solve(equation, GRID, 0.9 * U0, [0, 0.3], dt=0.1, method=method).final @ X

    value, slope = jax.value_and_grad(run)(0.6, True)
    assert_allclose(value, run(0.6, False), rtol=1e-10)
    assert_close(slope, differences(lambda p: run(p[0], False), np.array([0.6]))[0])


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.usefixtures("quick_compilation")
def test_the_derivative_at_an_equilibrium_is_the_linear_growth(tabulate):
    def run(u):
        method = js.Strang(reaction=js.ExactFlow(tabulate=tabulate))
        return js.solve(
            js.AllenCahn(eps=0, potential=MOVED), js.Grid(2), u, [0, 2], dt=2, method=method
        ).final

    assert_close(jax.jvp(run, (np.array([4.0, 6]),), (np.ones(2),))[1], np.exp([2, -4]))


@pytest.mark.usefixtures("quick_compilation")
def test_a_flow_that_runs_away_sets_the_status_and_a_changed_variable_takes_effect():
    depth = [1.0]
    equation = js.AllenCahn(
        eps=0, potential=js.CustomPotential(lambda u: depth[0] * u**4 / 4, bounds=(-1, 1))
    )
    assert_allclose(js.step(equation, js.Grid(1), [1.0], 1.5), 0.5)
    depth[0] = -1.0
    assert np.isnan(js.step(equation, js.Grid(1), [1.0], 1.5))


@pytest.mark.usefixtures("quick_compilation")
def test_the_thin_interface_warning_scales_with_a_custom_potential():
    steep = js.CustomPotential(lambda u: (u**2 - 1) ** 2, bounds=(-1.5, 1.5))
    js.step(js.AllenCahn(eps=1.45 * GRID.spacing[0], potential=steep), GRID, U0, 0.1)
    with pytest.warns(js.JaxstrangWarning, match="too thin"):
        js.step(js.AllenCahn(eps=1.35 * GRID.spacing[0], potential=steep), GRID, U0, 0.1)


THETA, THETA_C = 0.5 + 0.2 * np.sin(X), 1 + 0.1 * np.cos(X)


@pytest.mark.parametrize(
    ("method", "error"), [(js.Strang(), 1e-5), (js.Extrapolated(order=4), 1e-9)]
)
@pytest.mark.usefixtures("quick_compilation")
def test_temperature_fields(method, error):
    equation = js.AllenCahn(eps=0.4, potential=js.Logarithmic(theta=THETA, theta_c=THETA_C))
    exact = reference.method_of_lines(
        GRID, 0.8 * U0, 0.4, 0.5, lambda u: THETA_C * u - THETA * np.arctanh(u)
    )
    assert_allclose(
        js.solve(equation, GRID, 0.8 * U0, [0, 0.5], dt=0.005, method=method).final,
        exact,
        atol=error,
    )


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 3e-12), (np.float32, 3e-6)])
def test_a_temperature_field_reacts_like_its_numbers_at_every_stiffness(dtype, error):
    values = np.array([-1, -0.999, -0.4, 0, 1e-30, 1e-3, 0.9, 0.97, 1 - 1e-6, 1 - 1e-12], dtype)
    for tau, thetas in [(t, [0.02, 0.25, 0.9]) for t in (1e-14, 1e-6, 0.01, 0.19)] + [
        (1.5, [0.9] * 3)
    ]:
        theta, v = np.meshgrid(thetas, values, indexing="ij")
        equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=theta))
        expected = np.vectorize(reference.prrk, otypes=[float])(v, tau, theta)
        assert_allclose(js.step(equation, js.Grid(v.shape), v, tau), expected, atol=error, rtol=0)


@pytest.mark.usefixtures("quick_compilation")
def test_a_uniform_temperature_field_is_a_number_and_any_field_dissipates():
    number, uniform, varied = (
        js.AllenCahn(eps=0.4, potential=js.Logarithmic(theta=t)) for t in (0.3, 0.3 + 0 * X, THETA)
    )
    us = np.stack([U0, np.sign(U0)])
    assert_allclose(js.energy(uniform, GRID, us), js.energy(number, GRID, us))
    assert_allclose(*(js.modified_energy(e, GRID, us, 0.1) for e in (uniform, number)), rtol=1e-9)
    assert_bounded_and_dissipative(varied, GRID, U0, 0.1, 1)


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
def test_a_temperature_map_is_recovered():
    def model(params):
        equation = js.AllenCahn(eps=0.4, potential=js.Logarithmic(theta=params["theta"]))
        return js.solve(equation, grid, 0.5 + 0 * x, [0, 1], dt=0.1).final

    grid = js.Grid(40, bounds=(0, 16))
    x = np.asarray(grid.coords()[0])
    truth = 0.5 + 0.2 * np.sin(np.pi * x / 8)
    result = js.fit(
        model, {"theta": 0.4 + 0 * x}, model({"theta": truth}), bounds={"theta": (0, 1)}
    )
    assert_allclose(result.params["theta"], truth, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tiny_field_grows_as_it_should_and_zero_stays_zero(dtype):
    potential = js.CustomPotential(lambda u: (u**2 - 1) ** 2 / 4, bounds=(-1, 1.1))
    equation = js.AllenCahn(eps=0, potential=potential)
    for start in (0, 1e-20, -1e-8):
        final = js.solve(equation, js.Grid(1), np.full(1, start, dtype), [0, 20], dt=0.01).final
        assert_allclose(final, reference.double_well_flow(start, 20), rtol=1e-3)
