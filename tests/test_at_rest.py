"""A state at rest shows no error, but its derivatives must still be right."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]


@pytest.mark.parametrize("method", [js.Strang(), js.Extrapolated()], ids=["strang", "extrapolated"])
def test_the_response_of_a_phase_to_a_source_converges_with_tol(method):
    grid = js.Grid(6, bounds=(0, 6))
    shape = 1 + np.cos(np.pi * np.arange(6) / 3)
    exact = np.linalg.solve(2 * np.eye(6) - reference.axis_matrix(grid, 0), shape)

    @jax.jit
    def response(tol):
        def final(strength):
            equation = js.AllenCahn(eps=1.0, source=lambda t, x: strength * shape)
            return js.solve(equation, grid, -np.ones(6), [0, 40], tol=tol, method=method).final

        return jax.jacfwd(final)(0.0)

    for tol in (1e-4, 1e-7):
        assert_allclose(response(tol), exact, rtol=0, atol=4 * tol ** (2 / 3))


def test_a_system_at_rest_has_the_derivatives_of_its_stiff_rates():
    # Raising both fields alike does not excite the stiff mode.
    matrix = np.array([[-101.0, 100.0], [100.0, -101.0]])

    def final(source, start):
        def rates(t, u):
            return {"v": matrix @ u["v"] + source[:, None]}

        system = js.System(fields={"v": js.Field(count=2)}, rates=rates)
        run = js.solve(system, js.Grid(1), {"v": start[:, None]}, [0, 1], dt=0.25)
        return run.final["v"][:, 0]

    by_source, by_start = jax.jacrev(final, (0, 1))(np.zeros(2), np.zeros(2))
    decay = scipy.linalg.expm(matrix)
    assert_allclose(by_start, decay, rtol=1e-4)
    assert_allclose(by_source, np.linalg.solve(matrix, decay - np.eye(2)), rtol=1e-4)


def test_the_response_to_a_swinging_source_of_strength_zero_converges_with_tol():
    grid, wave = js.Grid(8, bounds=(0, 8)), np.cos(np.pi * np.arange(8) / 4)
    k2 = (2 * np.sin(np.pi / 8)) ** 2
    exact = (np.exp(5j * 20) / (k2 * (2 + k2) + 5j)).imag * wave

    @jax.jit
    def response(tol):
        def final(a):
            equation = js.CahnHilliard(eps=1.0, source=lambda t, x: a * jax.numpy.sin(5 * t) * wave)
            return js.solve(equation, grid, np.ones(8), [0, 20], tol=tol, method=js.RKC()).final

        return jax.jacfwd(final)(0.0)

    for tol in (1e-4, 1e-7):
        assert_allclose(response(tol), exact, rtol=0, atol=3 * tol ** (2 / 3))
