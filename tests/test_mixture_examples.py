"""Mixtures against theory and other codes, through the scripts in examples/."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import (
    five_components,
    kim_kim_suzuki,
    matrix_fields,
    pfhub_6,
    stokes_droplet,
    ternary,
)

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("chi", [3.5, 8.0])
def test_a_ternary_blend_has_its_growth_rate_and_its_coexisting_fractions(chi):
    assert_allclose(*ternary.growth_rate(chi), rtol=1e-3)
    assert_allclose(*ternary.minority(chi), rtol=1e-3)


def test_five_components_end_in_phases_with_equal_potentials_and_pressures():
    phi, lengths, chi = five_components.phases(), five_components.LENGTHS, five_components.CHI
    pressures = (phi / lengths).sum(1) + (phi @ chi * phi).sum(1) / 2
    potentials = np.log(phi) / lengths + phi @ chi - pressures[:, None]
    assert np.ptp(potentials, 0).max() < 1e-4
    assert (phi[[0, 1, 2], [0, 1, 4]] > 0.6).all()


def test_kim_kim_suzuki_meets_the_common_tangent_and_the_lever_rule():
    assert_allclose(kim_kim_suzuki.at_rest(), kim_kim_suzuki.by_common_tangent(), rtol=1e-5)


def test_pfhub_6a_is_near_the_uploads_on_a_coarse_grid():
    found = pfhub_6.run(100, list(pfhub_6.BY_PRISMS), laplacian="finite_difference")[1]
    assert_allclose(found, list(pfhub_6.BY_PRISMS.values()), rtol=1.5e-3)


def test_a_sheared_droplet_deforms_by_its_capillary_number():
    assert_allclose(stokes_droplet.sheared(0.1, "finite_difference")[0], 0.1, rtol=0.1)


@pytest.mark.parametrize("shape", [(3, 1), (2, 2)])
def test_vectors_and_matrices_keep_their_bound_and_dissipate_at_a_step_of_ten(shape):
    norms, energies = matrix_fields.run(shape, steps=4)
    assert norms.max() <= shape[1] + 1e-11
    assert (np.diff(energies) < 0).all()
