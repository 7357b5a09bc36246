import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid((12, 10))
EQUATION = js.AllenCahn(eps=0.5)
U0 = reference.rough(GRID.shape)


def solve(ts, dt=0.1, u0=U0, equation=EQUATION, **options):
    return js.solve(equation, GRID, u0, ts, dt=dt, **options)


def expected(whole_steps, rest=0.0):
    u = reference.strang(GRID, U0, 0.5, 0.1, whole_steps)
    return reference.strang(GRID, u, 0.5, rest, 1) if rest else u


def test_outputs_between_steps_come_from_a_step_on_the_side():
    solution = solve([2, 2.03, 2.3, 2.3, 2.57])
    assert_array_equal(solution.us[0], U0)
    wanted = [expected(0, 0.03), expected(3), expected(3), expected(5, 0.07)]
    assert_allclose(solution.us[1:], wanted, atol=1e-14)
    assert (solution.steps, solution.t_reached, solution.ok) == (5, 2.57, True)


def test_final_counts_its_axes_from_the_grid():
    solution = solve([0, 0.1, 0.2])
    doubled = dataclasses.replace(solution, us=jnp.stack([solution.us, 2 * solution.us]))
    assert_allclose(doubled.final, [expected(2), 2 * expected(2)], atol=1e-14)


def test_traced_times_give_the_same_run():
    ts = [2, 2.03, 2.3, 2.3, 2.57]
    assert_allclose(jax.jit(solve)(jnp.array(ts), 0.1).us, solve(ts).us, atol=1e-15)


def test_times_and_steps_can_be_batched():
    batch = jax.vmap(lambda end, dt: solve([0, end], dt))(np.array([0.3, 0.57]), np.full(2, 0.1))
    assert_allclose(batch.final, [expected(3), expected(5, 0.07)], atol=1e-14)
    assert_array_equal(batch.steps, [3, 5])
    assert "batch (2,)" in repr(batch)


@pytest.mark.parametrize("run", [solve, jax.jit(solve)])
def test_float32_times_within_round_off_of_a_step_are_on_it(run):
    solution = run(np.linspace(0, 0.7, 8, dtype=np.float32), 0.1)
    assert solution.steps == 7
    assert_allclose(solution.final, expected(7), atol=1e-14)


def test_the_clock_of_a_million_float32_steps_does_not_drift():
    def pulse(t, x):
        return 10 * jnp.exp(-(((t - 999) / 0.1) ** 2))

    # A clock that added up its steps would be 9 behind by then, and miss the pulse.
    with jax.enable_x64(False):
        ts, equation = np.array([0, 333.333, 999]), js.AllenCahn(eps=0, source=pulse)
        solution = js.solve(equation, js.Grid(1), [1.0], ts, dt=1e-3, observe=lambda t, u: t)
    assert (solution.steps, solution.us.dtype) == (999_000, np.float32)
    assert_array_equal(solution.observed, ts.astype(np.float32))
    expected = reference.method_of_lines(
        js.Grid(1), np.ones(1), 0, 0.5, source=lambda t: 10 * np.exp(-(((t - 0.5) / 0.1) ** 2))
    )
    assert_allclose(solution.final, expected, rtol=1e-3)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_observations_have_their_own_times(transform):
    def observe(t, u):
        return {"t": t, "corner": u[0, :2], "positive": (u > 0).sum()}

    run = transform(lambda times: solve([0, 0.2, 0.5], observe=observe, observe_ts=times))
    solution = run(np.array([0.1, 0.2, 0.35]))
    fields = np.array([expected(1), expected(2), expected(3, 0.05)])
    assert_allclose(solution.observed["t"], [0.1, 0.2, 0.35])
    assert_allclose(solution.observed["corner"], fields[:, 0, :2], atol=1e-14)
    assert_array_equal(solution.observed["positive"], (fields > 0).sum(axis=(1, 2)))
    assert_allclose(solution.us, [U0, expected(2), expected(5)], atol=1e-14)


