"""Crystals and nuclei against theory and other codes, through the scripts in examples/."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from examples import dendrite, nuclei, wulff

pytestmark = pytest.mark.validation


@pytest.fixture(autouse=True)
def _as_scripts_run():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("turn", [0.0, np.pi / 4])
def test_a_crystal_at_rest_has_the_shape_of_wulff(turn):
    assert_allclose(wulff.measured_delta(turn), 0.05, rtol=0.1)


def test_a_dendrite_keeps_its_enthalpy_and_has_the_tip_of_another_solver():
    grid = dendrite.quarter(96, 0.4)
    run = dendrite.grow(grid, 10.0, 0.3, [0, 150]).check()
    assert_allclose(run.final["H"].mean(), run.us["H"][0].mean(), rtol=1e-12)
    tips = js.measure.front_position(grid, run.final["phi"], (0, 0), [(1, 0), (0, 1)])
    # Euler's steps with the stencils that benchmarks/crystals.py derives by hand give this.
    assert_allclose(tips, 45.33, rtol=1e-3)


@pytest.mark.parametrize(("ndim", "rtol"), [(1, 1e-6), (2, 1e-6), (3, 1e-3)])
def test_the_cubic_nucleus_has_its_barrier_and_its_powers(ndim, rtol):
    barrier, slopes = jax.value_and_grad(nuclei.cubic_barrier, (1, 2, 3))(ndim, 1.0, 1.0, 1.0)
    assert_allclose(barrier, nuclei.CUBIC_BARRIERS[ndim], rtol=rtol)
    assert_allclose(np.divide(slopes, barrier), [ndim / 2, 2 - ndim / 2, -1], rtol=rtol)


def test_runs_from_each_side_of_a_critical_nucleus_shrink_and_grow():
    radius, inside, outside = nuclei.around_pfhub_8a()
    assert_allclose(radius, 5, rtol=0.01)
    assert inside < 0.01 < 2 < outside


@pytest.mark.parametrize("degrees", [60, 120])
def test_a_wall_lowers_the_barrier_by_the_classical_factor(degrees):
    assert_allclose(*nuclei.wall_factor(degrees), rtol=0.05)


def test_a_conserved_path_keeps_its_mass_and_has_a_uniform_potential_at_its_saddle():
    path = nuclei.out_of_a_mixture()
    assert_allclose(path.us.mean((1, 2)), -0.75, atol=1e-14)
    assert np.ptp(js.chemical_potential(path.equation, path.grid, path.saddle)) < 1e-6
    slopes = np.sign(np.diff(path.energies))
    assert (np.diff(slopes) != 0).sum() == 1
