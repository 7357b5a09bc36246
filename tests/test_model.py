import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._base.quirks import run_time_nan
from tests import reference


def test_nodes_start_at_the_lower_bound_and_come_in_ij_order():
    x, y = js.Grid((4, 3), bounds=[(-1, 1), (0, 6)]).coords()
    assert_allclose(x, np.repeat([[-1], [-0.5], [0], [0.5]], 3, axis=1))
    assert_allclose(y, np.repeat([[0, 2, 4]], 4, axis=0))


def test_integral_keeps_leading_axes():
    grid = js.Grid((16, 9))
    x, y = grid.coords()
    both = jnp.stack([jnp.sin(x) ** 2, jnp.cos(y) + 1])
    assert_allclose(grid.integrate(both), [2 * np.pi**2, 4 * np.pi**2])


@pytest.mark.parametrize("theta", [0.02, 0.25, 0.9, 0.9999])
def test_logarithmic_bounds_are_the_roots_of_the_force(theta):
    low, high = js.Logarithmic(theta=2 * theta, theta_c=2).bounds
    assert_allclose([-low, high], reference.phase(theta), rtol=1e-9)


def test_logarithmic_density_is_defined_up_to_one_and_no_further():
    u = np.array([-1, -0.3, 0, 0.9, 1])
    potential = js.Logarithmic(theta=0.3, theta_c=1.5)
    assert_allclose(potential.density(u), reference.logarithmic_density(u, 0.3, 1.5), atol=1e-14)
    assert np.isnan(potential.density(1.001))


# From 4096 cells on XLA sums by another route, on which jaxlib 0.10.2 mixes up logarithms.
@pytest.mark.parametrize("shape", [(9,), (70, 64), (4, 5, 6)])
@pytest.mark.parametrize("laplacian", ["finite_difference", "spectral"])
def test_energy_matches_a_dense_laplacian(shape, laplacian):
    grid, u = js.Grid(shape, laplacian=laplacian), reference.rough(shape)
    cell = np.prod(grid.spacing)

    def energy(theta):
        return js.energy(js.AllenCahn(eps=0.3, potential=js.Logarithmic(theta=theta)), grid, u)

    density = -(0.3**2) / 2 * u * reference.laplacian(grid, u)
    value, slope = jax.jit(jax.value_and_grad(energy))(0.4)
    assert_allclose(value, cell * np.sum(density + reference.logarithmic_density(u, 0.4)))
    assert_allclose(slope, cell * np.sum(reference.logarithmic_density(u, 1, 0)))


def test_a_large_integral_keeps_logarithms_apart():
    grid, u = js.Grid((64, 64), bounds=(0, 1)), reference.rough((64, 64), 0.9)
    value = jax.jit(lambda u: grid.integrate(jnp.log1p(u) + jnp.log1p(-u)))(u)
    assert_allclose(value, np.log(1 - u**2).mean())


def test_the_compiler_cannot_fold_a_failure_into_a_number():
    marked = jax.jit(lambda u: jnp.exp(jnp.where(u > 0, run_time_nan(u), 0)))
    assert_allclose(marked(np.float32([1, -1])), [np.nan, 1], equal_nan=True)


def test_jit_tells_potentials_and_grids_apart():
    energy, u = jax.jit(js.energy), np.zeros(4)
    assert_allclose(energy(js.AllenCahn(eps=1), js.Grid(4, bounds=(0, 4)), u), 1)
    assert_allclose(energy(js.AllenCahn(eps=1), js.Grid(4, bounds=(0, 8)), u), 2)
    logarithmic = js.AllenCahn(eps=1, potential=js.Logarithmic(theta=0.5))
    assert_allclose(energy(logarithmic, js.Grid(4, bounds=(0, 8)), u), 0)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 3e-5), (np.float64, 1e-13)])
def test_the_logarithmic_density_keeps_its_digits_near_zero(dtype, rtol):
    u = np.array([1e-9, -2e-4, 0.03, 0.099, 0.11], dtype)
    wide = u.astype(float)
    expected = 0.25 * (2 * wide * np.arctanh(wide) + np.log1p(-(wide**2))) - wide**2 / 2
    assert_allclose(js.Logarithmic(theta=0.5).density(u), expected, rtol=rtol)
