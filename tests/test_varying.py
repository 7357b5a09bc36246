"""Equations that are functions of time, and the single well that they may cool from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import differences, only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid(6, bounds=(0, 6))
U0 = reference.rough(6, 0.9)


def cooling(kind=js.AllenCahn, pace=0.8):
    def at(t):
        potential = js.Logarithmic(theta=1.2 - pace * t)
        return kind(eps=1 + jnp.sin(2 * t) / 3, mobility=(1 + t) / 4, potential=potential)

    return at


def exact(kind=js.AllenCahn, pace=0.8):
    def rate(t, u):
        mu = (1.2 - pace * t) * np.arctanh(u) - u
        mu -= (1 + np.sin(2 * t) / 3) ** 2 * reference.laplacian(GRID, u)
        return (1 + t) / 4 * (-mu if kind is js.AllenCahn else reference.laplacian(GRID, mu))

    return reference.trajectory(rate, U0, [0, 1])[-1]


@pytest.mark.parametrize(
    ("kind", "method", "order"),
    [
        (js.AllenCahn, js.Strang(), 2),
        pytest.param(js.AllenCahn, js.Extrapolated(order=4), 4, marks=pytest.mark.slow),
        pytest.param(js.CahnHilliard, js.ETDRK4(), 4, marks=pytest.mark.slow),
        pytest.param(js.CahnHilliard, js.Implicit(), 4, marks=pytest.mark.slow),
    ],
)
def test_every_method_keeps_its_order_through_the_critical_point(kind, method, order):
    dts = (0.1, 0.05) if isinstance(method, js.Extrapolated) else (0.02, 0.01)
    runs = [js.solve(cooling(kind), GRID, U0, [0, 1], dt=dt, method=method) for dt in dts]
    errors = [abs(run.final - exact(kind)).max() for run in runs]
    assert_allclose(reference.orders(errors), order, atol=0.25)


@pytest.mark.validation
def test_a_schedule_is_differentiable_under_tol():
    def run(pace):
        return js.solve(cooling(pace=pace), GRID, U0, [0, 1], tol=1e-8, method=js.Implicit()).final[
            0
        ]

    expected = differences(lambda p: exact(pace=p[0])[0], np.array([0.8]))
    assert_allclose(jax.jit(jax.grad(run))(0.8), expected[0], atol=1e-7)


@pytest.mark.slow
def test_the_exact_flow_and_its_derivative_near_and_above_the_critical_point():
    v, method = np.array([-1, -0.6, 0, 1e-6, 0.05, 0.999]), js.Strang(reaction=js.ExactFlow())

    @jax.jit
    def flow(theta, tau):
        equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=theta))
        return js.step(equation, js.Grid(6), v, tau, method=method)

    with_slope = jax.jit(lambda theta, tau: jax.jvp(flow, (theta, tau), (1.0, 0.0)))
    for theta in (1 - 1e-7, 1 - 1e-12, 1.0, 1 + 1e-6, 1.05, 3.0):
        for tau in (0.01, 4.0):
            value, slope = with_slope(theta, tau)
            assert_allclose(value, reference.logarithmic_flow(v, tau, theta), atol=3e-12)
            near = [reference.logarithmic_flow(v, tau, theta + h) for h in (-1e-5, 1e-5)]
            assert_allclose(slope, np.diff(near, axis=0)[0] / 2e-5, atol=1e-6)


def test_a_single_well_has_no_two_phases():
    equation = js.AllenCahn(eps=0.01, potential=js.Logarithmic(theta=1.0))
    assert_allclose(equation.potential.bounds, 0)
    with pytest.raises(ValueError, match="two wells"):
        js.initial.spheres(equation, GRID, 3, 1)
    assert js.plot.field(js.solve(equation, GRID, U0, [0, 1], dt=0.5)).get_ylim()[1] >= 1


@pytest.mark.slow
def test_a_schedule_that_leaves_the_range_is_refused_or_sets_the_status():
    def dipping(t):
        return js.AllenCahn(eps=1, mobility=jnp.cos(t))

    with pytest.raises(ValueError, match="mobility must be finite and positive"):
        js.solve(dipping, GRID, U0, [0, 3], dt=0.1)
    with pytest.warns(js.JaxstrangWarning, match="after t = 1.6 with INVALID_PARAMETER"):
        js.solve(dipping, GRID, U0, [0, 6], dt=0.1)
    thinning = lambda t: js.AllenCahn(eps=0.5 - t / 10)  # noqa: E731
    assert "too thin" in only_warning(lambda: js.solve(thinning, GRID, U0, [0, 1], dt=0.1))
    with pytest.raises(ValueError, match=r"equation is called as equation\(t\)"):
        js.solve(lambda: js.AllenCahn(eps=1), GRID, U0, [0, 1], dt=0.1)


@pytest.mark.validation
def test_adaptive_steps_do_not_pass_over_a_pulse_in_a_mixture_at_rest():
    def pulse(t):
        return jnp.exp(-((t - 337) ** 2))

    def quenched(t):
        return js.AllenCahn(eps=0, potential=js.Logarithmic(theta=0.8 - pulse(t) / 2))

    mixed = js.Logarithmic(theta=1.2)
    pushed = js.AllenCahn(eps=0, potential=mixed, source=lambda t, x: pulse(t))
    peak = jnp.asarray(337.0)  # Not a literal of the traced program.
    timed = js.AllenCahn(eps=0, potential=mixed, source=lambda t, x: jnp.exp(-((t - peak) ** 2)))
    for equation, rest in [(quenched, reference.phase(0.8)), (pushed, 0.0), (timed, 0.0)]:
        options = {"tol": 1e-5, "method": js.Implicit(), "until": lambda t, u: u[0] - 0.8}
        assert 335 < js.solve(equation, js.Grid(1), [rest], [0, 1e4], **options).ts[-1] < 338


@pytest.mark.slow
def test_an_anneal_to_zero_temperature_has_a_derivative():
    def run(start):
        def equation(t):
            return js.AllenCahn(eps=1, noise=jnp.sqrt(start * (1 - t)))

        return js.solve(equation, GRID, U0, [0, 1], dt=0.25, key=jax.random.key(0)).final[0]

    expected = differences(lambda p: run(p[0]), np.array([0.05]))
    assert_allclose(jax.grad(run)(0.05), expected[0], rtol=1e-6)
