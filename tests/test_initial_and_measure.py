import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference
from tests.helpers import AUTO, EXPLICIT, assert_close, differences, sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")

EQUATION = js.AllenCahn(eps=0.1)
MEASURES = [js.measure.phase_fraction, js.measure.interface_area, js.measure.domain_size]


def test_a_circle_has_the_tanh_profile_and_wraps_only_where_periodic():
    grid = js.Grid((64, 48), boundary=["periodic", "neumann"])
    x, y = map(np.asarray, grid.coords())
    distance = np.hypot(np.minimum(x, 2 * np.pi - x), y)
    expected = np.tanh((1.5 - distance) / (0.1 * 2**0.5))
    assert_allclose(js.initial.spheres(EQUATION, grid, (0, 0), 1.5), expected, atol=1e-9)


def test_the_logarithmic_profile_is_at_rest():
    grid = js.Grid(1024, laplacian="spectral")
    equation = js.AllenCahn(eps=0.1, potential=js.Logarithmic(theta=0.5))
    u = js.initial.spheres(equation, grid, [1.5, 4.7], [0.8, 0.7])
    assert_allclose(js.solve(equation, grid, u, [0, 2], dt=0.002).final, u, atol=2e-4)
    assert_allclose(js.measure.interface_area(grid, u, phases=equation.potential.bounds), 4, 1e-3)


@pytest.mark.parametrize(
    ("dimensions", "volume", "area"), [(2, np.pi * 4, 4 * np.pi), (3, np.pi * 32 / 3, 16 * np.pi)]
)
def test_the_measures_of_a_ball(dimensions, volume, area):
    grid = js.Grid((64,) * dimensions, boundary=js.Dirichlet(1, 1))

    def measures(radius):
        u = js.initial.spheres(EQUATION, grid, [np.pi] * dimensions, radius)
        return js.measure.phase_fraction(grid, u) * (
            2 * np.pi
        ) ** dimensions, js.measure.interface_area(grid, u)

    values, slopes = jax.jvp(measures, (2.0,), (1.0,))
    assert_allclose([*values, slopes[0]], [volume, area, area], rtol=0.015)


def test_noise_has_its_seed_size_and_correlation():
    grid = js.Grid((512, 512), bounds=(0, 512))

    def noise(seed):
        return js.initial.noise(grid, seed, amplitude=2, correlation_length=3, mean=1)

    u, other = jax.vmap(noise)(jnp.array([5, 6]))
    # XLA's threaded kernels round differently from call to call, so only a small field is exact.
    assert_allclose(u, noise(5), rtol=0, atol=1e-13)
    assert_array_equal(*(js.initial.noise(js.Grid(8), 5) for _ in range(2)))
    assert abs(np.corrcoef(u.ravel(), other.ravel())[0, 1]) < 0.05
    assert_allclose([u.mean(), u.std()], [1, 2])
    assert_allclose(np.corrcoef(u.ravel(), np.roll(u, 3, 1).ravel())[0, 1], np.exp(-0.5), atol=0.02)


def test_domain_size_is_the_first_moment_of_the_structure_factor():
    grid, u = js.Grid((12, 9)), reference.rough((12, 9))
    power, k = (
        abs(np.fft.fft2(u - u.mean())) ** 2,
        np.hypot(*np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in u.shape))),
    )
    assert_allclose(
        js.measure.domain_size(grid, np.stack([u, 0 * u + 0.3])),
        [2 * np.pi * power.sum() / (k * power).sum(), np.inf],
    )


@pytest.mark.parametrize("measure", MEASURES)
def test_measures_are_differentiable_and_pass_nan_on(measure):
    grid = js.Grid(12, boundary="neumann")
    u = np.append(reference.rough(8), np.ones(4))
    slope = jax.grad(lambda u: measure(grid, u))(u)
    assert_close(slope, differences(lambda u: measure(grid, u), u, h=1e-5))
    assert np.isnan(measure(grid, u * np.nan))


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
@pytest.mark.validation
def test_a_users_own_problem_can_be_sharded(kind):
    def run(placed):
        grid = js.Grid(
            (8, 6, 5), boundary=[js.Dirichlet(0.5, 0), "periodic", "neumann"], sharding=placed
        )
        x = grid.coords()[0]
        noise = js.initial.noise(grid, 3, correlation_length=0.5)
        u0 = js.initial.spheres(js.AllenCahn(eps=0.8), grid, (3, 3, 3), 2.0) / 2 + noise
        potential = (
            js.Logarithmic(theta=0.5 + x / 20)
            if kind == AUTO
            else js.CustomPotential(jnp.cos, bounds=(-3.2, 3.2))
        )
        equation = js.AllenCahn(
            eps=0.8, potential=potential, source=lambda t, x, y, z: t * jnp.sin(x + y)
        )
        final = js.solve(
            equation, grid, u0, [0, 0.2], dt=0.1, method=js.Strang(diffusion="stencil")
        ).final
        energies = js.energy(equation, grid, final), js.modified_energy(equation, grid, final, 0.1)
        return final, *energies, *(measure(grid, final) for measure in MEASURES)

    compiled = jax.jit(lambda: run(sharding((2, 2), P("b", "a"), kind))).lower().compile()
    assert "all-gather" not in compiled.as_text()
    for ours, theirs in zip(compiled(), jax.jit(lambda: run(None))(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


def test_a_front_is_found_along_each_ray_with_its_derivatives():
    grid = js.Grid((40, 30), bounds=[(-4, 4), (1, 7)], boundary="neumann")
    x, y = grid.coords()

    def position(p):  # Of the line x + 2y = p[0], from the point (p[1], 2).
        fields = jnp.stack([p[0] - x - 2 * y, 0 * x + 1, jnp.where(x > 3, jnp.nan, x)])
        return js.measure.front_position(grid, fields, (p[1], 2), [(3, 4), (1, 0), (-1, 0)])

    found = np.asarray(position(p := np.array([7.3, 0.4])))
    assert_allclose(found[0, :2], [2.9 / 2.2, 2.9], rtol=1e-12)
    assert np.isnan([found[0, 2], *found[1], *found[2]]).all()
    assert_allclose(jax.jacfwd(position)(p)[0, 0], np.array([1, -1]) / 2.2, rtol=1e-10)


def test_a_ray_crosses_periodic_edges_runs_along_walls_and_ignores_what_is_outside_a_sample():
    grid = js.Grid((10, 2), bounds=(0, 10), boundary=["periodic", "neumann"])
    u = np.array([1, 1, 0.8, 0, 0, 0, 0, 0, 1, 1])[:, None] * np.ones(2)
    assert_allclose(js.measure.front_position(grid, u, (8, 0), (1, 0), phases=(0, 1)), 4.375)
    u[9] = np.nan
    sample = js.Grid(grid.shape, bounds=grid.bounds, boundary=grid.boundary, domain=~np.isnan(u))
    assert_allclose(js.measure.front_position(sample, u, (8, 0), (1, 0), phases=(0, 1)), 4.375)
    with pytest.raises(ValueError, match="direction must not be the zero vector"):
        js.measure.front_position(grid, u, (8, 0), (0, 0))
    with pytest.raises(ValueError, match="axis of 2 coordinates"):
        js.measure.front_position(grid, u, 8, (1, 0))
