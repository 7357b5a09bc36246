"""`Symbol` and `Kernel`."""

import dataclasses
import itertools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative, assert_close, differences, sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid((6, 5), bounds=[(0, 3), (0, 4)], boundary=["neumann", "periodic"])
U = reference.rough(GRID.shape, 0.9)


def applied(operator, grid=GRID, u=U):
    return js.chemical_potential(js.AllenCahn(eps=1, operator=operator), grid, u) - u**3 + u


def bump(x, y):
    return jnp.maximum(1 - x**2 / 4 - y**2 / 3, 0) / (x**2 + y**2)  # Infinite at 0.


def by_summing(kernel, u):
    """Over the field and its mirror image in x."""
    doubled, (hx, hy) = np.concatenate([u, u[::-1]]), GRID.spacing
    offsets = set(itertools.product(range(-5, 6), range(-2, 3))) - {(0, 0)}
    terms = (
        kernel(i * hx, j * hy) * (doubled - np.roll(doubled, (i, j), (0, 1))) for i, j in offsets
    )
    return sum(terms)[:6] * hx * hy


def test_a_kernel_is_the_sum_over_its_offsets_whole_or_split():
    split = dataclasses.replace(GRID, sharding=sharding((2,), P("a", None)))
    for grid in (GRID, split):
        assert_allclose(applied(js.Kernel(bump), grid), by_summing(bump, U), atol=1e-13)


def test_a_narrowing_kernel_converges_to_the_laplacian():
    grid = js.Grid(512)
    u = np.sin(2 * np.asarray(grid.coords()[0]))

    def error(width):
        kernel = js.Kernel(lambda x: 2 * jax.scipy.stats.norm.pdf(x, scale=width) / width**2)
        return abs(applied(kernel, grid, u) - 4 * u).max()

    assert_allclose(reference.orders([error(0.1), error(0.05)]), 2, atol=0.02)


def test_a_symbol_that_is_infinite_at_zero_has_finite_derivatives():
    def ours(p):
        return (applied(js.Symbol(lambda k2: (k2 / p[0]) ** p[1] + p[2] / k2)) * U).sum()

    def exact(p):
        def symbol(k2):
            return (k2 / p[0]) ** p[1] + p[2] / np.where(k2 > 0, k2, np.inf)

        return (reference.of_laplacian(GRID, symbol, U) * U).sum()

    point = np.array([1.3, 0.6, 2.0])
    assert_allclose(ours(point), exact(point), rtol=1e-12)
    assert_close(jax.grad(ours)(point), differences(exact, point))
    assert np.isfinite(jax.hessian(ours)(point)).all()


@hypothesis.given(st.floats(0.05, 1), st.floats(-2, 1), st.floats(0.1, 3), st.integers(0, 99))
@hypothesis.settings(max_examples=12)
def test_the_bound_holds_and_the_modified_energy_falls(s, log_dt, eps, seed):
    u0, s = np.sign(reference.rough(GRID.shape, seed=seed)), np.float64(s) * (1 - 1e-9)
    for operator in js.Symbol(lambda k2: k2**s), js.Kernel(lambda x, y: bump(x, y / s)):
        equation = js.AllenCahn(eps=eps, operator=operator)
        assert_bounded_and_dissipative(equation, GRID, u0, 10**log_dt, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "mobility"), [(js.ETDRK4(), 0.1), (js.Implicit(), jnp.cos)])
def test_cahn_hilliard_with_a_kernel(method, mobility):
    matrix = np.stack([by_summing(bump, x).ravel() for x in np.eye(U.size).reshape(-1, *U.shape)])

    def rate(t, u):
        mu = 0.25 * (u.ravel() @ matrix).reshape(u.shape) + u**3 - u
        return reference.inflow(GRID, np.cos(u) if callable(mobility) else mobility, mu)

    equation = js.CahnHilliard(eps=0.5, mobility=mobility, operator=js.Kernel(bump))
    run = js.solve(equation, GRID, U, [0, 0.2], dt=0.002, method=method)
    assert_allclose(run.final, reference.trajectory(rate, U, run.ts)[-1], atol=1e-8)


def test_the_laplacian_as_a_symbol_changes_nothing_at_dirichlet_walls():
    grid = dataclasses.replace(GRID, boundary=js.Dirichlet(0.5, -0.3))
    equations = [js.AllenCahn(eps=0.7, operator=x) for x in (js.Symbol(lambda k2: k2), None)]
    assert_allclose(*(js.step(x, grid, U, 0.1) for x in equations), atol=1e-14)
    assert_allclose(*(js.energy(x, grid, U) for x in equations), rtol=1e-13)


@pytest.mark.parametrize(
    ("message", "operator", "options"),
    [
        ("not negative", js.Kernel(lambda x, y: jnp.cos(x)), {}),
        ("even", js.Kernel(lambda x, y: jnp.exp(y)), {}),
        ("even.*walls", js.Kernel(lambda x, y: (x + y) ** 2), {}),
        (r"Kernel\(x, y\)", js.Kernel(lambda r: r), {}),
        (
            "Kernel.*Dirichlet",
            js.Kernel(bump),
            {"grid": js.Grid((6, 5), boundary=js.Dirichlet(0, 0))},
        ),
        (
            "0 at k2 = 0",
            js.Symbol(lambda k2: k2 + 1),
            {"grid": js.Grid((6, 5), boundary=js.Dirichlet(1, 1))},
        ),
        ("finite for every k2 > 0", js.Symbol(lambda k2: jnp.log(2 - k2)), {}),
        ("stencil.*operator", js.Kernel(bump), {"method": js.Strang(diffusion="stencil")}),
    ],
)
def test_an_operator_that_cannot_be_used_is_refused_by_name(message, operator, options):
    with pytest.raises(ValueError, match=message):
        js.step(
            js.AllenCahn(eps=1, operator=operator), **{"grid": GRID, "u": U, "dt": 0.1} | options
        )
