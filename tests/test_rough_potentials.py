"""Potentials that a table's polynomials cannot follow, in value or in a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstrang as js
from tests.helpers import differences

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

U0 = np.linspace(0.1, 0.9, 16)


def final(extra, point, method=None):
    potential = js.CustomPotential(lambda u: (u**2 - 1) ** 2 / 4 + extra(u), bounds=(-1, 1))
    equation = js.AllenCahn(eps=0.0, potential=potential)
    return js.solve(equation, js.Grid(16), U0 + point, [0, 1], dt=0.1, method=method).final


def by_quadrature(force, starts, breaks):
    """u(1), as the end of the path whose time ∫ du/g is 1. The force must be positive on it."""

    def time(start, end):
        inside = [x for x in breaks if start < x < end] or None
        return scipy.integrate.quad(
            lambda u: 1 / force(u), start, end, epsabs=1e-14, epsrel=1e-13, points=inside
        )[0]

    rest = scipy.optimize.brentq(force, 0.85, 1.1) - 1e-4
    return np.array(
        [scipy.optimize.brentq(lambda u, v=v: time(v, u) - 1, v, rest, xtol=1e-15) for v in starts]
    )


@pytest.mark.validation
@pytest.mark.parametrize("power", [1, 2])
def test_a_kink_in_the_potential_or_in_its_force(power):
    def run(p):
        return final(lambda u: p[0] * jnp.where(u > p[1], u - p[1], 0) ** power, p[2])

    def exact(p):
        def force(u):
            return u - u**3 - (u > p[1]) * p[0] * power * (u - p[1]) ** (power - 1)

        return by_quadrature(force, U0 + p[2], [p[1]])

    both = jax.jit(jax.jacfwd(lambda p: (run(p),) * 2, has_aux=True))
    for point in np.array([[0.05, 0.51, 0], [-0.1, 0.3333, 0], [0, 0.61, 0]]):
        jacobian, value = both(point)
        assert_allclose(value, exact(point), rtol=0, atol=1e-10)
        assert_allclose(jacobian, differences(exact, point, h=1e-5), rtol=0, atol=2e-6)
    if power == 1:
        assert_allclose(run([0.05, 0.51, 0.0]), exact([0.05, 0.51, 0]), rtol=0, atol=1e-10)


def test_across_a_kink_reverse_mode_agrees_and_a_second_derivative_is_no_number():
    def run(a):
        potential = js.CustomPotential(lambda u: -u - a * abs(u), bounds=(-1, 1))
        method = js.Strang(reaction=js.ExactFlow(tabulate=False))
        return js.step(
            js.AllenCahn(eps=0, potential=potential), js.Grid(1), [-0.2], 1.0, method=method
        )[0]

    # The speed is 1 − a until 0, and 1 + a after: u(1) = (1 + a)(1 − 0.2/(1 − a)).
    slope, curvature = jax.jvp(jax.grad(run), (0.5,), (1.0,))
    assert_allclose(slope, 1 - 0.4 / 0.25, rtol=1e-9)
    assert not np.isfinite(curvature)


@pytest.mark.parametrize(
    "method", [js.Strang(), js.Strang(reaction=js.PRRK())], ids=["exact", "prrk"]
)
def test_a_narrow_bump_of_no_height(method):
    def slope(width, method):
        def run(a):
            return final(lambda u: a * jnp.exp(-(((u - 0.5) / width) ** 2)), 0, method)

        return jax.jacfwd(run)(0.0)

    def rate(width, t, u):
        z = (u[0] - 0.5) / width
        return np.stack(
            [u[0] - u[0] ** 3, (1 - 3 * u[0] ** 2) * u[1] + 2 * z / width * np.exp(-(z**2))]
        )

    for width in (0.01, 0.002):
        if method.reaction:
            expected = slope(width, js.Strang(reaction=js.PRRK(tabulate=False)))
        else:
            path = scipy.integrate.solve_ivp(
                lambda t, y, width=width: rate(width, t, y.reshape(2, -1)).ravel(),
                (0, 1),
                np.append(U0, 0 * U0),
                "DOP853",
                rtol=1e-12,
                atol=1e-12,
                max_step=1e-3,
            )
            expected = path.y[16:, -1]
        assert_allclose(slope(width, method), expected, rtol=0, atol=1e-6 * abs(expected).max())
