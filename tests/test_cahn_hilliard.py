"""Cahn-Hilliard and the implicit method, beyond what test_conformance.py asks of all."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._base.pytree import pytree
from jaxstrang._space import flux
from tests import reference
from tests.helpers import differences, only_warning, sharding

LINE = js.Grid(96, bounds=(0, 48), boundary="neumann")
# 4096 nodes, from which on XLA sums in another way.
SQUARE = js.Grid((64, 64), bounds=(0, 24), boundary=["neumann", "periodic"])


def degenerate(u):
    return 1 - u**2


def rms(u):
    return float(np.sqrt(np.mean(u**2)))


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    "laplacian", ["finite_difference", pytest.param("spectral", marks=pytest.mark.validation)]
)
def test_a_varying_mobility_and_a_source_in_three_dimensions(laplacian):
    walls = ["periodic", "neumann", "periodic"]
    grid = js.Grid((4, 3, 5), bounds=(0, 6), boundary=walls, laplacian=laplacian)
    u0, z = reference.rough(grid.shape), np.asarray(grid.coords()[2])
    equation = js.CahnHilliard(eps=1.5, mobility=lambda u: 0.5 + u, source=lambda t, x, y, z: t * z)

    def rate(t, u):
        return reference.cahn_hilliard_rate(grid, u, 1.5, u - u**3, 0.5 + u) + t * z

    run = js.solve(equation, grid, u0, [0, 0.3], tol=1e-8)
    assert (u0 < -0.5).any()  # There the mobility counts as 0, and steps meet its kink.
    assert_allclose(run.final, reference.trajectory(rate, u0, run.ts)[-1], atol=1e-5)
    assert_allclose(run.final.mean() - u0.mean(), 0.3**2 / 2 * z.mean(), rtol=1e-14)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_spectral_flux_is_the_derivative_that_calculus_gives(boundary):
    grid = js.Grid(48, boundary=boundary, laplacian="spectral")

    def start(x):
        return jnp.cos(x) / 2

    def mu(x):
        return -jax.grad(jax.grad(start))(x) + start(x) ** 3 - start(x)

    rate = jax.vmap(jax.grad(lambda x: jnp.exp(start(x)) * jax.grad(mu)(x)))(*grid.coords())
    equation, u0 = js.CahnHilliard(eps=1, mobility=jnp.exp), start(*grid.coords())
    step = functools.partial(js.step, equation, grid, u0, method=js.ETDRK4())
    assert_allclose((step(1e-7) - u0) / 1e-7, rate, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mobility", [1.0, degenerate], ids=["constant", "degenerate"])
def test_a_deep_quench_from_the_bounds_keeps_them_and_the_mean(mobility):
    grid = js.Grid((21, 64), bounds=[(0, 8), (0, 24)], boundary=SQUARE.boundary)
    x, y = grid.coords()
    u0 = np.clip(2 * np.cos(np.pi * x / 8) * np.sin(np.pi * y / 12) + 0.3, -1, 1)
    for theta in (0.15, 0.6):
        equation = js.CahnHilliard(eps=1, potential=js.Logarithmic(theta=theta), mobility=mobility)
        run = js.solve(equation, grid, u0, [0, 0.01, 1, 30], tol=1e-3).check()
        assert abs(run.us).max() <= 1
        assert_allclose(run.us.mean((1, 2)), u0.mean(), rtol=0, atol=1e-15)
        assert (np.diff(js.energy(equation, grid, run.us)) < 0).all()


@pytest.mark.validation
@pytest.mark.parametrize("theta", [0.15, 0.4])
def test_two_phases_come_to_rest_at_the_common_tangent(theta):
    equation = js.CahnHilliard(eps=1.5, potential=js.Logarithmic(theta=theta))
    u0 = np.where(np.arange(96) < 30, 1.0, -1.0)
    u = js.solve(equation, LINE, u0, [0, 1e4], tol=1e-5).check().final
    assert_allclose(1 - abs(u[np.array([0, -1])]), 1 - reference.phase(theta), rtol=0.02)
    assert abs(js.chemical_potential(equation, LINE, u)).max() < 1e-2


@pytest.mark.usefixtures("quick_compilation")
def test_the_error_falls_with_tol():
    grid = js.Grid(24, bounds=(0, 24))
    u0, equation = reference.rough(24, 0.3), js.CahnHilliard(eps=1)

    def rate(t, u):
        return reference.laplacian(grid, u**3 - u - reference.laplacian(grid, u))

    exact, tols = reference.trajectory(rate, u0, [0, 30])[-1], 10.0 ** -np.arange(3, 10, 2)
    errors = [rms(js.solve(equation, grid, u0, [0, 30], tol=tol).final - exact) for tol in tols]
    assert (np.array(errors) < 3 * tols).all()
    assert (np.diff(np.log10(errors)) < -1.3).all()


@pytest.mark.parametrize("kind", [js.CahnHilliard, js.AllenCahn])
@pytest.mark.usefixtures("quick_compilation")
def test_noise_far_below_tol_still_separates_on_time(kind):
    u0, run = reference.rough(96, 1e-5), functools.partial(js.solve, kind(eps=1), LINE)
    end = 56 if kind is js.CahnHilliard else 14
    exact = run(u0, [0, end], dt=0.01, method=js.ETDRK4()).final
    assert rms(exact) > 0.3
    assert rms(run(u0, [0, end], tol=1e-3, method=js.Implicit()).final - exact) < 3e-3
    with pytest.warns(js.JaxstrangWarning, match="STEP_TOO_LARGE"):
        assert np.isnan(run(u0, [0, end], dt=end / 2, method=js.Implicit()).final).all()


@pytest.mark.usefixtures("quick_compilation")
def test_steps_lengthen_as_the_motion_slows_and_a_steady_state_is_exact():
    grid = js.Grid(16, bounds=(0, 8), boundary=js.Dirichlet(0.5, -0.5))
    equation = js.AllenCahn(eps=1, source=lambda t, x: x / 40)
    run = js.solve(equation, grid, np.zeros(16), [0, 1e9], tol=1e-4, method=js.Implicit())
    (x,) = map(np.asarray, grid.coords())
    rest = scipy.optimize.fsolve(
        lambda u: reference.laplacian(grid, u) + u - u**3 + x / 40, run.final, xtol=1e-13
    )
    assert_allclose(run.final, rest, atol=1e-11)
    assert run.steps < 80


@pytest.mark.usefixtures("quick_compilation")
def test_allen_cahn_with_a_field_of_temperatures_keeps_order_4_at_walls():
    grid = js.Grid(8, bounds=(0, 8), boundary=js.Dirichlet(0.5, -0.9))
    theta, u0 = np.linspace(0.3, 0.7, 8), reference.rough(8, 0.9)
    equation = js.AllenCahn(eps=1.2, potential=js.Logarithmic(theta=theta))
    exact = reference.method_of_lines(grid, u0, 1.2, 1, lambda u: u - theta * np.arctanh(u))
    run = functools.partial(js.solve, equation, grid, u0, [0, 1], method=js.Implicit())
    errors = [rms(run(dt=dt).final - exact) for dt in (0.01, 0.005)]
    assert_allclose(reference.orders(errors), 4, atol=0.2)


@pytest.mark.usefixtures("quick_compilation")
def test_a_stage_with_no_solution_sets_the_status():
    equation = js.CahnHilliard(eps=1, potential=js.Logarithmic(theta=0.5), source=lambda t, x: 1.0)
    with pytest.warns(js.JaxstrangWarning, match="after t = 0.4 with NOT_CONVERGED"):
        run = js.solve(equation, js.Grid(8), np.full(8, 0.5), [0, 0.4, 100], dt=0.2)
    assert_allclose(run.us[1], 0.9, rtol=1e-14)
    assert np.isnan(run.final).all()


@pytest.mark.usefixtures("quick_compilation")
def test_etdrk4_is_stable_at_long_steps_or_says_that_it_is_not():
    u0 = reference.rough(96, 0.3)
    run = functools.partial(js.solve, grid=LINE, u0=u0, ts=[0, 2000], dt=2, method=js.ETDRK4())
    u = run(js.CahnHilliard(eps=1)).final
    assert 0.9 < abs(u).max() < 1.05
    assert_allclose(u.mean(), u0.mean(), rtol=0, atol=1e-14)
    with pytest.warns(js.JaxstrangWarning, match="BLOW_UP"):
        run(js.CahnHilliard(eps=1, potential=js.Logarithmic(theta=0.3)))


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
def test_derivatives_under_tol_in_a_batch_are_those_of_the_equation():
    grid, u0 = js.Grid(12, bounds=(0, 12)), reference.rough(12, 0.9)
    weights = reference.rough(12, seed=1)

    def ours(p):
        equation = js.CahnHilliard(eps=p[0], mobility=p[1], potential=js.Logarithmic(theta=p[2]))
        return js.solve(equation, grid, u0, [0, 5], tol=1e-6).final @ weights

    def exact(p):
        def rate(t, u):
            mu = p[2] * np.arctanh(u) - u - p[0] ** 2 * reference.laplacian(grid, u)
            return p[1] * reference.laplacian(grid, mu)

        return reference.trajectory(rate, u0, [0, 5])[-1] @ weights

    points = np.array([[0.9, 1.0, 0.5], [1.2, 0.3, 0.7]])  # Their rough start has steps rejected.
    expected = [differences(exact, point) for point in points]
    for transform in (jax.grad, jax.jacfwd):
        assert_allclose(jax.jit(jax.vmap(transform(ours)))(points), expected, atol=2e-5)


@pytest.mark.validation
def test_float32_keeps_the_bounds_and_the_mean():
    u0 = np.float32(reference.rough(SQUARE.shape, 0.3) + 0.2)
    equation = js.CahnHilliard(eps=1, potential=js.Logarithmic(theta=0.3))
    single, double = (
        js.solve(equation, SQUARE, u, [0, 60], tol=1e-4).check().final for u in (u0, np.float64(u0))
    )
    assert abs(single).max() <= 1
    assert abs(np.float64(single).mean() - np.float64(u0).mean()) < 2e-7
    assert rms(np.float64(single) - double) < 1e-3


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
def test_a_varying_mobility_on_two_split_axes():
    grid = js.Grid((4, 3, 6), bounds=(0, 4), boundary="neumann", laplacian="spectral")
    split = dataclasses.replace(grid, sharding=sharding((2, 2), P("b", None, "a")))
    equation, u0 = js.CahnHilliard(eps=1, mobility=degenerate), reference.rough(grid.shape)
    assert_allclose(*(js.step(equation, x, u0, 0.01) for x in (split, grid)), atol=1e-12)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("wall", ["periodic", js.Dirichlet(0.5, -0.2)], ids=repr)
def test_the_chemical_potential_is_the_derivative_of_the_energy(wall):
    grid = js.Grid((4, 3), boundary=[wall, "neumann"])
    equation, us = (
        js.AllenCahn(eps=0.7, potential=js.Logarithmic(theta=0.4)),
        reference.rough((2, 4, 3)),
    )
    expected = [0.4 * np.arctanh(u) - u - 0.49 * reference.laplacian(grid, u) for u in us]
    assert_allclose(js.chemical_potential(equation, grid, us), expected, atol=1e-14)
    slope = jax.grad(lambda u: js.energy(equation, grid, u))(us[0])
    assert_allclose(slope / np.prod(grid.spacing), expected[0], atol=1e-14)
    assert np.isnan(js.chemical_potential(equation, grid, 2 * us)).all()


@pytest.mark.parametrize(
    ("message", "changes", "options"),
    [
        ("Use Implicit or ETDRK4", {}, {"method": js.Strang()}),
        ("Use Implicit or ETDRK4", {}, {"method": js.Extrapolated()}),
        ('Dirichlet.*"neumann"', {}, {"grid": js.Grid(8, boundary=js.Dirichlet(0, 0))}),
        ("eps must be finite and positive, got 0", {"eps": 0}, {}),
        ("mobility must be finite and positive, got -1", {"mobility": -1}, {}),
        ("mobility must be one number", {"mobility": np.ones(8)}, {}),
        (r"mobility is called as mobility\(u\)", {"mobility": lambda t, u: u}, {}),
        ("mobility must map one number to one", {"mobility": lambda u: u * np.ones(8)}, {}),
    ],
)
def test_what_cannot_run_is_refused_by_name(message, changes, options):
    arguments = {"grid": js.Grid(8), "u": np.zeros(8), "dt": 0.1} | options
    with pytest.raises(ValueError, match=message):
        js.step(js.CahnHilliard(**{"eps": 1} | changes), **arguments)


@pytest.mark.usefixtures("quick_compilation")
def test_an_edge_that_no_mobility_can_move_gets_a_warning():
    equation, u0 = js.CahnHilliard(eps=1, mobility=degenerate), np.repeat([-1.0, 1.0], 4)
    assert "cannot move" in only_warning(lambda: js.step(equation, js.Grid(8), u0, 0.1))
    assert abs(js.step(equation, js.Grid(8), 0.99 * u0, 0.1) - u0).max() > 0.02


def test_the_shortest_wave_diffuses_with_the_mean_mobility():
    grid, m, mu = (
        js.Grid(6, laplacian="spectral"),
        1 + reference.rough(6, 0.9),
        (-1.0) ** np.arange(6),
    )
    assert_allclose(flux.weighted_laplacian(grid, m, mu), -9 * m.mean() * mu, atol=1e-13)


@pytree()
class Forgetful(js.Implicit):
    """It estimates the instability of each state afresh."""

    def _scheme(self, dynamics):
        scheme = super()._scheme(dynamics)
        attempt = scheme.attempt
        scheme.attempt = lambda u, now, *rest: attempt(u, now._replace(solver_state=None), *rest)
        return scheme


@pytest.mark.usefixtures("quick_compilation")
def test_carrying_the_instability_from_step_to_step_changes_nothing():
    problem = (
        js.CahnHilliard(eps=1.0),
        js.Grid(16, bounds=(0, 16)),
        reference.rough(16, 0.1),
        [0, 20],
    )
    runs = [js.solve(*problem, tol=1e-3, method=x).final for x in (js.Implicit(), Forgetful())]
    assert_allclose(*runs, rtol=0, atol=1e-12)
