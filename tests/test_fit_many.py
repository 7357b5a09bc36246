"""Fits of many unknowns: nuisances, pytrees, and a verdict that holds in any units."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstrang as js
from examples import fit_blurred

pytestmark = pytest.mark.usefixtures("quick_compilation")

LINE = np.linspace(0, 1, 20)


def linear_problem(count):
    """A matrix whose columns have much in common, and data with noise of 0.1."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(4 * count, count)) + random.normal(size=(4 * count, 1))
    return matrix, matrix @ random.normal(size=count) + random.normal(0, 0.1, 4 * count)


@pytest.mark.parametrize(("count", "unit"), [(10, 1.0), (60, 1e-9), (200, 1e7)])
@pytest.mark.parametrize("sigma", [0.1, None])
def test_error_bars_allow_for_a_nuisance_in_any_units(count, unit, sigma):
    matrix, data = linear_problem(count)
    best, (squares,), *_ = np.linalg.lstsq(matrix, data)
    covariance = np.linalg.inv(matrix.T @ matrix)[:2, :2] * (
        0.01 if sigma else squares / (3 * count)
    )
    errors = np.sqrt(np.diag(covariance))

    def model(p):
        return matrix @ jnp.concatenate([p["kept"] * unit, p["rest"] / unit])

    start = {"rest": np.full(count - 2, unit), "kept": np.ones(2) / unit}
    result = js.fit(model, start, data, sigma=sigma, nuisance=["rest"])
    assert (result.message, result.identifiable) == ("Converged.", True)
    assert (result.names, result.stderr["rest"]) == (("kept[0]", "kept[1]"), None)
    assert_allclose(result.params["kept"] * unit, best[:2], atol=errors.min() / 10)
    assert_allclose(result.stderr["kept"] * unit, errors, rtol=0.01)
    assert_allclose(result.correlation, covariance / np.outer(errors, errors), atol=0.01)
    assert f"array ({count - 2},)" in repr(result)
    assert js.plot.fit(result)[3].get_xlabel() == "kept[0]"


def test_what_a_nuisance_can_make_up_for_is_not_determined():
    matrix, data = linear_problem(40)
    start = {"a": 1.0, "rest": np.ones(40)}
    result = js.fit(lambda p: matrix @ (p["rest"] + p["a"]), start, data, nuisance="rest")
    assert (result.identifiable, result.stderr["a"]) == (False, np.inf)


def test_a_penalty_on_a_nuisance_acts_as_its_prior():
    data, start = np.random.default_rng(0).normal(3, 2**0.5, 200), {"a": 1.0, "rest": np.zeros(200)}
    options = {"sigma": 1, "penalty": lambda p: (p["rest"] ** 2).sum() / 2, "nuisance": ["rest"]}
    result = js.fit(lambda p: p["a"] + p["rest"], start, data, **options)
    assert_allclose([result.params["a"], result.stderr["a"]], [data.mean(), 0.1], rtol=0.01)


def test_many_unknowns_reach_the_minimum_though_their_units_differ():
    matrix, data = linear_problem(40)
    units = np.repeat([1e-7, 1, 1e9], [10, 20, 10])
    result = js.fit(lambda p: matrix @ (p["c"] / units), {"c": units}, data, sigma=0.1)
    assert result.converged
    assert result.loss < np.linalg.lstsq(matrix, data)[1][0] / 0.02 + 0.01


def test_many_unknowns_never_claim_a_minimum_that_is_far():
    matrix, data = linear_problem(40)
    least = np.linalg.lstsq(matrix, data)[1][0] / 0.02
    verdicts = []
    for most in (0, 10, 20, 30, 200):
        start = {"c": np.full(40, 1e4)}
        result = js.fit(lambda p: matrix @ p["c"], start, data, sigma=0.1, max_iterations=most)
        assert result.loss < least + 1 if result.converged else "max_iterations" in result.message
        verdicts.append(result.converged)
    assert (verdicts[0], verdicts[-1]) == (False, True)


def test_an_offset_in_float32_does_not_excuse_a_search_that_was_cut_short():
    data, optimizer = 3e4 + 20 + np.random.default_rng(0).normal(0, 5, 24_000), optax.adam(1e-3)
    with jax.enable_x64(False):
        result = js.fit(
            lambda p: jnp.full(24_000, 3e4 + p["b"]),
            {"b": 17.0},
            data,
            sigma=5,
            optimizer=optimizer,
            max_iterations=20,
        )
    assert "max_iterations was spent" in result.message


def test_an_array_that_starts_tiny_is_not_held_back():
    result = js.fit(lambda p: p["c"], {"c": np.full(40, 1e-8)}, np.ones(40), sigma=0.1)
    assert result.converged
    assert result.iterations < 15


@pytest.mark.parametrize("seed", range(3))
def test_one_of_many_that_has_reached_its_bound_is_named(seed):
    random = np.random.default_rng(seed)
    matrix, truth = random.normal(size=(200, 40)), random.normal(size=40)
    data, low = matrix @ truth + random.normal(0, 0.1, 200), truth[-1] + 0.1

    def model(p):
        return matrix @ jnp.append(p["c"], p["k"])

    start = {"c": np.ones(39), "k": low + 1}
    result = js.fit(model, start, data, sigma=0.1, bounds={"k": (low, None)})
    assert "press k against a bound" in result.message


