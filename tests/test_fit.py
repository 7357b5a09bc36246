import collections

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._studies.fitting.misfit import misfit_of, penalty_along
from jaxstrang._studies.fitting.unknowns import unknowns

pytestmark = pytest.mark.usefixtures("quick_compilation")

POSITIVE = (0, np.inf)
GRID = js.Grid(48)
X = np.asarray(GRID.coords()[0])
U0 = 0.4 * np.sin(X) + 0.3 * np.cos(5 * X)
LINE = np.linspace(0, 1, 200)


def noise(shape, level, seed=0):
    return level * np.random.default_rng(seed).standard_normal(shape)


def snapshots(params, grid=GRID, u0=U0):
    potential = js.Logarithmic(theta=params["theta"], theta_c=params.get("theta_c", 1))
    equation = js.AllenCahn(eps=params["eps"], potential=potential, mobility=params.get("m", 1))
    return js.solve(equation, grid, u0, [0, 0.5, 1, 2, 4], dt=0.05).us[1:]


def line(params):
    return params["a"] + params["b"] * LINE


def test_a_linear_fit_has_the_textbook_errors():
    sigma = 0.05 + LINE / 10
    data = 2 - 3 * LINE + noise(200, sigma)
    data[::3] = np.nan
    design = (np.stack([LINE, np.ones(200)], axis=1) / sigma[:, None])[np.isfinite(data)]
    best = np.linalg.lstsq(design, (data / sigma)[np.isfinite(data)])[0]
    covariance = np.linalg.inv(design.T @ design)
    errors = np.sqrt(np.diag(covariance))

    result = js.fit(line, {"b": 0.0, "a": 1e-3}, data, sigma=sigma, bounds={"a": (0, 10)})
    assert (result.converged, result.identifiable, result.names) == (True, True, ("b", "a"))
    assert_allclose(list(result.params.values()), best, atol=1e-3 * errors.max())
    assert_allclose(list(result.stderr.values()), errors, rtol=1e-5)
    assert_allclose(result.correlation, covariance / np.outer(errors, errors))
    assert_allclose(result.prediction, result.params["a"] + result.params["b"] * LINE, atol=1e-14)
    assert_allclose(result.residual, result.prediction - data, equal_nan=True)
    assert_allclose(
        [result.loss, result.history[-1]], np.nansum((result.residual / sigma) ** 2) / 2
    )
    assert f"{result.correlation[0, 1]:.2f}" in repr(result)


def float32_line(start, unit=1.0, **options):
    """A fitted line, and the right slope and intercept."""
    x, data = LINE.astype(np.float32), 2 + 3 * LINE + noise(200, 0.1)
    with jax.enable_x64(False):
        result = js.fit(lambda p: unit * (p["a"] + p["b"] * x), start, unit * data, **options)
    return result, np.polyfit(LINE, data, 1)


@pytest.mark.parametrize("bounds", [(-1e5, 1e5), (-1e6, None), (None, 1e6), (0, 1e9)])
def test_distant_bounds_do_not_defeat_float32(bounds):
    result, expected = float32_line({"b": 1.0, "a": 1.0}, bounds={"a": bounds})
    assert result.converged
    assert_allclose(list(result.params.values()), expected, atol=2e-3)


@pytest.mark.parametrize("sigma", [None, 1e17])
def test_data_whose_squares_overflow_are_fitted(sigma):
    result, expected = float32_line({"b": 1.0, "a": 1.0}, unit=1e18, sigma=sigma)
    assert_allclose(list(result.params.values()), expected, atol=2e-3)


def test_a_penalty_without_sigma_gets_a_remark():
    data = 2 + 3 * LINE + noise(200, 0.1)
    result = js.fit(line, {"a": 1.0, "b": 1.0}, data, penalty=lambda p: 1e-3 * p["b"] ** 2)
    assert "as if the noise were 1" in result.message


