"""Closed forms and NIST's benchmarks on samples, through the scripts in examples/."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import pfhub_t_shape, porous, slowest_modes, wetting
from tests import reference

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("name", slowest_modes.BODIES)
def test_the_slowest_mode_converges_to_its_closed_form(name):
    errors = [abs(slowest_modes.error(name, n)) for n in (10, 40)]
    assert errors[1] < 0.006
    assert reference.orders(errors) / 2 > (0.95 if "disc" in name else 1.95)


@pytest.mark.parametrize(("potential", "tilt"), [("double well", 20), ("logarithmic", 0)])
def test_a_droplet_comes_to_rest_at_youngs_angle(potential, tilt):
    grid = wetting.substrate(tilt := np.radians(tilt))
    for degrees in 45, 135:
        u = wetting.at_rest(grid, wetting.POTENTIALS[potential], degrees)
        assert abs(wetting.angle(grid, u, tilt) - degrees) < 2


def test_a_large_spherical_droplet_obeys_gibbs_and_thomson():
    assert_allclose(wetting.gibbs_thomson(50), 1, rtol=0.01)


def test_pfhub_1c_has_the_energies_of_a_separate_solver():
    found = pfhub_t_shape.spinodal(1.0, [0, 20, 100, 1000])[1]
    assert_allclose(found, [31.8833, 21.267, 14.241, 8.580], rtol=1e-3)


def test_pfhub_2c_agrees_with_the_uploads():
    assert_allclose(pfhub_t_shape.ripening(1.0, [0, 1, 10])[1][1:], [351, 219], rtol=0.03)


def test_each_pore_of_a_scan_keeps_its_mass(tmp_path):
    porous.write_scan(tmp_path / "scan.tif", 20)
    run, drift = porous.separate(tmp_path / "scan.tif", [0, 50])
    assert drift < 1e-14
    assert np.ptp(run.final) > 1.8
