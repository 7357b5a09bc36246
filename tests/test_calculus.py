"""js.calculus."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang import calculus
from tests import reference
from tests.helpers import EXPLICIT, sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")

WALLS = ["neumann", js.Dirichlet(0.5, -1), "periodic"]
BOX = js.Grid((4, 5, 6), bounds=[(0, 1), (1, 3), (0, 2)], boundary=WALLS)
U = reference.rough(BOX.shape)
POISSON = js.Symbol(lambda k2: 1 / k2)


def test_differences_use_the_ghost_cells_of_each_wall_for_each_field_of_a_stack():
    stack = np.stack([U, U**2])
    expected = [[reference.slope(BOX, u, axis) for u in stack] for axis in range(3)]
    assert_allclose(calculus.gradient(BOX, stack), expected, atol=1e-14)
    expected = [reference.laplacian(BOX, u) for u in stack]
    assert_allclose(calculus.laplacian(BOX, stack), expected, atol=1e-13)


def test_spectral_derivatives_are_exact_on_modes_whole_or_split():
    grid = dataclasses.replace(BOX, laplacian="spectral")
    x, y, z = np.pi * np.array(grid.coords())
    a, b, c = np.cos(2 * x), np.sin(y), np.sin(z)
    u = a * b * c
    slopes = np.pi * np.array([-2 * np.sin(2 * x) * b * c, a * np.cos(y) * c, a * b * np.cos(z)])
    line = reference.wall_line(grid, 1)
    for each in (
        grid,
        dataclasses.replace(grid, sharding=sharding((2,), P("a", None, None), EXPLICIT)),
    ):
        found = np.array(calculus.gradient(each, u + line))
        assert_allclose(found, slopes - np.reshape([0, 0.75, 0], (3, 1, 1, 1)), atol=1e-13)
        assert_allclose(calculus.divergence(each, slopes), -6 * np.pi**2 * u, atol=1e-12)


@pytest.mark.parametrize("laplacian", ["finite_difference", "spectral"])
def test_a_divergence_sums_to_zero_and_is_the_transpose_of_the_gradient(laplacian):
    grid = js.Grid((5, 6), boundary=["neumann", "periodic"], laplacian=laplacian)
    u, *flux = reference.rough((3, 5, 6))
    found = calculus.divergence(grid, flux)
    assert abs(found.sum()) < 1e-14
    assert_allclose((u * found).sum(), -np.vdot(calculus.gradient(grid, u), flux))


def test_an_operator_follows_the_values_on_the_walls():
    assert_allclose(reference.laplacian(BOX, calculus.apply(BOX, POISSON, U)), -U, atol=1e-13)
    plain = calculus.apply(BOX, js.Symbol(lambda k2: k2 + 2), U)
    assert_allclose(plain, 2 * U - reference.laplacian(BOX, U), atol=1e-13)


def test_poissons_equation_without_held_walls_leaves_out_the_mean_and_has_derivatives():
    grid, u = js.Grid(6, boundary="neumann"), reference.rough(6)
    phi = calculus.apply(grid, POISSON, u)
    assert_allclose(reference.laplacian(grid, phi), u.mean() - u, atol=1e-14)
    slope = jax.jacfwd(lambda a: calculus.apply(grid, js.Symbol(lambda k2: a / k2), u))(3.0)
    assert_allclose(slope, phi, atol=1e-14)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="components must be 3 fields"):
        calculus.divergence(BOX, [U, U])
    with pytest.raises(ValueError, match=r"components\[1\] has shape \(5, 6\)"):
        calculus.divergence(BOX, [U, U[0], U])
    with pytest.raises(TypeError, match=r"operator must be like js\.Symbol"):
        calculus.apply(BOX, lambda k2: k2, U)


@pytest.mark.parametrize(
    "symbol", [lambda k2: jnp.where(k2 > 0, 1 / k2, 0), lambda k2: 1 / (k2 + 1e-12)]
)
def test_poissons_equation_keeps_its_walls_if_its_symbol_is_guarded(symbol):
    grid = js.Grid(64, bounds=(0, 2), boundary=js.Dirichlet(-1, 3))
    (x,) = grid.coords()
    phi = js.calculus.apply(grid, js.Symbol(symbol), 2 * jnp.ones(64))
    assert_allclose(phi, -1 + 2 * x + x * (2 - x), rtol=0, atol=grid.spacing[0] ** 2)


@pytest.mark.parametrize(("laplacian", "error"), [("finite_difference", 0.02), ("spectral", 1e-10)])
def test_divergence_takes_a_flux_with_a_slope_at_dirichlet_walls(laplacian, error):
    walls = ["periodic", js.Dirichlet(0, 1)]
    grid = js.Grid((2, 48), bounds=(0, 2), boundary=walls, laplacian=laplacian)
    y = grid.coords()[1]
    found = js.calculus.divergence(grid, [0 * y, y**2 + y + jnp.cos(np.pi * y)])
    assert_allclose(found, 2 * y + 1 - np.pi * jnp.sin(np.pi * y), rtol=0, atol=error)


@pytest.mark.parametrize("laplacian", ["finite_difference", "spectral"])
def test_the_divergence_of_a_gradient_grows_nothing_between_dirichlet_walls(laplacian):
    grid = js.Grid(24, bounds=(0, 24), boundary=js.Dirichlet(0, 0), laplacian=laplacian)
    matrix = js.calculus.divergence(grid, js.calculus.gradient(grid, np.eye(24)))
    assert np.linalg.eigvals(matrix).real.max() < 1e-12