def test_a_penalty_acts_as_a_prior():
    result = js.fit(
        lambda p: p["c"] * np.ones(2),
        {"c": np.zeros(2)},
        [4, 8],
        sigma=1,
        penalty=lambda p: 1.5 * (p["c"] ** 2).sum(),
    )
    assert result.names == ("c[0]", "c[1]")
    assert_allclose([result.params["c"], result.stderr["c"]], [[1, 2], [0.5, 0.5]], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.validation
def test_intervals_cover_the_truth_at_their_rate(compilations):
    truth = {"eps": 0.15, "theta": 0.4}
    model = jax.jit(snapshots)
    clean, misses = np.asarray(model(truth)), []
    for seed in range(100):
        data = clean + noise(clean.shape, 0.05, seed)
        result = js.fit(model, {"eps": 0.2, "theta": 0.3}, data)
        assert result.converged
        misses.append([(result.params[k] - truth[k]) / result.stderr[k] for k in truth])
        if seed == 3:
            compilations.clear()
    assert not compilations
    # 200 draws: the binomial standard deviation is 1.5%.
    assert 0.91 <= np.mean(np.abs(misses) < 1.96) <= 0.99
    assert_allclose(np.std(misses, axis=0), 1, atol=0.2)


@pytest.mark.parametrize("eps", [1e-3, 1])
@pytest.mark.parametrize("bounds", [None, {"eps": POSITIVE, "theta": (0, 1)}])
@pytest.mark.validation
def test_no_scaling_is_needed(eps, bounds):
    grid = js.Grid(48, bounds=(0, 40 * eps))
    data = snapshots({"eps": eps, "theta": 0.3}, grid)
    result = js.fit(
        lambda p: snapshots(p, grid), {"eps": 3 * eps, "theta": 0.9}, data, bounds=bounds
    )
    assert result.converged
    assert_allclose(list(result.params.values()), [eps, 0.3], rtol=1e-9)


@pytest.mark.validation
def test_float32_converges_too():
    truth = {"eps": 0.15, "theta": 0.4}
    data = np.asarray(snapshots(truth)) + noise((4, 48), 0.01)
    double = js.fit(snapshots, {"eps": 0.2, "theta": 0.3}, data)
    with jax.enable_x64(False):
        u0 = U0.astype(np.float32)
        single = js.fit(lambda p: snapshots(p, u0=u0), {"eps": 0.4, "theta": 0.15}, data)
    assert single.converged
    for name in truth:
        error = float(double.stderr[name])
        assert_allclose(single.params[name], double.params[name], atol=error / 10)
        assert_allclose(single.stderr[name], error, rtol=0.01)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05), optax.lbfgs()])
def test_the_search_steps_back_from_a_failure(optimizer):
    tried = []

    def model(params):
        jax.debug.callback(lambda a: tried.append(float(a)), params["a"])
        return params["a"] ** 3 * jnp.where(params["a"] > 1.02, jnp.nan, jnp.ones(8))

    result = js.fit(model, {"a": 0.7}, np.ones(8), optimizer=optimizer)
    jax.effects_barrier()
    assert max(tried) > 1.02
    assert_allclose(result.params["a"], 1, rtol=1e-6)


@pytest.mark.slow
def test_degenerate_parameters_are_named():
    data = snapshots({"eps": 0.15, "theta": 0.4}) + noise((4, 48), 0.01)
    start = {"eps": 0.2, "theta": 0.3, "theta_c": 1.2, "m": 0.9, "offset": 0.0}
    result = js.fit(lambda p: snapshots(p) + p["offset"], start, data)
    assert result.identifiable is False
    assert "cannot separate eps, theta, theta_c, m:" in result.message
    assert np.isinf(result.stderr["eps"])
    assert 0 < result.stderr["offset"] < 0.01
    assert_allclose(result.params["m"] * result.params["theta"], 0.4, rtol=0.05)


def test_a_parameter_that_only_moves_round_off_is_not_determined():
    result = js.fit(lambda p: p["a"] * LINE + 1e-18 * p["b"], {"a": 1.0, "b": 1.0}, 2 * LINE)
    assert "cannot determine b" in result.message


