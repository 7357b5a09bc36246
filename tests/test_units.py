"""Units and the start of the clock change no value and no derivative."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.cases import LOGARITHMIC, Model, Units, allen_cahn
from tests.helpers import only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE, WALLS = (5, 4, 3), ["periodic", js.Dirichlet(0.5, -0.3), "neumann"]
U0 = reference.rough(SHAPE, 0.8, dtype=np.float32)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def measured(model, length, time, energy, stepping):
    """Results and their gradients in the model's numbers, in float32, as pure numbers."""
    grid = js.Grid(SHAPE, bounds=[(0, n * length / 2) for n in SHAPE], boundary=WALLS)

    def run(p):
        equation = model.build(p, Units(length, time, energy))
        fixed = {"dt": 0.05 * time, "method": js.Strang(diffusion="fft")}
        how = fixed if stepping == "dt" else {"tol": 1e-4, "max_steps": 64, "method": js.ETDRK4()}
        u = js.solve(equation, grid, U0, [0, 0.2 * time], **how).final
        return js.energy(equation, grid, u), u

    with jax.enable_x64(False):
        (value, u), gradient = jax.value_and_grad(run, has_aux=True)(np.float32(model.point))
        size = js.measure.domain_size(grid, u) / length
        area = js.measure.interface_area(grid, u) / length**2
    return np.array([value, *gradient], float) / (energy * length**3), np.append(u, [size, area])


def quartic(p, units):
    potential = js.CustomPotential(lambda u: units.energy * (u**4 - p[2] * u**2), bounds=(-1, 1))
    return allen_cahn(p, units, potential)


CUSTOM = Model(quartic, None, (1.0, 0.8, 1.3))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "stepping"), [(LOGARITHMIC, "dt"), (CUSTOM, "tol")])
@settings(max_examples=6)
@given(time=powers_of_ten(-12, 9), energy=powers_of_ten(-3, 9))
@pytest.mark.validation
def test_a_box_of_nanometres_in_any_units_of_time_and_energy_in_float32(
    model, stepping, time, energy
):
    assume(1e-27 * energy * (time * energy) > 1e-33)  # Or float32 cannot hold ∂E/∂M.
    for found, expected in zip(
        measured(model, 1e-9, time, energy, stepping), in_own_units(model, stepping), strict=True
    ):
        assert_allclose(found, expected, rtol=0, atol=3e-5 * abs(expected).max())


@functools.cache
def in_own_units(model, stepping):
    return measured(model, 1.0, 1.0, 1.0, stepping)


@pytest.mark.parametrize("length", [1e-15, 1e12])
def test_starting_fields_measures_and_energies_scale_with_the_box(length):
    def results(unit):
        grid = js.Grid((16, 12), bounds=(0, 8 * unit))
        equation = js.AllenCahn(eps=unit, mobility=1e-20)
        u = js.initial.spheres(equation, grid, (4 * unit, 3 * unit), 2.5 * unit)
        u += js.initial.noise(grid, 0, correlation_length=unit)
        lengths = js.measure.interface_area(grid, u), js.measure.domain_size(grid, u)
        areas = js.energy(equation, grid, u), js.modified_energy(equation, grid, u, 1e19)
        return [
            js.measure.phase_fraction(grid, u),
            *np.divide(lengths, unit),
            *np.divide(areas, unit**2),
        ]

    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may underflow")
        assert_allclose(results(length), results(1.0), rtol=1e-5)


def test_what_float32_cannot_hold_is_refused():
    grid, tiny = js.Grid(SHAPE), js.Grid(SHAPE, bounds=(0, 1e-14))
    with pytest.raises(ValueError, match=r"mobility = 1e\+40 is beyond the range of float32"):
        js.step(js.AllenCahn(eps=3, mobility=1e40), grid, U0, 1e-30)
    with pytest.raises(ValueError, match=r"volume is 1.67e-44.*float32 cannot represent"):
        js.energy(js.AllenCahn(eps=1e-14), tiny, U0)
    assert "may underflow" in only_warning(lambda: js.Grid(SHAPE, bounds=(0, 1e-11)).integrate(U0))
    faint = js.AllenCahn(eps=1e-20, potential=js.Logarithmic(theta=1e-21, theta_c=4e-21))
    assert np.isnan(js.energy(faint, js.Grid(SHAPE, bounds=(0, 1e-8)), U0))
    # The field itself needs no volume.
    final = js.step(js.AllenCahn(eps=1e-14), tiny, U0, 0.1)
    assert_allclose(final, reference.strang(tiny, U0.astype(float), 1e-14, 0.1, 1), atol=1e-6)