def test_only_a_nuisance_may_rest_on_a_bound():
    matrix, data = linear_problem(40)
    low = np.linalg.lstsq(matrix, data)[0][1:].min() + 0.3
    limits = np.append(-np.inf, np.full(39, low)), np.inf
    best = scipy.optimize.lsq_linear(matrix, data, limits, "bvls").x

    def fit(**options):
        def model(p):
            return matrix @ jnp.append(p["a"], p["c"])

        start = {"a": 1.0, "c": np.ones(39)}
        return js.fit(model, start, data, sigma=1, bounds={"c": (low, None)}, **options)

    assert "against a bound" in fit().message
    result = fit(nuisance=["c"])
    assert result.converged
    assert_allclose(result.params["a"], best[0], atol=result.stderr["a"] / 10)


@pytest.mark.slow
def test_a_noisy_first_frame_is_fitted_with_the_errors_of_the_whole_jacobian():
    grid = js.Grid(160, bounds=(0, 16))

    def frames(p):
        return js.solve(js.AllenCahn(eps=p["eps"]), grid, p["first"], [0, 1, 2, 4], dt=0.25).us

    first = js.initial.noise(grid, 0, amplitude=0.2, correlation_length=0.3)
    data = frames({"eps": 0.1, "first": first}) + np.random.default_rng(0).normal(0, 0.05, (4, 160))
    result = js.fit(frames, {"eps": 0.15, "first": data[0]}, data, sigma=0.05, nuisance=["first"])
    columns = jax.jacfwd(lambda p: frames(p).ravel() / 0.05)(result.params)
    jacobian = np.column_stack([columns["eps"], columns["first"]])
    assert result.message == "Converged."
    assert_allclose(
        result.stderr["eps"] ** 2, np.linalg.inv(jacobian.T @ jacobian)[0, 0], rtol=0.02
    )
    assert abs(result.params["eps"] - 0.1) < 3 * result.stderr["eps"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    """Like a module of Equinox, it has leaves that are no weights."""

    weights: list
    activation: object
    width: int

    def __call__(self, x):
        return self.weights[0] * self.activation(x[: self.width]) + self.weights[1]


LAYER_DESIGN = np.column_stack([np.tanh(3 * LINE), np.ones(20), LINE])
LAYER_DATA = LAYER_DESIGN @ [2, -3, 0.5]
LBFGS = optax.lbfgs()


def fit_layer(bounds, optimizer):
    def model(p):
        return p["net"](3 * LINE) + p["line"]["slope"] * LINE

    start = {"net": Layer([np.array(1.0), np.array(1.0)], jnp.tanh, 20), "line": {"slope": 1}}
    return js.fit(model, start, LAYER_DATA, bounds=bounds, optimizer=optimizer)


@functools.cache
def pressed_layer(optimizer):
    """A fit whose weights may not be negative, and SciPy's answer to it."""
    limits = [0, 0, -np.inf], [5, 5, np.inf]
    best = scipy.optimize.lsq_linear(LAYER_DESIGN, LAYER_DATA, limits, "bvls")
    return fit_layer({"net": (0, 5)}, optimizer), best


@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["own", "optax"])
def test_initial_may_hold_any_pytree_and_bounds_follow_it(optimizer):
    result = fit_layer({"line": (0, None), "net": {"weights": [(0, 5), None]}}, optimizer)
    assert result.names == ("net.weights[0]", "net.weights[1]", "line['slope']")
    assert_allclose([*result.params["net"].weights, result.params["line"]["slope"]], [2, -3, 0.5])
    assert (result.params["net"].width, result.stderr["net"].width) == (20, None)
    assert "line['slope']  " in repr(result)
    pressed, best = pressed_layer(optimizer)
    assert not pressed.converged
    assert all(0 <= weight <= 5 for weight in pressed.params["net"].weights)
    assert_allclose(pressed.history.min(), best.cost, rtol=1e-9)


@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["own", "optax"])
def test_a_fit_that_is_pressed_against_its_bounds_ends_at_the_best_point_within_them(optimizer):
    result, best = pressed_layer(optimizer)
    found = [*result.params["net"].weights, result.params["line"]["slope"]]
    assert_allclose(found, best.x, rtol=0, atol=1e-3)
    assert "against a bound" in result.message


def test_a_list_of_numbers_is_one_array():
    result = js.fit(lambda p: p["c"] @ np.eye(2), {"c": [1, 2]}, [3, 4])
    assert_allclose(result.params["c"], [3, 4])


@pytest.mark.parametrize(
    ("message", "change"),
    [
        (r"nuisance names \['b'\]", {"nuisance": ["b"]}),
        (r"bounds names \['a/c'\]", {"bounds": {"a": {"c": (0, 1)}}}),
        (r"initial\['a'\]\['b'\] must be finite and strictly inside", {"bounds": {"a": (2, 3)}}),
        ("holds no floating-point number", {"initial": {"a": {"b": "text"}}}),
    ],
)
def test_bad_input_is_refused_by_name(message, change):
    arguments = {"model": lambda p: p["a"]["b"] * LINE, "initial": {"a": {"b": 1.0}}, "data": LINE}
    with pytest.raises(ValueError, match=message):
        js.fit(**arguments | change)


@pytest.mark.slow
@pytest.mark.validation
def test_the_recipe_for_blurred_movies_finds_the_truth():
    result = fit_blurred.recovered(fit_blurred.movie(0))
    assert result.findings == ()
    for name, truth in fit_blurred.TRUTH.items():
        assert abs(result.params[name] - truth) < 3 * result.stderr[name] < 0.04 * truth
