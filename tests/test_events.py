"""Runs that `until` stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js

pytestmark = pytest.mark.usefixtures("quick_compilation")

POINT, TS = js.Grid(1), np.array([0, 1, 1.65, 1.7, 3])


def arrival(mobility, level):
    """When u′ = M (u − u³) has gone from 0.1 to the level."""
    return jnp.log(level**2 / (1 - level**2) * 99) / (2 * mobility)


def run(mobility=1.0, level=0.48, ts=TS, **options):
    equation, options = js.AllenCahn(eps=0, mobility=mobility), options or {"dt": 0.4}
    return js.solve(equation, POINT, [0.1], ts, until=lambda t, u: u[0] - level, **options)


def test_outputs_after_the_event_are_those_of_the_event():
    solution = run(dt=0.4, observe=lambda t, u: {"both": t + u[0]}, observe_ts=[0.5, 1.69, 2])
    end = arrival(1, 0.48)
    assert 1.69 < end < 1.7  # Two outputs lie within the step that has the event.
    assert (solution.stopped, solution.ok, solution.steps) == (True, True, 4)
    assert_allclose(solution.ts, np.minimum(TS, end), rtol=1e-14)
    assert_allclose(solution.us[:, 0], (1 + 99 * np.exp(-2 * solution.ts)) ** -0.5, rtol=1e-14)
    assert_allclose(solution.observed_ts, [0.5, 1.69, end], rtol=1e-14)
    assert_allclose([solution.observed["both"][-1], solution.t_reached], [end + 0.48, end])


def test_an_event_after_the_last_whole_step_counts_but_none_after_the_end():
    early, late = (run(ts=[0, end]) for end in (1.69, 1.7))
    assert (early.stopped, late.stopped, early.ts[-1]) == (False, True, 1.69)
    assert_allclose(late.ts[-1], arrival(1, 0.48), rtol=1e-14)


def test_a_start_at_zero_is_no_event_and_one_on_an_output_is_found():
    def until(t, u):
        return t * (t - 1)

    solution = js.solve(js.AllenCahn(eps=0), POINT, [0.1], [0, 1, 2], dt=0.25, until=until)
    assert_allclose(solution.ts, [0, 1, 1])
    assert_allclose(solution.us[1:], (1 + 99 * np.exp(-2)) ** -0.5, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.4},
        pytest.param({"tol": 1e-7, "method": js.Implicit()}, marks=pytest.mark.validation),
    ],
    ids=str,
)
def test_each_member_of_a_batch_has_its_own_event_with_derivatives(options):
    def both(p):
        solution = run(*p, **options)
        return jnp.stack([solution.ts[-1], solution.final[0]])

    def exact(p):
        end = jnp.minimum(arrival(*p), 3)
        return jnp.stack([end, (1 + 99 * jnp.exp(-2 * p[0] * end)) ** -0.5])

    points = np.array([[1.0, 0.48], [2.0, 0.9], [0.2, 0.5], [-1, 0.5]])
    values, slopes = jax.jit(jax.vmap(lambda p: (both(p), jax.jacrev(both)(p))))(points)
    assert_allclose(values[:3], jax.vmap(exact)(points[:3]), atol=1e-6)
    assert_allclose(slopes[:3], jax.vmap(jax.jacfwd(exact))(points[:3]), atol=1e-5)
    assert np.isnan(values[3]).all()
    assert np.isnan(slopes[3, :, 0]).all()


@pytest.mark.slow
def test_the_second_derivative_of_an_events_time():
    found = jax.jit(jax.hessian(lambda p: run(*p).ts[-1]))(np.array([1.0, 0.48]))
    assert_allclose(found, jax.hessian(lambda p: arrival(*p))(np.array([1.0, 0.48])), rtol=1e-9)


@pytest.mark.slow
def test_an_event_lies_on_the_noisy_path_and_is_stored(tmp_path):
    def solve(end, **options):
        equation = js.AllenCahn(eps=0, noise=1.0)
        return js.solve(equation, POINT, [-1.0], [0, end], dt=0.1, key=jax.random.key(0), **options)

    stopped = solve(1000, until=lambda t, u: u[0])
    assert_allclose([stopped.final, solve(float(stopped.ts[-1])).final], 0, atol=1e-9)
    js.save(tmp_path / "run.nc", stopped)
    old = js.load(tmp_path / "run.nc")
    assert (old.stopped, old.equation) == (True, stopped.equation)
    assert_array_equal(old.ts, stopped.ts)


def test_a_function_that_cannot_mark_an_event_is_refused_or_sets_the_status():
    problem = js.AllenCahn(eps=0), POINT, [0.1], [0, 3]
    for until in (lambda t, u: u[0] > 0.5, lambda t, u: u):
        with pytest.raises(ValueError, match="until must give one real number"):
            js.solve(*problem, dt=0.5, until=until)
    for low, high in [(-1.0, 1.2), (0.1, 4.0), (-1.0, 2.9)]:  # Within, at the start, at the end.
        with pytest.warns(js.JaxstrangWarning, match="INVALID_UNTIL"):
            solution = js.solve(
                *problem, dt=0.4, until=lambda t, u, a=low, b=high: jnp.sqrt((t - a) * (b - t))
            )
        assert np.isnan(solution.ts[-1])


@pytest.mark.slow
def test_a_function_that_stays_at_zero_stops_the_run_when_it_gets_there():
    def end(level, count=False):
        def until(t, u):
            return (u < level).sum() if count else jnp.maximum(level - u[0], 0)

        return js.solve(js.AllenCahn(eps=0), POINT, [0.1], TS, dt=0.4, until=until).ts[-1]

    expected = jax.jvp(lambda level: arrival(1, level), (0.48,), (1.0,))
    assert_allclose(jax.jvp(end, (0.48,), (1.0,)), expected, rtol=1e-12)
    assert_allclose(end(0.48, count=True), expected[0], rtol=1e-12)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("form", [lambda x: x, lambda x: jnp.where(x > 0, 1.0, -1.0)])
def test_a_run_that_goes_on_from_its_event_does_not_find_it_again(form):
    def run(u0, start, level):
        def until(t, u):
            return form(u[0] - level)

        return js.solve(js.AllenCahn(eps=1.0), js.Grid(1), u0, [start, 4], dt=0.125, until=until)

    for level in np.linspace(0.2, 0.9, 12):
        first = run([0.1], 0.0, level)
        assert first.stopped
        assert not run(first.final, float(first.ts[-1]), level).stopped
        assert run(first.final - 1e-12, float(first.ts[-1]), level).stopped


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_run_that_is_invalid_from_the_start_has_nan_derivatives_in_its_event():
    def outputs(level):
        def until(t, u):
            return u[0] - level

        u0 = jnp.full(1, jnp.nan) + 0 * jax.lax.stop_gradient(level)
        run = js.solve(js.AllenCahn(eps=1.0), js.Grid(1), u0, [0, 1], dt=0.5, until=until)
        return jnp.append(run.final, run.ts[-1])

    assert np.isnan(jax.jit(jax.jacrev(outputs))(0.5)).all()