@pytest.mark.slow
def test_several_experiments_with_an_energy_curve():
    def model(params):
        equation = js.AllenCahn(eps=params["eps"], mobility=params["m"])
        us = jax.vmap(lambda u0: js.solve(equation, GRID, u0, [0, 1, 2], dt=0.1).us)(starts)
        return {"fields": us[:, -1], "energy": js.energy(equation, GRID, us)}

    starts, sigma = np.stack([U0, -(U0**2)]), {"fields": 0.05, "energy": 1e-3}
    clean = model({"eps": 0.2, "m": 1.5})
    data = {name: clean[name] + noise(clean[name].shape, sigma[name]) for name in clean}
    result = js.fit(model, {"eps": 0.1, "m": 1.0}, data, sigma=sigma)
    assert abs(result.params["eps"] - 0.2) < 3 * result.stderr["eps"] < 0.01
    assert abs(result.params["m"] - 1.5) < 3 * result.stderr["m"] < 0.02


@pytest.mark.parametrize(("optimizer", "error"), [(None, 1e-3), (optax.adam(0.03), 0.02)])
@pytest.mark.validation
def test_a_whole_field_can_be_the_unknown(optimizer, error):
    def model(params):
        return js.solve(js.AllenCahn(eps=0.15), GRID, params["u0"], [0, 0.5], dt=0.1).final

    result = js.fit(
        model,
        {"u0": np.zeros(48)},
        model({"u0": U0}),
        bounds={"u0": (-1, 1)},
        penalty=lambda p: 1e-6 * (jnp.diff(p["u0"]) ** 2).sum(),
        optimizer=optimizer,
        max_iterations=2000,
    )
    assert_allclose(result.params["u0"], U0, atol=error)
    assert (result.stderr, result.correlation, result.identifiable) == (None, None, None)
    assert "No error bars" in repr(result)


def wave(params):
    return jnp.sin(params["k"] * LINE)


@pytest.mark.parametrize(
    ("reason", "call"),
    [
        ("max_iterations", lambda: js.fit(wave, {"k": 1.0}, np.sin(2 * LINE), max_iterations=1)),
        (
            "k against a bound",
            lambda: js.fit(wave, {"k": 1.0}, np.sin(2 * LINE), bounds={"k": (0, 1.5)}),
        ),
        ("does not explain", lambda: js.fit(wave, {"k": 40.0}, np.sin(9 * LINE))),
        (
            "model fails",
            lambda: js.fit(
                lambda p: wave(p) + 0 * jnp.log(1.5 - p["k"]), {"k": 1.0}, np.sin(2 * LINE)
            ),
        ),
    ],
)
def test_a_wrong_answer_is_never_confident(reason, call):
    result = call()
    assert not result.converged
    assert reason in result.message
    assert np.isnan(result.stderr["k"])


def test_too_small_a_sigma_does_not_shrink_the_error_bars():
    data = LINE + noise(200, 0.1)
    honest, boastful = (js.fit(line, {"a": 1.0, "b": 0.5}, data, sigma=s) for s in (None, 0.01))
    assert_allclose(boastful.stderr["b"], honest.stderr["b"], rtol=1e-4)
    assert "times sigma" in boastful.message


def test_a_small_pattern_in_the_residual_is_pointed_out():
    data = LINE + 1e-6 * np.exp(-1e4 * (LINE - 0.5) ** 2)
    result = js.fit(line, {"a": 1.0, "b": 0.5}, data)
    assert result.converged
    assert "residuals are correlated" in result.message


def test_a_variable_that_the_model_reads_is_never_stale():
    gain = [1.0]

    def model(params):
        return gain[0] * params["a"] * LINE

    assert_allclose(js.fit(model, {"a": 1.0}, 6 * LINE).params["a"], 6)
    gain[0] = 2.0
    assert_allclose(js.fit(model, {"a": 1.0}, 6 * LINE).params["a"], 3)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        (r"data has shape \(3,\).*\(200,\)", {"data": np.zeros(3)}),
        ("not laid out like", {"model": lambda p: {"u": wave(p)}}),
        ("strictly inside its bounds", {"bounds": {"k": (1, 2)}}),
        (r"bounds names \['q'\]", {"bounds": {"q": (1, 2)}}),
        ("low < high", {"bounds": {"k": (2, 0)}}),
        ("No data is left", {"data": LINE * np.nan}),
        ("infinity", {"data": LINE + np.inf}),
        ("sigma must be finite and positive", {"sigma": 0}),
        ("sigma has shape", {"sigma": np.ones(3)}),
        ("nothing to fit", {"initial": {}}),
        ("model is NaN or infinite at the start", {"model": lambda p: wave(p) * np.nan}),
        (
            "NaN at the start, because theta must be finite and positive",
            {
                "model": lambda p: snapshots({"eps": 0.2, "theta": -p["k"]}),
                "data": np.zeros((4, 48)),
            },
        ),
        ("penalty must return one number", {"penalty": wave}),
    ],
)
def test_bad_input_is_refused_by_name(message, change):
    with pytest.raises(ValueError, match=message):
        js.fit(**{"model": wave, "initial": {"k": 1.0}, "data": LINE} | change)


