import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative

pytestmark = pytest.mark.filterwarnings("ignore:With eps")  # The references share the grid.

GRID = js.Grid((24, 20))
X, Y = map(np.asarray, GRID.coords())
SMOOTH = 0.6 * np.sin(X) * np.cos(2 * Y) + 0.1


@pytest.mark.parametrize(
    ("shape", "dtype", "diffusion"),
    [
        ((37,), np.float64, "stencil"),
        ((70,), np.float32, "stencil"),
        ((3, 2), np.float64, "stencil"),
        ((130, 140), np.float64, "auto"),
        ((1, 21), np.float32, "stencil"),
        ((20, 5, 17), np.float64, "stencil"),
        ((6, 7, 5), np.float32, "fft"),
    ],
)
def test_every_way_to_diffuse_gives_the_three_factor_formula(shape, dtype, diffusion):
    grid = js.Grid(shape, bounds=[(0, n * (1 + axis / 3)) for axis, n in enumerate(shape)])
    u0, method = reference.rough(shape, dtype=dtype), js.Strang(diffusion=diffusion)
    # Both sides of each change of width, and of the change to the transform.
    for ratio in [0, 0.016, 0.017, 0.08, 0.109, 0.11, 0.3, 0.69, 0.87, 0.88, 3.8, 3.9, 5.8, 17, 30]:
        eps = np.sqrt(ratio / 0.2)
        equation = js.AllenCahn(eps=eps, mobility=2)
        final = js.solve(equation, grid, u0, [0, 0.3], dt=0.1, method=method).final
        assert final.dtype == dtype
        expected = reference.strang(grid, u0.astype(float), eps, 0.2, 3)
        assert_allclose(final, expected, rtol=0, atol=40 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(16,), (9, 12), (6, 5, 7)])
def test_spectral_step_matches_a_dense_exponential(shape):
    grid, u = js.Grid(shape, laplacian="spectral"), reference.rough(shape)
    expected = reference.strang(grid, u, 0.9, 0.1, 1)
    assert_allclose(js.step(js.AllenCahn(eps=0.9), grid, u, 0.1), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("potential", "force"),
    [
        (js.DoubleWell(), lambda u: u - u**3),
        (js.Logarithmic(theta=0.4, theta_c=1.2), lambda u: 1.2 * u - 0.4 * np.arctanh(u)),
    ],
)
def test_second_order(potential, force):
    exact = reference.method_of_lines(GRID, SMOOTH, 0.3, 1, force)
    equation = js.AllenCahn(eps=0.3, potential=potential)
    finals = [js.solve(equation, GRID, SMOOTH, [0, 1], dt=1 / n).final for n in (100, 200, 400)]
    assert_allclose(reference.orders([abs(u - exact).max() for u in finals]), 2, atol=0.05)


@pytest.mark.parametrize("dt", [1e-3, 0.1, 1, 10, 100])
@pytest.mark.parametrize("amplitude", [1, 3])
def test_double_well_is_stable_at_any_step(dt, amplitude):
    u0 = reference.rough(GRID.shape, amplitude)
    assert_bounded_and_dissipative(js.AllenCahn(eps=0.2), GRID, u0, dt, amplitude)


@pytest.mark.parametrize("theta", [0.02, 0.25, 0.8, 0.99])
@pytest.mark.parametrize("share_of_bound", [0.01, 1])
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_prrk_is_stable_up_to_the_theorems_bound(theta, share_of_bound):
    equation = js.AllenCahn(eps=0.3, potential=js.Logarithmic(theta=theta))
    dt, phase = share_of_bound / (3 * reference.A * (1 - theta)), reference.phase(theta)
    u0 = np.clip(reference.rough(GRID.shape, 2 * phase), -phase, phase)
    assert_bounded_and_dissipative(equation, GRID, u0, dt, phase)


@pytest.mark.parametrize("potential", [js.DoubleWell(), js.Logarithmic(theta=0.25)])
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_modified_energy_is_within_order_tau_of_the_energy(potential):
    equation = js.AllenCahn(eps=0.3, potential=potential)
    energy = js.energy(equation, GRID, SMOOTH)
    gaps = [
        abs(js.modified_energy(equation, GRID, SMOOTH, dt) - energy) for dt in (4e-3, 2e-3, 1e-3)
    ]
    assert_allclose(reference.orders(gaps), 1, atol=0.03)


def test_modified_energy_is_the_papers_formula():
    eps, tau = 0.3, 0.5
    z = reference.heat(GRID, SMOOTH, eps**2 * tau / 2)
    grown = np.expm1(2 * tau)
    density = (
        0.25 + z**2 / (2 * tau) - np.exp(tau) / (tau * grown) * (np.sqrt(1 + grown * z**2) - 1)
    )
    quadratic = (SMOOTH - reference.heat(GRID, SMOOTH, eps**2 * tau)) * SMOOTH / (2 * tau)
    value = js.modified_energy(js.AllenCahn(eps=eps, mobility=2), GRID, SMOOTH, tau / 2)
    assert_allclose(value, np.prod(GRID.spacing) * np.sum(quadratic + density), rtol=1e-12)


@pytest.mark.parametrize("z", [-1, 0.6])
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_logarithmic_modified_potential_is_the_integral_of_the_map(z):
    expected, _ = scipy.integrate.quad(lambda s: (s - reference.prrk(s, 0.1, 0.25)) / 0.1, 0, z)
    equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=0.25))
    assert_allclose(
        js.modified_energy(equation, js.Grid(1, bounds=(0, 1)), [z], 0.1), expected, 1e-10
    )


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_spectral_overshoot_is_clipped_to_the_logarithms_domain():
    grid = js.Grid(32, laplacian="spectral")
    equation = js.AllenCahn(eps=0.3, potential=js.Logarithmic(theta=0.05))
    u0 = np.where(np.arange(32) < 16, 1 + 2e-16, -1)
    us = js.solve(equation, grid, u0, [0, 0.01, 0.015, 0.1], dt=0.01).check().us
    assert abs(us).max() == 1
    assert np.isfinite(js.energy(equation, grid, us)).all()
