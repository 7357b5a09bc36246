"""With ε = 0 a step is the reaction alone, so each node tests the map at one value."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import gives_way

VALUES = np.array([-1, -0.99, -0.4, 0, 1e-12, 0.05, 0.9, 0.97, 1 - 1e-9, 1])


def react(v, tau, theta, **options):
    equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=theta))
    method = js.Strang(reaction=js.PRRK(**options))
    return js.solve(equation, js.Grid(len(v)), v, [0, tau], dt=tau, method=method)


@pytest.mark.parametrize("theta", [0.02, 0.1, 0.25, 0.8, 0.99])
@pytest.mark.parametrize("share_of_bound", [1e-12, 1e-5, 0.04, 1])
def test_prrk_solves_its_stages(theta, share_of_bound):
    tau = share_of_bound / (3 * reference.A * (1 - theta))
    expected = np.array([reference.prrk(v, tau, theta) for v in VALUES])
    for tabulate in (True, False):
        result = react(VALUES, tau, theta, tabulate=tabulate).final
        assert_allclose(result, expected, rtol=2e-12, atol=1e-15)
        single = react(VALUES.astype(np.float32), tau, theta, tabulate=tabulate).final
        assert single.dtype == np.float32
        assert_allclose(single, expected, atol=2e-5 if theta > 0.9 else 2e-6)


@pytest.mark.parametrize(("theta", "tau"), [(0.25, 0.01), (0.6, 0.3), (0.05, 0.01), (0.02, 0.001)])
def test_a_table_is_used_and_agrees_with_newton_everywhere(theta, tau):
    assert not gives_way(js.PRRK(), theta, tau)
    v = np.concatenate([reference.rough(20_000), 1 - np.logspace(-17, 0, 20_000)])
    plain = react(v, tau, theta, tabulate=False).final
    assert_allclose(react(v, tau, theta).final, plain, atol=1e-12, rtol=0)


def test_where_a_table_gives_way_the_stages_are_still_solved():
    assert gives_way(js.PRRK(), 0.005, 0.1)
    v = np.linspace(0.75, 1, 40)  # Across the bend that the table misses.
    expected = [reference.prrk(value, 0.1, 0.005) for value in v]
    assert_allclose(react(v, 0.1, 0.005).final, expected, atol=1e-12, rtol=0)


def test_a_batch_gives_way_together_but_not_for_a_member_that_has_failed():
    together = jax.vmap(lambda theta, tau: gives_way(js.PRRK(), theta, tau))
    assert not together(np.array([0.25, np.nan]), np.array([0.01, np.nan])).any()
    assert together(np.array([0.25, 0.005]), np.array([0.01, 0.1])).all()


def test_a_tiny_field_grows_at_the_linear_rate():
    v = np.array([1e-200, -3e-200] * 5)
    assert_allclose(react(v, 0.01, 0.25).final / v, np.exp(0.0075), rtol=1e-6)


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_newton_that_does_not_converge_says_so(tabulate, dtype):
    with pytest.warns(js.JaxstrangWarning, match="NOT_CONVERGED"):
        solution = react(VALUES.astype(dtype), 0.1, 0.25, max_iterations=1, tabulate=tabulate)
    assert solution.status == js.Status.NOT_CONVERGED
    assert_allclose(solution.us[0], VALUES)
    assert np.isnan(solution.final).all()
    with pytest.raises(js.SolveError, match="after t = 0 with NOT_CONVERGED"):
        solution.check()


def test_prrk_serves_the_double_well_too():
    def force_at_root(r):
        u = scipy.optimize.brentq(
            lambda u: u - 0.1 * reference.A * (u - u**3) - r, -9, 9, xtol=1e-15
        )
        return u - u**3

    first = force_at_root(1.7)
    expected = 1.7 + 0.05 * (first + force_at_root(1.7 + (1 - 2 * reference.A) * 0.1 * first))
    method = js.Strang(reaction=js.PRRK())
    assert_allclose(js.step(js.AllenCahn(eps=0), js.Grid(1), [1.7], 0.1, method=method), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_double_well_survives_a_huge_step(dtype):
    u = js.step(js.AllenCahn(eps=0), js.Grid(4), np.array([-3, 0, 1e-6, 1], dtype), 1e4)
    assert_allclose(u, [-1, 0, 1, 1], atol=1e-6)


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_what_overshoots_the_logarithms_domain_has_no_derivative(tabulate):
    def final(push):
        potential = js.Logarithmic(theta=0.8)
        equation = js.AllenCahn(eps=0, potential=potential, source=lambda t, x: push)
        method = js.Strang(reaction=js.PRRK(tabulate=tabulate))
        return js.solve(equation, js.Grid(1), [0.999], [0, 0.1], dt=0.1, method=method).final[0]

    # The first half of the source is clipped away, and the second is added after the reaction.
    value, slope = jax.jvp(final, (0.2,), (1.0,))
    assert_allclose([value, slope], [reference.prrk(1, 0.1, 0.8) + 0.01, 0.05], rtol=1e-10)