def pulse(xp, t):
    return 8 * xp.exp(-((t / 0.02) ** 2))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("method", [js.Strang(), js.ETDRK4()], ids=["strang", "etdrk4"])
@settings(max_examples=10)
@given(start=powers_of_ten(0, 7))
def test_a_pulse_is_timed_wherever_the_clock_starts(x64, method, start):
    def run(start):
        equation = js.AllenCahn(eps=0, source=lambda t, x: pulse(jnp, t - (start + 0.3)))
        ts = start + np.array([0, 0.3025, 0.5])
        return js.solve(equation, js.Grid(1), np.zeros(1, np.float32), ts, dt=0.005, method=method)

    with jax.enable_x64(x64):
        solution = run(start)
    expected = reference.trajectory(
        lambda t, u: u - u**3 + pulse(np, t - 0.3), np.full(1, 1e-30), [0.2, 0.3025, 0.5]
    )
    assert_allclose(solution.us[1:], expected[1:], atol=3e-4)
    assert solution.steps == 100


def test_a_late_clock_that_is_traced_and_a_gradient_in_the_time_of_a_pulse():
    def run(start, delay):
        equation = js.AllenCahn(eps=0, source=lambda t, x: pulse(jnp, t - start - delay))
        ts = start + jnp.array([0, 0.5])
        return js.solve(equation, js.Grid(1), [0.0], ts, dt=0.005, max_steps=100).final[0]

    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(run, 1))
        late, early = both(1e6, 0.3), both(0.0, 0.3)
    assert_allclose(late, early, rtol=1e-5)
    # A later pulse leaves that much less time to grow.
    end = reference.trajectory(
        lambda t, u: u - u**3 + pulse(np, t - 0.3), np.full(1, 1e-30), [0.2, 0.5]
    )[-1, 0]
    assert_allclose(late, [end, end**3 - end], atol=3e-4)


@pytest.mark.parametrize("source", [lambda t, x: jnp.sin(t), lambda t, x: t - 0.3 - 1e6])
def test_a_source_that_needs_the_late_time_itself_gets_a_warning(source):
    def run(start):
        equation, u0 = js.AllenCahn(eps=0, source=source), np.zeros(1, np.float32)
        return js.step(equation, js.Grid(1), u0, 0.01, t=start)

    run(100.0)
    assert "t - t0" in only_warning(lambda: run(1e6))


def logistic(unit):
    system = js.System(
        fields={"n": js.Field()}, rates=lambda t, u: {"n": u["n"] * (1 - u["n"] / unit)}
    )
    return system, {"n": np.full(8, 0.01 * unit, np.float32)}


def separating(unit):
    # The energy counts in the field's unit too, or its square would be out of range.
    field = js.Field(kappa=2.5 / unit, mobility=unit, conserved=True)
    system = js.System(
        fields={"n": field}, density=lambda u: unit * ((u["n"] / unit) ** 2 - 1) ** 2
    )
    return system, {"n": np.float32(1e-3 * unit * np.cos(np.pi * np.arange(8) / 4))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method", "decades"),
    [(logistic, js.ETDRK4(), 22), (logistic, js.Implicit(), 22), (separating, js.Implicit(), 12)],
)
@settings(max_examples=8)
@given(fraction=st.sampled_from([-1, 1]) | st.floats(-1, 1))
def test_adaptive_steps_do_not_depend_on_the_unit_of_the_field(problem, method, decades, fraction):
    def run(unit):
        system, u0 = problem(unit)
        grid = js.Grid(8, bounds=(0, 8))
        with jax.enable_x64(False):
            run = js.solve(system, grid, u0, [0, 5], tol=1e-4 * unit, method=method).check()
        return np.asarray(run.final["n"], float) / unit, int(run.steps)

    (expected, steps), (found, taken) = run(1.0), run(10.0 ** (decades * fraction))
    assert abs(expected).max() > 0.5
    assert_allclose(found, expected, rtol=0, atol=1e-3)
    assert abs(taken - steps) <= 1 + steps // 10
