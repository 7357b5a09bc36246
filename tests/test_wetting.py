"""The area of walls, and the energy that gives them a contact angle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative, assert_close, differences, only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

SLAB = js.Grid(1, bounds=(0, 2), boundary="neumann")  # It has as much wall as volume.


def area(grid):
    return grid.integrate(js.calculus.surface(grid))


def test_the_walls_of_boxes_cylinders_and_spheres_have_their_areas():
    walls = ["neumann", "periodic", js.Dirichlet(None, 1)]
    assert_allclose(area(js.Grid((4, 3, 5), bounds=[(0, 2), (0, 3), (0, 7)], boundary=walls)), 48)
    round_bodies = {"boundary": "neumann", "bounds": (1, 3)}
    assert_allclose(area(js.Grid(5, symmetry="spherical", **round_bodies)), 40 * np.pi)
    assert_allclose(area(js.Grid((5, 4), symmetry="cylindrical", **round_bodies)), 32 * np.pi)
    assert_allclose(area(js.Grid((8, 4), bounds=(0, 4), domain=np.tile([0, 1, 1, 0], (8, 1)))), 8)


@pytest.mark.parametrize(("subcells", "rtol"), [(1, 0.015), (8, 0.005)])
@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
def test_a_staircase_has_the_area_of_the_surface_that_it_stands_for(subcells, rtol, symmetry):
    shape, box = (40, 100), {"bounds": [(0, 1.3), (-1.3, 1.3)], "boundary": "neumann"}
    x, y = js.Grid(np.multiply(shape, subcells), **box).coords()
    domain = np.reshape(np.hypot(x, y) < 1, (40, subcells, 100, subcells)).mean((1, 3))
    found = area(js.Grid(shape, domain=domain, symmetry=symmetry, **box))
    assert_allclose(found, 4 * np.pi if symmetry else np.pi + 2, rtol=rtol)


def tilted(u, drive=0.1):
    return (u**2 - 1) ** 2 / 4 - drive * u


def mixing(u):
    return 0.2 * ((1 + u) * jnp.log(1 + u) + (1 - u) * jnp.log(1 - u)) - u**2 / 2


POTENTIALS = {
    "double well": (js.DoubleWell(), 1e-13),
    "wells beyond the bounds": (js.CustomPotential(tilted, bounds=(-1, 1)), 1e-10),
    "logarithmic": (js.Logarithmic(theta=0.6), 1e-6),
    "deep quench": (js.Logarithmic(theta=0.2), 1e-3),
    "wells beside poles": (js.CustomPotential(mixing, bounds=(-1, 1)), 1e-4),
}


@pytest.mark.parametrize(("potential", "atol"), POTENTIALS.values(), ids=POTENTIALS)
def test_the_wall_energy_follows_the_barrier_and_its_range_is_the_tension(potential, atol):
    density, slope = jax.jit(potential.density), jax.jit(jax.grad(potential.density))
    edge = 1.5 if np.isfinite(density(1.5)) else 1 - 1e-12
    low, high = (scipy.optimize.brentq(slope, x / 2, x, xtol=1e-15) for x in (-edge, edge))

    def root(u):
        s = np.clip((u - low) / (high - low), 0, 1)
        level = density(low) + (density(high) - density(low)) * s**2 * (3 - 2 * s)
        return np.sqrt(abs(2 * (density(u) - level))) * (s > 0) * (s < 1)

    def of_wall(function, u):
        plain = js.AllenCahn(eps=0.7, potential=potential)
        wetted = dataclasses.replace(plain, contact_angle=np.pi / 3)
        return (function(wetted, SLAB, u[:, None]) - function(plain, SLAB, u[:, None])).ravel()

    u = np.linspace(-edge, edge, 12)
    assert_allclose(of_wall(js.chemical_potential, u), -0.35 * root(u), rtol=0, atol=atol)
    tension = 0.7 * scipy.integrate.quad(root, low, high)[0]
    assert_allclose(of_wall(js.energy, np.array([low, high])), [tension / 2, -tension / 2], 1e-5)


def test_the_tension_is_differentiated_with_the_wells():
    @jax.jit
    def energy(x):
        potential = js.CustomPotential(lambda u: tilted(u, x[0]), bounds=(-1.2, 1.2))
        wetted = js.CahnHilliard(eps=x[1], potential=potential, contact_angle=x[2, None])
        return js.energy(wetted, SLAB, jnp.array([0.4]))

    x = np.array([0.1, 0.7, 1.0])
    assert_close(jax.grad(energy)(x), differences(energy, x))


@pytest.mark.slow
def test_strang_is_of_order_two_and_keeps_its_guarantees_with_any_potential():
    grid, u0 = js.Grid(6, bounds=(0, 6), boundary="neumann"), reference.rough(6, 0.9)
    equation = js.AllenCahn(eps=1.2, potential=js.Logarithmic(theta=0.4), contact_angle=0.5)
    exact = js.solve(equation, grid, u0, [0, 0.4], tol=1e-10).final
    method = js.Strang(reaction=js.ExactFlow())
    runs = (js.solve(equation, grid, u0, [0, 0.4], dt=dt, method=method) for dt in (0.04, 0.02))
    assert_allclose(reference.orders([abs(x.final - exact).max() for x in runs]), 2, atol=0.1)
    for dt in 0.1, 10.0:
        assert_bounded_and_dissipative(equation, grid, u0, dt, reference.phase(0.4), method)


def test_a_contact_angle_that_cannot_be_had_is_refused_by_name():
    one_well = js.CustomPotential(lambda u: u**2, bounds=(-1, 1))
    refusals = {
        "contact_angle must be in radians, from 0 to π, got 60": {"contact_angle": 60},
        "contact_angle must be.*got nan": {"contact_angle": [np.nan]},
        r"contact_angle must be one number or a field of shape \(1,\)": {"contact_angle": [1, 1]},
        "contact_angle cannot go with an operator": {"operator": js.Symbol(abs)},
        "contact_angle needs a potential with two wells.*Custom": {"potential": one_well},
        "two wells.*theta=1.2": {"potential": js.Logarithmic(theta=1.2)},
    }
    for message, options in refusals.items():
        with pytest.raises(ValueError, match=message):
            jax.jit(
                lambda x=options: js.energy(
                    js.AllenCahn(**{"eps": 1, "contact_angle": 1} | x), SLAB, [0]
                )
            )()

    def energy(angle):
        return js.energy(js.AllenCahn(eps=1, contact_angle=angle), SLAB, [0.0])

    assert np.isnan(jax.vmap(energy)(np.array([1.0, 4.0]))).tolist() == [False, True]


def test_a_contact_angle_with_no_wall_warns():
    def run():
        js.step(js.AllenCahn(eps=9, contact_angle=1), js.Grid(2), [0, 0], 0.1)

    assert "no effect" in only_warning(run)