@pytest.mark.parametrize(
    "options", [{}, {"sigma": 0.05}, {"penalty": lambda p: 1e-12 * p["k"] ** 2}]
)
def test_a_false_minimum_is_caught_through_gaps_and_a_slight_penalty(options):
    data = np.where(np.arange(200) % 7, np.nan, np.sin(9 * LINE) + noise(200, 0.05))
    assert "does not explain" in js.fit(wave, {"k": 40.0}, data, **options).message


def test_blurred_noise_gets_a_remark_and_keeps_its_answer():
    blurred = np.convolve(noise(203, 0.05), np.ones(4), "valid")
    result = js.fit(wave, {"k": 8.0}, np.sin(9 * LINE) + blurred)
    assert result.converged
    assert "correlated" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_an_unbounded_eps_is_not_trapped_at_zero(seed):
    u0 = 0.3 * np.sin(3 * X)
    data = snapshots({"eps": 0.1, "theta": 0.3}, u0=u0) + noise((4, 48), 0.05, seed)
    start, bounds = {"eps": 0.3, "theta": 0.9}, {"theta": (0, 1)}
    result = js.fit(lambda p: snapshots(p, u0=u0), start, data, bounds=bounds)
    assert abs(result.params["eps"] - 0.1) < 4 * result.stderr["eps"] < 0.02


def test_a_field_fit_restarted_at_its_minimum_has_converged():
    def fit(start):
        return js.fit(
            lambda p: jnp.tanh(p["u"]),
            {"u": start},
            U0,
            penalty=lambda p: (jnp.diff(p["u"]) ** 2).sum(),
        )

    assert fit(fit(0 * U0).params["u"]).converged


