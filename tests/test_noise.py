"""Equations with `noise`."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import EXPLICIT, assert_close, differences, sharding

GRID = js.Grid((8, 4), bounds=[(0, 4), (0, 3)], boundary=["neumann", "periodic"])
U0, KEY = reference.rough(GRID.shape, 0.9), jax.random.key(0)
NOISY = js.AllenCahn(eps=0.8, noise=0.3)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("kind", "method", "dt"),
    [
        (js.AllenCahn, js.Strang(), 0.5),
        (js.CahnHilliard, js.Implicit(), 0.5),
        (js.CahnHilliard, js.ETDRK4(), 0.05),
        (js.CahnHilliard, js.RKC(), 0.05),
    ],
)
@pytest.mark.usefixtures("quick_compilation")
def test_each_mode_has_its_equilibrium_variance(kind, method, dt):
    grid, count = js.Grid(8, bounds=(0, 4), boundary="neumann"), 4000
    well = js.CustomPotential(lambda u: 1.5 * u**2 / 2, bounds=(-2, 2))
    equation = kind(eps=0.7, potential=well, mobility=2, noise=0.3)
    ts = 2.0 * np.arange(count)  # So far apart that they are independent.
    us = js.solve(equation, grid, np.zeros(8), ts, dt=dt, method=method, key=KEY).check().us
    k2, modes = np.linalg.eigh(-reference.axis_matrix(grid, 0))
    exact = 0.3**2 / (2 * 2) / (0.7**2 * k2 + 1.5) / grid.spacing[0]
    exact[0] *= kind is js.AllenCahn
    assert_allclose(np.mean((us @ modes) ** 2, 0), exact, rtol=4 * (2 / count) ** 0.5, atol=1e-26)


@pytest.mark.usefixtures("quick_compilation")
def test_a_path_depends_on_the_key_and_the_step_alone():
    def run(ts, u0=U0, key=KEY):
        return js.solve(NOISY, GRID, u0, ts, dt=0.1, key=key).us

    whole = run([-0.25, -0.05, 0.28])
    assert_allclose(run([-0.25, 0.123, 0.28])[-1], whole[-1], atol=1e-14)
    assert_allclose(run([-0.05, 0, 0.28], whole[1])[-1], whole[-1], atol=1e-14)
    u = js.step(NOISY, GRID, U0, 0.1, t=-0.25, key=jax.random.PRNGKey(0))
    assert_allclose(js.step(NOISY, GRID, u, 0.1, t=-0.15, key=KEY), whole[1], atol=1e-14)
    assert abs(run([-0.25, -0.05, 0.28], key=jax.random.key(1)) - whole).max() > 0.1
    assert abs(run([0.75, 0.95, 1.28]) - whole).max() > 0.1


@pytest.mark.validation
@pytest.mark.usefixtures("quick_compilation")
def test_a_path_has_gradients_and_is_the_same_when_split_or_swept():
    def run(p, seed=0, grid=GRID):
        equation = js.AllenCahn(eps=p[0], noise=p[1], conserve="interface")
        return js.solve(equation, grid, U0, [0, 0.3], dt=0.1, key=jax.random.key(seed)).final

    point = np.array([0.8, 0.1])
    assert_close(jax.grad(lambda p: run(p)[0, 0])(point), differences(run, point)[0, 0])
    split = dataclasses.replace(GRID, sharding=sharding((4,), P("a", None), EXPLICIT))
    assert_allclose(run(point, grid=split), run(point), atol=1e-14)
    swept = js.sweep(lambda seed: {"u": run(point, seed)}, {"seed": [0, 1]})["u"]
    assert_allclose(swept, [run(point, seed) for seed in (0, 1)], atol=1e-14)
    assert_allclose(swept.mean(["u_dim_0", "u_dim_1"]), U0.mean(), atol=1e-15)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_noise_keeps_the_domain_and_the_mean_of_a_logarithmic_mixture():
    equation = js.CahnHilliard(eps=0.8, potential=js.Logarithmic(theta=0.3), noise=0.5)
    with pytest.warns(js.JaxstrangWarning, match="too long for this conserved noise"):
        us = js.solve(equation, GRID, np.sign(U0), [0, 0.01, 0.2], dt=0.01, key=KEY).check().us
    assert abs(us).max() <= 1
    assert_allclose(us.mean((1, 2)), np.sign(U0).mean(), rtol=0, atol=1e-15)


def test_an_equation_without_noise_has_no_leaf_for_it():
    assert jax.tree.leaves(js.AllenCahn(eps=0.5, noise=0)) == [0.5, 1.0]
    assert jax.tree.map(lambda x: x + 1, js.AllenCahn(eps=0.5)).noise == 0


def test_noise_that_cannot_run_is_refused_by_name():
    for message, options in {
        "noise needs a key": {"dt": 0.1},
        "noise takes fixed steps": {"tol": 1e-3, "key": KEY},
        "key must be one JAX key": {"dt": 0.1, "key": 3},
    }.items():
        with pytest.raises(ValueError, match=message):
            js.solve(NOISY, GRID, U0, [0, 1], **options)
    with pytest.raises(ValueError, match="noise needs a constant mobility"):
        js.CahnHilliard(eps=1, mobility=lambda u: 1 - u**2, noise=0.1)
    with pytest.raises(ValueError, match="noise must be finite and zero or positive"):
        js.AllenCahn(eps=1, noise=-1)