def test_spent_max_steps_keeps_the_earlier_outputs():
    solution = jax.jit(lambda ts: solve(ts, max_steps=4))(np.array([0, 0.4, 0.5]))
    assert (solution.status, solution.steps) == (js.Status.MAX_STEPS, 4)
    assert_allclose(solution.us[1], expected(4), atol=1e-14)
    assert np.isnan(solution.final).all()


def test_changing_a_value_compiles_nothing(compilations):
    def run(eps, theta, mobility, u0, dt):
        potential = js.Logarithmic(theta=theta)
        equation = js.AllenCahn(eps=eps, potential=potential, mobility=mobility)
        return solve([0, 1], dt, u0, equation, observe=lambda t, u: js.energy(EQUATION, GRID, u))

    def exact(eps, theta, mobility, u0):
        return reference.method_of_lines(
            GRID, u0, eps, mobility, lambda u: u - theta * np.arctanh(u)
        )

    on_device = jnp.asarray(U0 / 2), jnp.asarray(0.7)
    run(0.5, 0.3, 1.0, U0, 0.1)
    run(0.5, 0.3, 1.0, on_device[0], 0.1)
    compilations.clear()
    first = run(1, np.float32(0.5), 2, U0 / 3, 0.05)
    second = run(on_device[1], 0.4, np.float64(0.5), on_device[0], 0.1)
    assert not compilations
    assert_allclose(first.final, exact(1, 0.5, 2, U0 / 3), rtol=0, atol=1e-3)
    assert_allclose(second.final, exact(0.7, 0.4, 0.5, U0 / 2), rtol=0, atol=1e-3)


def test_a_variable_that_observe_reads_is_never_stale(compilations):
    settings = {"power": 2, "weights": np.ones(GRID.shape), "scale": 1.0}

    def observe(t, u):
        return settings["scale"] * (settings["weights"] * u ** settings["power"]).sum()

    for change in [{}, {"power": 3}, {"scale": 1 + 1e-9}, {"weights": U0}]:
        settings |= change
        compilations.clear()
        assert_allclose(solve([0], observe=observe).observed[0], observe(0, U0), rtol=1e-12)
    assert not compilations  # An array is data, so the last change needed no new program.


def test_a_numpy_array_changed_in_place_is_never_stale_in_32_bit_mode():
    weights = np.empty(3)
    with jax.enable_x64(False):
        for value in (1, 2, 3):
            weights[:] = value
            solution = solve([0], u0=U0.astype(np.float32), observe=lambda t, u: (1 + t) * weights)
            swept = js.sweep(lambda a: {"x": a * weights}, {"a": [1.0]})
            fitted = js.fit(lambda p: p["a"] * weights, {"a": 1.0}, [6, 6, 6])
            assert_allclose([solution.observed, swept["x"]], value)
            assert_allclose(fitted.params["a"], 6 / value, rtol=1e-5)


def test_a_changed_derivative_rule_is_never_stale():
    def slope_with_rule(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda u: solve([0], u0=u, observe=lambda t, u: same(u[0, 0])).observed[0])

    assert [slope_with_rule(factor)(U0)[0, 0] for factor in (2.0, 3.0)] == [2, 3]


def test_bound_arguments_of_a_partial_compile_nothing(compilations):
    def scaled(factor, t, u):
        return factor * u[0, 0]

    for factor in (2.0, 3.0):
        compilations.clear()
        observed = solve([0], observe=jax.tree_util.Partial(scaled, factor)).observed
        count = len(compilations)
        assert observed[0] == factor * U0[0, 0]
    assert count == 0


def test_memory_does_not_grow_with_the_steps():
    def scratch(end):
        compiled = jax.jit(lambda u: solve([0, end], u0=u).final).lower(U0).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(1e5) == scratch(10) > 0


