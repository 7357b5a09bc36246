import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_bounded_and_dissipative, assert_close, differences

# The references share the grid, so a thin interface does no harm.
pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:With eps"),
]

HELD = js.Dirichlet(0.5, -0.8)
MIXED = js.Grid((7, 6), boundary=[HELD, js.Dirichlet(0, 0.3)])


def heat(grid, u, spread):
    """The affine heat flow, as the exponential of one dense matrix with a column for the walls."""
    constant = reference.laplacian(grid, 0 * u).ravel()
    columns = [
        reference.laplacian(grid, e.reshape(u.shape)).ravel() - constant for e in np.eye(u.size)
    ]
    matrix = np.vstack([np.column_stack([*columns, constant]), np.zeros(u.size + 1)])
    return (scipy.linalg.expm(spread * matrix) @ np.append(u, 1))[:-1].reshape(u.shape)


@pytest.mark.parametrize("laplacian", ["finite_difference", "spectral"])
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((19,), "neumann"),
        ((1, 4), [HELD, "periodic"]),
        ((4, 5, 3), ["periodic", HELD, "neumann"]),
        (MIXED.shape, MIXED.boundary),
    ],
)
def test_a_step_matches_dense_matrices(shape, boundary, laplacian):
    grid, u0 = js.Grid(shape, boundary=boundary, laplacian=laplacian), reference.rough(shape)
    method = js.Strang(diffusion="auto" if laplacian == "spectral" else "stencil")
    for eps in (0.1, 0.9, 9):
        expected = heat(
            grid, reference.double_well_flow(heat(grid, u0, eps**2 * 0.1), 0.2), eps**2 * 0.1
        )
        assert_allclose(
            js.step(js.AllenCahn(eps=eps), grid, u0, 0.2, method=method), expected, atol=1e-13
        )


def test_energy_counts_the_half_cells_at_the_walls():
    u, gradient = reference.rough(MIXED.shape), 0
    for axis, (wall, h) in enumerate(zip(MIXED.boundary, MIXED.spacing, strict=True)):
        lines = np.moveaxis(u, axis, 0)
        at_walls = np.sum((lines[0] - wall.low) ** 2 + (lines[-1] - wall.high) ** 2)
        gradient += (np.sum(np.diff(lines, axis=0) ** 2) + 2 * at_walls) / h**2
    expected = np.prod(MIXED.spacing) * (0.18 * gradient + np.sum((u**2 - 1) ** 2) / 4)
    equation = js.AllenCahn(eps=0.6)
    assert_allclose(js.energy(equation, MIXED, u), expected)
    assert_allclose(js.modified_energy(equation, MIXED, u, 1e-7), expected, rtol=1e-6)


@pytest.mark.parametrize("dt", [0.05, 5])
def test_the_guarantees_hold_at_walls(dt):
    equation = js.AllenCahn(eps=0.7)
    assert_bounded_and_dissipative(equation, MIXED, reference.rough(MIXED.shape), dt, 1)


@pytest.mark.filterwarnings("ignore:Extrapolated is unlikely")
@pytest.mark.parametrize(
    ("method", "order"), [(js.Strang(), 2), (js.Extrapolated(order=4), 4), (js.ETDRK4(), 4)]
)
def test_a_source_keeps_the_order_on_a_fixed_grid(method, order):
    grid = js.Grid((6, 7), boundary=["periodic", HELD])
    (x, y), u0 = map(np.asarray, grid.coords()), reference.rough(grid.shape, 0.5)
    equation = js.AllenCahn(eps=0.7, mobility=2, source=lambda t, x, y: jnp.sin(3 * t + x) * y / 4)
    exact = reference.method_of_lines(
        grid, u0, 0.7, 1, source=lambda s: np.sin(3 * (1 + s / 2) + x) * y / 8
    )
    finals = [
        js.solve(equation, grid, u0, [1, 1.5], dt=dt, method=method).final for dt in (0.03, 0.015)
    ]
    assert_allclose(reference.orders([abs(u - exact).max() for u in finals]), order, atol=0.2)


@pytest.mark.slow
def test_gradients_in_a_source_and_in_eps_at_walls():
    u0 = reference.rough(MIXED.shape)

    @jax.jit
    def run(point):
        equation = js.AllenCahn(eps=point[0], source=lambda t, x, y: jnp.cos(point[1] * t + x))
        final = js.solve(
            equation, MIXED, u0, [0, 0.3], dt=0.1, method=js.Strang(diffusion="stencil")
        ).final
        return js.energy(equation, MIXED, final)

    assert_close(jax.grad(run)(np.array([0.7, 2.0])), differences(run, np.array([0.7, 2.0])))


def test_a_source_is_never_stale_and_follows_the_fields_precision(compilations):
    rate, grid, u0 = [1.0], js.Grid(1), np.zeros(1, np.float32)
    flat = js.CustomPotential(lambda u: 0 * u, bounds=(-1, 1))
    equation = js.AllenCahn(eps=0, potential=flat, source=lambda t, x: rate[0] * t)
    for rate[0] in (1.0, 6.0, 7.0):
        compilations.clear()
        final = js.solve(equation, grid, u0, [0, 1], dt=0.25).final
        assert final.dtype == np.float32
        assert_allclose(final, rate[0] / 2, rtol=1e-6)
    assert not compilations


@pytest.mark.parametrize(("boundary", "source"), [(HELD, None), ("neumann", lambda t, x: x)])
def test_extrapolation_warns_where_it_loses_its_order(boundary, source):
    with pytest.warns(js.JaxstrangWarning, match="unlikely to reach order 6"):
        js.solve(
            js.AllenCahn(eps=1, source=source),
            js.Grid(8, boundary=boundary),
            np.zeros(8),
            [0],
            tol=1e-3,
        )
