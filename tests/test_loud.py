"""What would give a plausible wrong number is refused, warned of, or given a status."""

import gc
import json
import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._cli import main
from tests import reference
from tests.helpers import only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

LINE, KEY = js.Grid(8, bounds=(0, 8)), jax.random.key(0)
U0, NOISY = reference.rough((8,), 0.5), js.AllenCahn(eps=1.0, noise=0.1)


def with_potential(density):
    return js.AllenCahn(eps=2.0, potential=js.CustomPotential(density, bounds=(-1, 1)))


@pytest.mark.parametrize(
    ("message", "equation"),
    [
        ("density.*a mean in it", with_potential(lambda u: u**4 + (u.mean() - 0.2) ** 2)),
        ("density.*a mean in it", with_potential(lambda u: u**4 + jnp.std(u))),
        ("mobility.*a maximum in it", js.CahnHilliard(eps=2.0, mobility=lambda u: abs(u).max())),
        ("Symbol.*a minimum in it", js.AllenCahn(eps=2.0, operator=js.Symbol(lambda k: k.min()))),
        ("Kernel.*a maximum in it", js.AllenCahn(eps=2.0, operator=js.Kernel(lambda x: x.max()))),
    ],
)
def test_a_reduction_over_the_field_in_a_pointwise_function_is_refused(message, equation):
    with pytest.raises(ValueError, match=message):
        js.step(equation, LINE, U0, 0.1)


def test_a_sum_of_one_number_is_doubted_and_other_reductions_are_left_alone():
    weights, scale = jnp.array([0.5, 0.25]), jnp.array(1.0)
    expected = js.energy(with_potential(lambda u: 0.75 * u**4), LINE, U0)
    for density in [
        lambda u: (weights * u**4).sum(),
        lambda u: jnp.sum(0.75 * u**4),
        lambda u: 0.75 * scale.mean() * u**4,
    ]:
        assert_allclose(js.energy(with_potential(density), LINE, U0), expected)
    penalised = with_potential(lambda u: (u.sum() - 1) ** 2)
    assert "a sum in it" in only_warning(lambda: js.energy(penalised, LINE, U0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "how"),
    [
        (js.CahnHilliard(eps=1.0, mobility=lambda u: jnp.sqrt(u - 2)), {"dt": 0.1}),
        (js.AllenCahn(eps=1.0, source=lambda t, x: x / x), {"tol": 1e-3, "method": js.ETDRK4()}),
        (js.System(fields={"u": js.Field()}, density=lambda u: jnp.sqrt(u["u"] ** 2)), {"dt": 0.1}),
    ],
)
def test_a_function_that_is_nan_at_the_start_is_named_as_the_cause(equation, how):
    u0 = {"u": np.zeros(8)} if isinstance(equation, js.System) else U0
    with pytest.warns(js.JaxstrangWarning, match="UNDEFINED_RATE: at u0 a function") as said:
        assert js.solve(equation, LINE, u0, [0, 1], **how).status == js.Status.UNDEFINED_RATE
    assert "smaller dt" not in str(said[0].message)


def test_noise_that_a_field_has_had_already_is_warned_of():
    def go_on(u, ts, dt, key=KEY):
        return js.solve(NOISY, LINE, u, ts, dt=dt, key=key).final

    def first():
        return go_on(go_on(U0, [0, 0.5], 0.1), [0.5, 1], 0.1)

    assert "repeats noise" in only_warning(lambda: go_on(first(), [1, 2], 0.5))
    assert "repeats noise" in only_warning(lambda: go_on(first(), [0, 0.1], 0.1))
    go_on(first(), [1, 2], 0.05)
    go_on(first(), [1, 2], 0.5, jax.random.fold_in(KEY, 1))


def test_a_loop_of_steps_with_one_key_and_no_time_is_warned_of():
    def step(u, t=0.0):
        return js.step(NOISY, LINE, u, 0.1, t=t, key=KEY)

    assert "repeats noise" in only_warning(lambda: step(step(U0)))
    scanned = lambda: jax.lax.scan(lambda u, _: (step(u), None), U0, length=2)  # noqa: E731
    assert "the same noise" in only_warning(lambda: jax.eval_shape(scanned))
    step(step(U0), 0.1)


@pytest.mark.slow
def test_a_run_from_a_noisy_snapshot_draws_new_noise(tmp_path):
    def run(name, *start):
        flags = ["--noise", "0.01", "--eps", "0.5", "--end", "0.01", "--snapshots", "1"]
        main(["run", *start, *flags, "--out", str(tmp_path / name)])
        paths = sorted((tmp_path / name).rglob("*.nc"))
        return paths[-1], np.ravel(js.load(paths[-1]).final - js.load(paths[0]).final)

    last, earlier = run("a", "--shape", "16", "16", "--amplitude", "0")
    _, later = run("b", str(last))
    assert abs(np.corrcoef(earlier, later)[0, 1]) < 0.3
    assert json.loads((tmp_path / "b/run.json").read_text())["settings"]["seed"] != 0