@pytest.mark.slow
def test_failed_members_are_named_and_the_others_kept():
    def run(eps, theta, first, dt):
        equation = js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=theta))
        u0 = jnp.asarray(U0).at[0, 0].set(first)
        return solve(
            [0, 0.2], dt, u0, equation, observe=lambda t, u: jnp.where(u > 0, 1.0, 0).sum()
        )

    cases = {
        (0.5, 0.3, 0.0, 0.1): js.Status.OK,
        (-0.5, 0.3, 0.0, 0.1): js.Status.INVALID_PARAMETER,
        (0.5, -1.0, 0.0, 0.1): js.Status.INVALID_PARAMETER,
        (0.5, 0.3, 1.1, 0.1): js.Status.INVALID_FIELD,
        (0.5, 0.3, np.nan, 0.1): js.Status.INVALID_FIELD,
        (0.5, 0.3, 0.0, 0.0): js.Status.INVALID_TIMES,
        (0.5, 0.3, 0.0, 2.0): js.Status.STEP_TOO_LARGE,
    }
    batch = jax.vmap(run)(*np.transpose(list(cases)))
    assert_array_equal(batch.status, list(cases.values()))
    assert_allclose(batch.us[0], run(0.5, 0.3, 0.0, 0.1).us, atol=1e-15)
    assert np.isnan(batch.us[1:]).all()
    assert np.isnan(batch.observed[1:]).all()
    with pytest.raises(js.SolveError, match=r"(?s)6 of 7.*Member 3 .*t = 0 with INVALID_FIELD"):
        batch.check()


@pytest.mark.parametrize("size", [1, 7, 64])
@pytest.mark.slow
def test_a_failure_is_nan_in_float32_too(size):
    grid, u0 = js.Grid(size), reference.rough(size, dtype=np.float32)

    def run(eps):
        equation = js.AllenCahn(eps=eps)
        energies = js.energy(equation, grid, u0), js.modified_energy(equation, grid, u0, 0.1)
        return (
            js.solve(equation, grid, u0, [0, 1], dt=0.1).us,
            js.step(equation, grid, u0, 0.1),
            *energies,
        )

    with jax.enable_x64(False):
        for good, bad in jax.vmap(run)(jnp.array([1.0, -1.0])):
            assert np.isfinite(good).all()
            assert np.isnan(bad).all()
        assert all(np.isnan(output).all() for output in jax.jit(run)(-1.0))


def test_step_takes_a_traced_length_and_fails_with_nan():
    us = jax.vmap(lambda dt: js.step(EQUATION, GRID, U0, dt))(np.array([0.1, 0, -0.1]))
    assert_allclose(us[:2], [expected(1), U0], atol=1e-14)
    assert np.isnan(us[2]).all()


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.bool_, np.int8, jnp.int32])
def test_lists_integers_and_booleans_are_numbers(convert):
    mask = (U0 > 0).astype(float)
    assert_array_equal(solve(range(2), 1, convert(mask)).us, solve([0.0, 1.0], 1.0, mask).us)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad, jax.vmap])
def test_progress_runs_forwards_once(transform, capsys):
    def run(eps):
        return solve([0, 30], equation=js.AllenCahn(eps=eps), progress=True).final.sum()

    jax.block_until_ready(transform(run)(np.array([0.5, 0.6]) if transform is jax.vmap else 0.5))
    jax.effects_barrier()
    shown = [int(percent) for percent in re.findall(r"(\d+)%", capsys.readouterr().err)]
    assert shown == sorted(shown)
    assert (shown[0], shown[-1]) == (0, 100)


@pytest.mark.parametrize("field_type", [np.float32, np.float64])
@pytest.mark.parametrize(
    "potential_at",
    [
        lambda p: js.Logarithmic(theta=p / 4),
        lambda p: js.CustomPotential(lambda u: (u**2 - 1) ** 2, bounds=(-p, 1)),
    ],
)
def test_the_field_sets_the_precision_whatever_that_of_traced_numbers(field_type, potential_at):
    def run(p):
        equation = js.AllenCahn(eps=p, mobility=p, potential=potential_at(p))
        u = solve(
            [0, p], p / 64, U0.astype(field_type), equation, method=js.Strang(reaction=js.PRRK())
        ).final
        return js.measure.phase_fraction(GRID, u, phases=(-p, 1))

    other_type = np.float32 if field_type is np.float64 else np.float64
    assert jax.eval_shape(run, other_type(1)).dtype == field_type
