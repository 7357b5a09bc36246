"""NIST's benchmarks and the laws of curvature, through the scripts in examples/."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from examples import (
    church,
    curvature,
    electrolyte,
    fit_cahn_hilliard,
    grain_growth,
    gray_scott,
    nonlocal_models,
    pfhub_1,
    pfhub_2,
    pfhub_7,
    pfhub_8,
    ripening,
    vortices,
    wall_orders,
)
from tests import reference

pytestmark = pytest.mark.validation


def test_pfhub_1b_has_the_converged_energies():
    found = pfhub_1.run(128, list(pfhub_1.CONVERGED)).observed
    assert_allclose(found, list(pfhub_1.CONVERGED.values()), rtol=1e-3)


def test_pfhub_2b_has_the_converged_energies():
    grid = js.Grid((128, 128), bounds=(0, 200), boundary="neumann", laplacian="spectral")
    run = js.solve(
        pfhub_2.ALLOY, grid, pfhub_2.start(*grid.coords()), list(pfhub_2.CONVERGED), tol=3e-3
    )
    assert_allclose(
        js.energy(pfhub_2.ALLOY, grid, run.us), list(pfhub_2.CONVERGED.values()), rtol=5e-3
    )


def test_a_grain_between_junctions_of_120_degrees_follows_von_neumanns_law():
    grid = js.Grid((96, 96), bounds=(-72, 72), boundary="neumann", laplacian="spectral")
    x, y = np.array(grid.coords())
    for sides in (4, 8):  # Its neighbours meet the walls squarely, or in the corners.
        sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * sides) % 2
        leader = np.where(np.hypot(x, y) < 36, 2, sector)
        u0 = {"eta": 1.0 * (leader == np.arange(3)[:, None, None])}
        eta = js.solve(grain_growth.polycrystal(3), grid, u0, [0, 100, 200], dt=0.25).us["eta"]
        areas = grid.integrate(eta[:, 2] ** 2 / (eta**2).sum(1))
        assert_allclose((areas[2] - areas[1]) / 100, 2 * np.pi / 3 * (sides - 6), rtol=0.05)


def test_the_mean_area_of_grains_grows_in_proportion_to_time():
    ts = np.linspace(0, 160, 9)
    areas = [grain_growth.mean_area(eta) for eta in grain_growth.grow(192, ts).us["eta"][2:]]
    assert np.corrcoef(ts[2:], areas)[0, 1] > 0.99
    assert areas[-1] > 2 * areas[0]


def test_vortices_annihilate_and_the_magnitude_stays_within_one():
    us = vortices.quench(48, [0, 10, 50, 2000], dt=2.0).us["u"]
    counts = [abs(vortices.windings(u)).sum() for u in us]
    assert counts[1] > counts[2] >= counts[3] == 0
    assert 0.999 < np.hypot(us[:, 0], us[:, 1]).max() <= 1 + 1e-14


@pytest.mark.parametrize("method", [js.ETDRK4(), js.Implicit()], ids=repr)
def test_charge_relaxes_at_debyes_rate_and_both_masses_are_kept(method):
    faint, strong = (electrolyte.relax(x, tol=1e-7 * x, method=method) for x in (1e-4, 0.9))
    rate = electrolyte.D * (electrolyte.K2 + electrolyte.DEBYE_LENGTH**-2)
    charge = (faint.us["p"] - faint.us["n"]).max((1, 2))
    assert_allclose(charge, 2e-4 * np.exp(-rate * faint.ts), rtol=1e-4)
    assert_allclose([x.mean((1, 2)) for x in strong.us.values()], 1, rtol=0, atol=1e-13)


def test_gray_scott_agrees_with_exponax():
    u0 = gray_scott.start(*gray_scott.GRID.coords())
    b = js.solve(gray_scott.EQUATION, gray_scott.GRID, u0, [0, 500], tol=1e-6).final["b"]
    assert_allclose(b[48:80:6, 66], gray_scott.BY_EXPONAX, atol=2e-5)


def test_churchs_thin_interface_has_the_converged_energies():
    expected = list(church.CONVERGED_ENERGIES.values())[:3]
    assert_allclose(church.energies(256, ts=(0, 0.01, 0.1)), expected, rtol=1e-3)


def test_the_lifetime_of_churchs_circle_and_its_derivative():
    value, slope = jax.jit(jax.jvp, static_argnums=0)(church.lifetime, (0.2,), (1.0,))
    assert_allclose(value, church.LIFETIMES[0.2, 128], rtol=2e-5)
    assert_allclose(slope, (church.lifetime(0.20001) - church.lifetime(0.19999)) / 2e-5, rtol=1e-5)


def test_two_circles_ripen_by_the_sharp_interface_law():
    found, law = ripening.radii("interface")
    assert found[-1, 0] < 0.75 * found[0, 0]
    assert_allclose(found, law, rtol=0.01)


def test_ohta_kawasaki_stripes_have_the_wavelength_of_linear_theory():
    grid, u = nonlocal_models.stripes()
    assert_allclose(js.measure.domain_size(grid, u), nonlocal_models.WAVELENGTH, rtol=0.02)


def test_a_fit_recovers_a_fractional_order():
    result = nonlocal_models.fitted_order()
    assert abs(result.params["s"] - 0.7) < 3 * result.stderr["s"] < 0.02


def test_a_fit_recovers_eps_and_the_mobility_of_cahn_hilliard():
    result = fit_cahn_hilliard.recovered()
    assert result.converged
    for name, truth in fit_cahn_hilliard.TRUTH.items():
        assert abs(result.params[name] - truth) < 3 * result.stderr[name] < 0.02 * truth


def test_pfhub_7a_beats_the_best_upload():
    assert pfhub_7.norm(*pfhub_7.run((384, 96), 0.002, "spectral")) < 1.82e-6


def test_pfhub_7a_is_second_order_in_space_and_time():
    def run(n, dt):
        return pfhub_7.run((2 * n, n), dt, "finite_difference", end=1)

    assert_allclose(
        reference.orders([pfhub_7.norm(*run(n, 0.002)) for n in (64, 128)]), 2, atol=0.1
    )
    changes = np.diff([run(64, dt)[1] for dt in (0.02, 0.01, 0.005)], axis=0)
    assert_allclose(reference.orders(np.linalg.norm(changes, axis=(1, 2))), 2, atol=0.1)


@pytest.mark.parametrize(("ratio", "end", "fipy"), pfhub_8.CASES)
def test_pfhub_8a_agrees_with_fipy(ratio, end, fipy):
    assert_allclose(pfhub_8.mean_at_end(ratio, end), fipy, rtol=5e-3)


def test_pfhub_8d_agrees_with_a_sparse_solver():
    assert_allclose(pfhub_8.mean_on_a_patch(1.02), pfhub_8.ON_A_PATCH[1.02][1], rtol=1e-3)


def test_a_circle_and_a_sphere_shrink_by_their_curvature():
    assert_allclose(curvature.shrinking_rate(2, 64, 0.025), 2, rtol=0.01)
    assert_allclose(curvature.shrinking_rate(3, 40, 0.035), 4, rtol=0.02)


def test_coarsening_follows_the_square_root_of_time():
    assert_allclose(curvature.coarsening_exponent(), 0.5, atol=0.05)


@pytest.mark.parametrize("case", ["Neumann", "Dirichlet(0, 0)"])
def test_extrapolation_keeps_its_order_where_it_gives_no_warning(case):
    assert_allclose(wall_orders.order(case, js.Extrapolated(order=4)), 4, atol=0.2)