@pytest.mark.validation
def test_conserved_noise_warns_of_the_variance_that_it_then_has():
    grid, equation = js.Grid(4096, bounds=(0, 409.6)), js.CahnHilliard(eps=0.1, noise=0.003)
    k2 = (20 * np.sin(np.pi * np.arange(1, 4096) / 4096)) ** 2
    gibbs = (0.003**2 / 2 / (0.1 * (2 + 0.01 * k2))).sum() / 4096

    def excess(dt):
        return js.solve(equation, grid, np.ones(4096), [0, 0.4], dt=dt, key=KEY).final.var() / gibbs

    with pytest.warns(js.JaxstrangWarning, match="variance will be about") as said:
        found = excess(0.01)
    assert_allclose(float(str(said[0].message).split("about ")[1].split()[0]), found, rtol=0.15)
    assert found > 1.5
    assert_allclose(excess(4e-4), 1, rtol=0.12)


@pytest.mark.slow
def test_slow_motion_that_float32_would_freeze_is_warned_of():
    grid, wave = js.Grid(8, bounds=(0, 500)), np.cos(np.pi * np.arange(8) / 4)

    def run(size, dt, dtype=np.float32):
        u0 = (1 + size * wave).astype(dtype)
        return js.solve(js.CahnHilliard(eps=60.0), grid, u0, [0, 300], dt=dt, method=js.ETDRK4())

    assert "round-off of float32" in only_warning(lambda: run(1e-3, 0.1))
    assert run(0.0, 0.1).ok
    assert run(0.3, 0.1).ok
    assert run(1e-3, 30.0).ok


def test_a_large_field_of_nan_is_not_taken_for_a_small_one():
    grid, u0 = js.Grid((64, 128)), jnp.zeros((64, 128)).at[3, 5].set(jnp.nan)
    with pytest.raises(ValueError, match="must be finite"):
        js.step(js.AllenCahn(eps=0.1), grid, u0, 0.1)
    with pytest.raises(AssertionError, match="holds NaN"):  # So no test here can be fooled.
        abs(u0).max()


def test_a_complex_number_that_is_closed_over_is_data(compilations):
    def mean(factor):
        equation = js.AllenCahn(eps=1.0, source=lambda t, x: (factor * jnp.exp(1j * (t + 0j))).real)
        return js.solve(equation, js.Grid(1), [0.0], [0, 1e-3], dt=1e-3).final[0] / 1e-3

    with jax.numpy_dtype_promotion("standard"):
        assert_allclose(mean(2 + 1j), 2, rtol=1e-3)
        compilations.clear()
        assert_allclose(mean(3 + 1j), 3, rtol=1e-3)
        assert not compilations
        assert_allclose(jax.grad(lambda p: mean(p * (2 + 1j)))(1.0), 2, rtol=1e-3)


def test_memory_is_that_of_the_device_in_use(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 64}

    def run():
        return js.solve(js.AllenCahn(eps=1.0), LINE, U0, [0, 1], dt=0.5)

    monkeypatch.setattr(jax, "local_devices", lambda: [Card()])
    with pytest.raises(ValueError, match="GiB"):
        run()
    with jax.default_device(jax.devices("cpu")[0]):
        assert run().ok


def test_a_rate_of_growth_of_minus_zero_limits_no_step():
    system = js.System(fields={"c": js.Field(kappa=1.0)}, density=lambda u: -u["c"])
    options = {"tol": 1e-4, "method": js.ETDRK4()}
    run = jax.jit(lambda: js.solve(system, js.Grid(8), {"c": np.ones(8)}, [0, 20], **options))()
    np.testing.assert_allclose(run.final["c"], 21)


def test_a_conserved_field_of_a_system_warns_of_too_much_noise_in_its_phases():
    field, grid = js.Field(kappa=0.01, conserved=True, noise=0.003), js.Grid(16, bounds=(0, 1.6))
    system = js.System(fields={"c": field}, density=lambda u: (u["c"] ** 2 - 1) ** 2 / 4)
    u0, key = {"c": np.where(np.arange(16) < 8, 1.0, 0.0)}, jax.random.key(0)
    with pytest.warns(js.JaxstrangWarning, match=r"about 1\.[67] times"):
        js.step(system, grid, u0, 0.01, key=key)
    assert np.isfinite(js.step(system, grid, u0, 4e-4, key=jax.random.key(1))["c"]).all()


def test_memory_is_that_of_the_device_which_holds_the_start(monkeypatch):
    small = unittest.mock.Mock(memory_stats=lambda: {"bytes_limit": 100})
    equation, u0 = js.AllenCahn(eps=1.0), jax.device_put(np.zeros(8), jax.devices()[1])
    monkeypatch.setattr(jax, "local_devices", lambda: [small])
    assert js.solve(equation, js.Grid(8), u0, [0, 1], dt=1.0).ok
    with pytest.raises(ValueError, match="there is room for"):
        js.solve(equation, js.Grid(8), np.zeros(8), [0, 1], dt=1.0)


@pytest.mark.validation
def test_the_programs_of_old_grids_are_freed():
    def operations_kept(sides):
        for side in sides:
            grid = js.Grid(16, bounds=(0, side))
            js.solve(js.AllenCahn(eps=1.0), grid, np.zeros(16), [0, 1], dt=0.1)
        gc.collect()
        return sum(type(x).__name__ == "JaxprEqn" for x in gc.get_objects())

    sides = np.linspace(10, 11, 44)
    full = operations_kept(sides[:36])  # The caches hold 32 programs.
    assert operations_kept(sides[36:]) < full + 100  # One program has hundreds.
