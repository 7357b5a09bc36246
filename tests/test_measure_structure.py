"""The structure factor and droplets."""

import itertools

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference
from tests.helpers import AUTO, EXPLICIT, assert_close, differences, sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_the_structure_factor_is_the_sum_that_defines_it():
    grid, u = js.Grid((8, 6), bounds=[(0, 4), (1, 4)]), reference.rough((8, 6))
    x, y = map(np.asarray, grid.coords())
    shells = [[] for _ in range(9)]
    for i, j in itertools.product(range(-4, 4), range(-3, 3)):
        kx, ky = 2 * np.pi * i / 4, 2 * np.pi * j / 3
        amplitude = (u * np.exp(-1j * (kx * x + ky * y))).sum() * 0.25
        shells[round(np.hypot(kx, ky) / (np.pi / 2))].append(abs(amplitude) ** 2 / 12)
    k, power = js.measure.structure_factor(grid, np.stack([u, u + 5, u * np.nan]))
    assert_allclose(k, np.pi / 2 * np.arange(1, 5))
    assert_allclose(power[:2], [list(map(np.mean, shells[1:5]))] * 2)
    assert np.isnan(power[2]).all()


def test_walls_hold_half_waves_and_white_noise_is_flat():
    line = js.Grid(32, bounds=(0, 1), boundary="neumann")
    k, power = js.measure.structure_factor(line, np.cos(3 * np.pi * line.coords()[0]))
    assert_allclose(k[power > 1e-20], [3 * np.pi])
    box = js.Grid((6, 4, 5), bounds=(0, 6e-9), boundary=["neumann", "periodic", "neumann"])
    # White noise has the mean power of a unit at one cell, times the number of cells.
    _, each = js.measure.structure_factor(box, np.eye(120, dtype=np.float32).reshape(-1, 6, 4, 5))
    assert_allclose(each.sum(0), np.prod(box.spacing), rtol=1e-5)


def test_the_structure_factor_has_derivatives():
    def peak(u):
        return js.measure.structure_factor(js.Grid(6), u)[1][1]

    assert_close(jax.grad(peak)(u := reference.rough(6)), differences(peak, u))


def flooded(inside, periodic):
    """The sizes of the regions, by a search from each cell."""
    left, sizes = set(map(tuple, np.argwhere(inside))), []
    while left:
        region = [left.pop()]
        for cell, axis, move in ((c, a, m) for c in region for a in range(3) for m in (-1, 1)):
            near = list(cell)
            near[axis] += move
            near[axis] %= inside.shape[axis] if periodic[axis] else 99
            if tuple(near) in left:
                left.remove(tuple(near))
                region.append(tuple(near))
        sizes.append(len(region))
    return sorted(sizes, reverse=True)


@pytest.mark.parametrize("periodic", [(1, 1, 1), (0, 1, 0), (0, 0, 0)])
def test_droplets_are_joined_across_periodic_edges_only(periodic):
    walls = ["periodic" if x else "neumann" for x in periodic]
    grid = js.Grid((8, 6, 5), bounds=[(0, 4), (0, 6), (0, 5)], boundary=walls)
    us = reference.rough((4, *grid.shape)) + np.array([-2, -0.5, -0.3, 2]).reshape(-1, 1, 1, 1)
    expected = [flooded(u > 0, periodic) for u in us]
    for u, sizes in zip(us, expected, strict=True):
        assert_array_equal(
            js.measure.droplet_sizes(grid, u + 3, phases=(2, 4)), np.divide(sizes, 2)
        )
    assert_array_equal(js.measure.droplet_count(grid, us), list(map(len, expected)))


def test_droplets_are_counted_within_a_sweep_and_nan_is_no_count():
    grid = js.Grid(64, bounds=(0, 64))
    u0 = js.initial.spheres(js.AllenCahn(eps=1.0), grid, [0, 20, 44], [8, 1, 6])

    def run(eps):
        def count(t, u):
            return {"count": js.measure.droplet_count(grid, u)}

        return js.solve(js.AllenCahn(eps=eps), grid, u0, [0, 9], dt=0.5, observe=count).observed

    with pytest.warns(js.JaxstrangWarning, match="1 of 2"):
        assert_array_equal(js.sweep(run, {"eps": [1.0, -1.0]})["count"], [[3, 2], [np.nan] * 2])
    assert jax.grad(lambda eps: run(eps)["count"][-1])(1.0) == 0
    with pytest.raises(ValueError, match="NaN"):
        js.measure.droplet_sizes(grid, u0 * np.nan)
    with pytest.raises(ValueError, match="one field"):
        js.measure.droplet_sizes(grid, u0[None])
    with pytest.raises(TypeError, match="droplet_count can"):
        jax.jit(lambda u: js.measure.droplet_sizes(grid, u))(u0)


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
@pytest.mark.parametrize("name", ["structure_factor", "droplet_count"])
def test_a_sharded_field_measures_the_same(kind, name):
    measure, u = getattr(js.measure, name), reference.rough((8, 6)) - 0.3
    split = js.Grid((8, 6), sharding=sharding((2,), P("a"), kind))
    expected = measure(js.Grid((8, 6)), u)
    assert_allclose(measure(split, u), expected)
    assert_allclose(jax.jit(lambda u: measure(split, u))(u), expected)