class OpenVariable:
    """Like a variable of an open NetCDF file, it is no masked array but gives one when read."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


@pytest.mark.parametrize(
    "packed",
    [
        list,
        collections.deque,
        lambda frames: (frames[0], jnp.asarray(frames[1].filled(np.nan))),
        lambda frames: [list(frame) for frame in frames],
        lambda frames: OpenVariable(frames),
        lambda frames: [OpenVariable(frame) for frame in frames],
    ],
    ids=["list", "deque", "mixed", "entries", "variable", "variables"],
)
def test_masked_data_is_left_out_however_it_is_packed(packed):
    hidden = np.arange(400).reshape(2, 200) % 7 == 0
    frames = np.ma.array(np.where(hidden, 99, 2 - 3 * LINE), mask=hidden)
    result = js.fit(lambda p: jnp.stack([line(p)] * 2), {"a": 1.0, "b": 1.0}, packed(frames))
    assert_allclose(list(result.params.values()), [2, -3])
    assert (np.isnan(result.residual) == hidden).all()


def test_products_ask_for_the_highest_precision():
    """A CPU gives it anyway, so only the program shows whether a GPU would use TF32."""
    free = unknowns({"c": np.ones(2)}, None, ())
    misfit = misfit_of(lambda p: p["c"], lambda p: (p["c"] ** 2).sum(), free, [4, 8], 1)
    program = jax.jit(penalty_along).lower(misfit, free.start, [np.eye(2)]).as_text()
    products = [text for text in program.splitlines() if "dot_general" in text]
    assert {"HIGHEST, HIGHEST" in text for text in products} == {True}


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
@pytest.mark.parametrize("bounds", [None, {"a": (0, 10), "b": (0, None)}], ids=["free", "bounded"])
def test_an_optimizer_of_optax_reaches_the_optimum(optimizer, bounds):
    data, options = 0.5 + 3 * LINE + noise(200, 0.1), {"bounds": bounds, "max_iterations": 1000}
    result = js.fit(line, {"b": 1.0, "a": 1.0}, data, sigma=0.1, optimizer=optimizer, **options)
    assert result.converged
    assert_allclose(list(result.params.values()), np.polyfit(LINE, data, 1), atol=1e-3)


def test_a_long_step_does_not_strand_a_parameter_on_its_bound():
    # The first gradient is 1,200, which as a step would leave exp(−1,200) of the way to the bound.
    options = {"bounds": {"a": POSITIVE}, "optimizer": optax.sgd(1.0)}
    result = js.fit(lambda p: p["a"], {"a": 35.0}, 1.0, sigma=1, **options)
    assert_allclose(result.params["a"], 1, atol=1e-3)


def test_an_optimizer_that_climbs_leaves_the_best_point_that_it_met():
    # From 0 the steps lead to 1.5, 2.25 and, once the rate has jumped, to 9.75 and −57.75.
    optimizer = optax.sgd(lambda count: jnp.where(count < 2, 0.5, 10))
    result = js.fit(lambda p: p["a"], {"a": 0.0}, 3.0, optimizer=optimizer, max_iterations=4)
    assert_allclose(result.history, (np.array([1.5, 2.25, 9.75, -57.75]) - 3) ** 2 / 2)
    assert_allclose([result.params["a"], result.prediction, result.loss], [2.25, 2.25, 0.75**2 / 2])
    assert not result.converged


NOISY = LINE + noise(200, 0.1)
FINDINGS = {
    "": {},
    "max_iterations": {"max_iterations": 0},
    "at_bound": {"bounds": {"b": (0, 0.7)}},
    "no_descent": {"model": lambda p: line(p) + 0 * jnp.log(0.7 - p["b"])},
    "poor_fit": {"data": np.sin(20 * LINE)},
    "too_many_unknowns": {"model": lambda p: p["u"], "initial": {"u": LINE}},
    "unidentifiable": {"model": lambda p: 1 + (p["a"] + p["b"]) * LINE},
    "residual_above_sigma": {"sigma": 0.01},
    "too_few_data": {"data": np.where(LINE % 1 == 0, 1 + LINE, np.nan)},
    "correlated_residual": {"data": 1 + LINE + 1e-3 * np.sin(20 * LINE)},
    "penalty_without_sigma": {"penalty": lambda p: 1e-3 * p["b"] ** 2},
    "large_error": {"sigma": 100},
    "residual_above_sigma correlated_residual": {
        "data": 1 + LINE + 1e-3 * np.sin(20 * LINE),
        "sigma": 1e-5,
    },
}


@pytest.mark.parametrize("names", FINDINGS)
def test_findings_name_each_reason_for_doubt(names):
    plain = {"model": line, "initial": {"a": 0.5, "b": 0.5}, "data": 1 + NOISY}
    result = js.fit(**plain | FINDINGS[names])
    assert tuple(finding.name for finding in result.findings) == tuple(names.split())
    assert result.converged == (
        names not in {"max_iterations", "at_bound", "no_descent", "poor_fit"}
    )
    said = " ".join(finding.message for finding in result.findings)
    assert result.message.removeprefix("Converged.").strip() == said


def test_a_warning_of_the_solver_is_a_finding():
    def model(params):
        return js.step(js.AllenCahn(eps=params["eps"]), GRID, U0, 0.1)

    with pytest.warns(js.JaxstrangWarning):
        result = js.fit(model, {"eps": 0.02}, model({"eps": 0.01}), sigma=1e-6)
    (finding,) = result.findings
    assert (finding.name, "too thin" in finding.message) == ("solver_warning", True)


def test_a_linear_problem_within_reach_takes_one_step():
    result = js.fit(line, {"a": 0.8, "b": 1.3}, 1 + NOISY)
    assert result.iterations == 1
    assert_allclose([result.params["b"], result.params["a"]], np.polyfit(LINE, 1 + NOISY, 1))


def test_a_large_residual_does_not_make_the_search_crawl():
    # Near the minimum, which is at 0, a Gauss-Newton step goes only a tenth of the way.
    def model(params):
        return jnp.stack([params["x"], 0.9 * params["x"] ** 2 + params["x"]])

    result = js.fit(model, {"x": 0.5}, [-1, 1], sigma=1, max_iterations=15)
    assert abs(result.params["x"]) < 0.01
