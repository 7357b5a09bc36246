"""What must hold for any problem.

A new grid costs a compilation, so most properties draw one of a few awkward setups and vary only
numbers. Under `--hypothesis-profile thorough` they draw setups freely too.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:With eps")]


class Setup(NamedTuple):
    grid: js.Grid
    dtype: type
    reaction: js.PRRK | js.ExactFlow | None  # None stands for the double well.


AWKWARD = [
    Setup(js.Grid(1), np.float64, js.PRRK()),
    Setup(js.Grid(37, bounds=(-1e-3, 2e-3)), np.float32, js.PRRK()),
    Setup(js.Grid((17, 1), boundary=["periodic", js.Dirichlet(0.9, -0.2)]), np.float64, None),
    Setup(js.Grid((2, 19), boundary=["neumann", "periodic"]), np.float64, js.ExactFlow()),
    Setup(js.Grid((3, 11, 5), bounds=[(0, 1), (100, 130), (-2, 0)]), np.float32, None),
    Setup(js.Grid((7, 6), boundary=js.Dirichlet(0, 0), laplacian="spectral"), np.float64, None),
]


@st.composite
def grids(draw):
    sizes = st.sampled_from([1, 2, 3, 4, 7, 13, 16, 23, 37])
    shape = draw(st.lists(sizes, min_size=1, max_size=3))
    level = st.floats(-1, 1, width=16)
    wall = st.sampled_from(["periodic", "neumann"]) | st.builds(js.Dirichlet, level, level)
    unit, low = draw(st.sampled_from([1, 1e-4, 1e3])), draw(st.integers(-3, 3))
    return js.Grid(
        shape,
        bounds=[(low * unit, (low + draw(st.floats(0.5, 4))) * unit) for _ in shape],
        boundary=[draw(wall) for _ in shape],
        laplacian=draw(st.sampled_from(["finite_difference"] * 2 + ["spectral"])),
    )


DTYPES = st.sampled_from([np.float64, np.float32])
ANY_SETUP = st.builds(Setup, grids(), DTYPES, st.sampled_from([None, js.PRRK(), js.ExactFlow()]))
THOROUGH = settings.get_current_profile_name() == "thorough"
SETUPS = ANY_SETUP if THOROUGH else st.sampled_from(AWKWARD)


@pytest.fixture(autouse=THOROUGH)
def _release_programs():
    yield
    jax.clear_caches()  # A process has room for only a few hundred.


@dataclasses.dataclass(frozen=True)
class Problem:
    grid: js.Grid
    equation: js.AllenCahn
    method: js.Strang
    u0: np.ndarray
    dt: float

    def solve(self, first_step=0, **changes):
        p = dataclasses.replace(self, **changes)
        ts = p.dt * (first_step + np.arange(5))
        return js.solve(p.equation, p.grid, p.u0, ts, dt=p.dt, method=p.method)

    @property
    def round_off(self):
        """With room for its growth over four short steps."""
        return 2e-11 if self.u0.dtype == np.float64 else 1e-4


def logarithmically(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@st.composite
def problems(draw, setups=SETUPS, longest=0.5):
    grid, dtype, reaction = draw(setups)
    tau, mobility = draw(logarithmically(1e-3, longest)), draw(logarithmically(0.1, 10))
    potential, largest = js.DoubleWell(), 2.0
    if reaction is not None:
        theta_c, share = draw(st.floats(0.5, 1.5)), draw(st.floats(0.02, 0.99))
        potential, largest = js.Logarithmic(theta=share * theta_c, theta_c=theta_c), 1.0
        if isinstance(reaction, js.PRRK):
            tau = min(tau, 0.999 / (3 * reaction.a * theta_c * (1 - share)))
    # Kernels from no taps to far more than any stencil has.
    ratio = draw(logarithmically(1e-3, 100) | st.just(0))
    eps = min(grid.spacing) * np.sqrt(ratio / tau)
    amplitude = draw(st.sampled_from([1e-6, 0.3, 1, 3]))
    rough = reference.rough(grid.shape, amplitude, seed=draw(st.integers(0, 99)))
    return Problem(
        grid,
        js.AllenCahn(eps=eps, potential=potential, mobility=mobility),
        js.Strang(reaction=reaction),
        np.clip(rough, -largest, largest).astype(dtype),
        tau / mobility,
    )


def assert_same(actual, desired, problem):
    assert_allclose(actual, desired, rtol=0, atol=problem.round_off, equal_nan=False)


def walls(grid):
    return [kind for kind in grid.boundary if isinstance(kind, js.Dirichlet)]


@settings(max_examples=100 if THOROUGH else 10)
@given(problems(st.builds(Setup, grids(), DTYPES, st.none())))
def test_a_step_is_the_three_factor_formula_on_any_grid(problem):
    grid, tau, eps = problem.grid, problem.dt * problem.equation.mobility, problem.equation.eps
    assume(len(walls(grid)) < 2)  # Their steady state is then a straight line.
    steady = sum(reference.wall_line(grid, axis) for axis in range(grid.ndim))

    def half_step(u):
        return steady + reference.heat(grid, u - steady, eps**2 * tau / 2)

    expected = half_step(reference.double_well_flow(half_step(problem.u0.astype(float)), tau))
    assert_same(js.step(problem.equation, grid, problem.u0, problem.dt), expected, problem)


@given(problems(longest=10))
def test_the_bound_is_kept(problem):
    assume(problem.grid.laplacian == "finite_difference")
    potential = problem.equation.potential
    phase = reference.phase(potential.theta / potential.theta_c) if problem.method.reaction else 1
    on_walls = [abs(value) for wall in walls(problem.grid) for value in (wall.low, wall.high)]
    bound = max(phase, abs(problem.u0).max(), *on_walls)
    assert float(abs(problem.solve().us).max()) <= bound + problem.round_off / 10


@pytest.mark.usefixtures("quick_compilation")
@given(problems(longest=10))
def test_the_modified_energy_does_not_increase(problem):
    grid, equation, dt = problem.grid, problem.equation, problem.dt
    assume(grid.laplacian == "finite_difference" or problem.method.reaction is None)
    us = problem.solve().us
    energies = np.asarray(js.modified_energy(equation, grid, us, dt, method=problem.method))
    volume = np.prod(np.multiply(grid.shape, grid.spacing))
    scale = abs(energies).max() + volume * (1 + 1 / (dt * equation.mobility))
    assert np.diff(energies).max() <= problem.round_off / 20 * scale


@given(problems())
def test_the_opposite_field_has_the_opposite_run(problem):
    grid = problem.grid
    opposite = [k if isinstance(k, str) else js.Dirichlet(-k.low, -k.high) for k in grid.boundary]
    mirrored = problem.solve(grid=dataclasses.replace(grid, boundary=opposite), u0=-problem.u0)
    assert_same(mirrored.us, -problem.solve().us, problem)


@given(problems(), st.integers(1, 40))
def test_a_shift_along_periodic_axes_shifts_the_run(problem, shift):
    axes = [axis for axis, kind in enumerate(problem.grid.boundary) if kind == "periodic"]
    assume(axes)
    shifted = problem.solve(u0=np.roll(problem.u0, shift, axes))
    assert_same(shifted.final, np.roll(problem.solve().final, shift, axes), problem)


@given(problems())
def test_the_fast_path_equals_the_plain_one(problem):
    reaction = problem.method.reaction
    pointwise = reaction and dataclasses.replace(reaction, tabulate=False)
    plain = problem.solve(method=js.Strang(reaction=pointwise, diffusion="fft"))
    assert_same(problem.solve().us, plain.us, problem)


@pytest.mark.validation
@given(st.data(), SETUPS)
@pytest.mark.usefixtures("quick_compilation")
def test_a_batch_equals_a_loop(data, setup):
    members = [data.draw(problems(st.just(setup))) for _ in range(3)]
    # They share a step, so each takes its own τ through its mobility.
    equations = [
        dataclasses.replace(p.equation, mobility=p.equation.mobility * p.dt) for p in members
    ]
    inputs = [(equation, p.u0) for equation, p in zip(equations, members, strict=True)]

    def run(equation, u0):
        return members[0].solve(equation=equation, u0=u0, dt=1.0).us

    batch = jax.vmap(run)(*jax.tree.map(lambda *leaves: np.stack(leaves), *inputs))
    assert_same(batch, [run(*member) for member in inputs], members[0])


@given(problems(), st.integers(1, 3))
def test_a_restart_from_a_file_continues_the_run(tmp_path_factory, problem, step):
    whole, path = problem.solve(), tmp_path_factory.mktemp("run") / "run.nc"
    js.save(path, whole)
    old = js.load(path)
    assert (old.grid, old.method, old.equation) == (problem.grid, problem.method, problem.equation)
    assert_array_equal(old.ts, whole.ts, strict=True)
    assert_array_equal(old.us, whole.us, strict=True)
    stored = Problem(old.grid, old.equation, old.method, old.us[step], old.dt)
    assert_same(stored.solve(first_step=step).us[: 5 - step], whole.us[step:], problem)
