"""`System` and `Field`, beyond what the conformance suite asks of every equation."""

import dataclasses
import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from jaxstrang._base.pytree import member
from jaxstrang._tracing import programs
from tests import reference
from tests.cases import CASES, FIELDS, PLANE, WALLS, Units, flat
from tests.helpers import assert_close, differences

pytestmark = pytest.mark.usefixtures("quick_compilation")

REACTING, ALLOY = (
    CASES[name].model.build(CASES[name].model.point, Units()) for name in ("reacting", "alloy")
)
POINT = js.Grid(1)


def double_well(**options):
    return js.System(
        fields={"c": js.Field(**options)}, density=lambda u: (u["c"] ** 2 - 1) ** 2 / 4
    )


def of_rates(rates, names="a"):
    return js.System(fields=dict.fromkeys(names, js.Field()), rates=rates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("reacting", js.ETDRK4()), ("reacting", js.Implicit()), ("alloy", js.ETDRK4())],
    ids=str,
)
def test_the_other_methods_have_order_four(name, method):
    case = CASES[name]
    equation, rate = case.model.build(case.model.point, Units()), case.model.rate
    exact = reference.trajectory(
        functools.partial(rate, case.model.point, case.grid), FIELDS, [0, 1]
    )
    runs = [
        js.solve(equation, case.grid, FIELDS, [0, 1], dt=x, method=method) for x in (0.02, 0.01)
    ]
    errors = [abs(flat(run.us) - flat(exact)).max() for run in runs]
    assert_allclose(reference.orders(errors), 4, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape", "options", "error"),
    [
        (js.AllenCahn, (12,), {"dt": 0.05}, 1e-7),
        (js.AllenCahn, (12,), {"dt": 1.0, "method": js.Extrapolated(order=4)}, 1e-11),
        (js.CahnHilliard, (4, 3, 2), {"dt": 0.05}, 1e-11),
    ],
)
def test_one_field_agrees_with_the_named_equations(kind, shape, options, error):
    grid, u0 = js.Grid(shape, bounds=(0, 4), boundary="neumann"), reference.rough(shape)
    system = double_well(kappa=1.5**2, mobility=0.7, conserved=kind is js.CahnHilliard)
    named = kind(eps=1.5, mobility=0.7)
    found = js.solve(system, grid, {"c": u0}, [0, 1], **options)
    expected = js.solve(named, grid, u0, [0, 1], **options)
    assert found.method == expected.method
    assert_allclose(found.final["c"], expected.final, atol=error, rtol=0)


def test_energies_and_potentials_are_those_of_the_named_equation_for_stacks_of_states():
    grid = dataclasses.replace(PLANE, boundary=WALLS)
    us, named = reference.rough((3, 2, *grid.shape)), js.AllenCahn(eps=0.5)
    system = js.System(
        fields={"c": js.Field(kappa=0.25, count=2, boundary=WALLS)},
        density=lambda u: ((u["c"] ** 2 - 1) ** 2).sum(0) / 4,
    )
    assert_allclose(js.energy(system, PLANE, {"c": us}), js.energy(named, grid, us).sum(1))
    found = js.chemical_potential(system, PLANE, {"c": us})["c"]
    assert_allclose(found, js.chemical_potential(named, grid, us), atol=1e-14)


def test_the_potential_of_a_density_with_gradients_is_the_derivative_of_the_energy():
    def density(u):
        along, across = js.calculus.gradient(PLANE, u["a"])
        return (along**4 + across**2) * (1 + PLANE.coords()[0])

    system, u = js.System(fields={"a": js.Field(kappa=0.3)}, density=density), FIELDS["a"]
    slopes = differences(lambda x: js.energy(system, PLANE, {"a": x.reshape(u.shape)}), u.ravel())
    mu = js.chemical_potential(system, PLANE, {"a": u})["a"]
    assert_close(mu.ravel() * np.prod(PLANE.spacing), slopes)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 2.0}, {"tol": 1e-4}])
def test_without_rates_the_energy_falls(options):
    fields = ALLOY.fields | {"a": js.Field(kappa=0.4, conserved="tol" in options)}
    system = dataclasses.replace(ALLOY, fields=fields)
    us = js.solve(system, PLANE, FIELDS, np.arange(0, 12, 2), **options).us
    assert (np.diff(js.energy(system, PLANE, us)) < 0).all()


def test_the_default_method_suits_the_fields():
    def default(system, **options):
        return jax.eval_shape(lambda: js.solve(system, PLANE, FIELDS, [0, 1], **options)).method

    assert default(REACTING, dt=0.1) == js.Strang()
    assert default(REACTING, tol=0.1) == js.ETDRK4()
    assert default(ALLOY, dt=0.1) == js.Implicit()


def test_a_long_step_of_the_reaction_is_divided_and_keeps_its_derivatives():
    def run(x):
        system = double_well(mobility=x[0])
        return js.step(system, POINT, {"c": x[1:]}, 4.0)["c"][0]

    def exact(x):
        return reference.double_well_flow(x[1], 4 * x[0])

    for point in np.array([[1, 0.01], [0.5, 30]]):
        value, gradient = jax.jit(jax.value_and_grad(run))(point)
        assert_allclose(value, exact(point), atol=1e-3)
        assert_close(gradient, differences(run, point, 1e-6))


def test_a_chain_of_species_rises_from_nothing():
    def rates(t, u):
        return {b: u[a] - u[b] for a, b in zip("abcde", "bcdef", strict=True)}

    u0 = {name: np.array([1.0 * (name == "a")]) for name in "abcdef"}
    found = js.solve(of_rates(rates, "abcdef"), POINT, u0, [0, 2], dt=0.1).check().final
    matrix = np.eye(6, k=-1) - np.diag([0, 1, 1, 1, 1, 1])
    assert_allclose(flat(found), scipy.linalg.expm(2 * matrix)[:, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("rates", "method", "status"),
    [
        (lambda t, u: {"a": u["a"] ** 2}, js.Strang(), "NOT_CONVERGED"),
        (lambda t, u: {"a": -1e6 * (u["a"] - jnp.cos(t))}, js.Strang(), "NOT_CONVERGED"),
        (lambda t, u: {"a": -1.5 * u["a"]}, js.ETDRK4(), "BLOW_UP"),
    ],
)
def test_a_step_that_cannot_be_right_fails(rates, method, status):
    with pytest.warns(js.JaxstrangWarning, match=status):
        run = js.solve(of_rates(rates), POINT, {"a": [1.0]}, [0, 2], dt=2, method=method)
    assert np.isnan(run.final["a"]).all()


def test_the_reaction_follows_a_forcing_within_a_long_step():
    system = of_rates(lambda t, u: {"a": jnp.sin(20 * t)})
    found = js.solve(system, POINT, {"a": [0]}, [0, 2], dt=1).final["a"]
    assert_allclose(found, (1 - np.cos(40)) / 20, atol=1e-4)


def test_etdrk4_fails_where_a_coupling_is_unstable_and_only_there():
    def run(system, u0, dt):
        return js.solve(system, POINT, u0, [0, 40 * dt], dt=dt, method=js.ETDRK4()).final

    stack = js.System(
        fields={"a": js.Field(count=2)}, density=lambda u: jnp.diff(u["a"], axis=0)[0] ** 2 / 2
    )
    assert_allclose(run(stack, {"a": [[0], [1]]}, 1.2)["a"], 0.5, atol=1e-9)
    with pytest.warns(js.JaxstrangWarning, match="BLOW_UP"):
        run(stack, {"a": [[0], [1]]}, 1.45)
    spring = of_rates(lambda t, u: {"a": u["b"], "b": -1e8 * u["a"]}, "ab")
    assert_allclose(run(spring, {"a": [1], "b": [0]}, 1e-5)["a"], np.cos(4), atol=1e-5)


def turing(t, u):
    return {"a": 0.1 - u["a"] + u["a"] ** 2 * u["b"], "b": 0.9 - u["a"] ** 2 * u["b"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "rest", "end", "method"),
    [
        (double_well(kappa=1, conserved=True), {"c": 0.3}, 100, js.Implicit()),
        (double_well(kappa=1), {"c": 0}, 16, js.ETDRK4()),
        (
            js.System(fields={"a": js.Field(kappa=1), "b": js.Field(kappa=40)}, rates=turing),
            {"a": 1, "b": 0.9},
            40,
            js.Implicit(),
        ),
    ],
)
def test_adaptive_steps_do_not_pass_over_an_instability_below_tol(system, rest, end, method):
    grid = js.Grid(32, bounds=(0, 32))
    u0 = {name: level + reference.rough(32, 1e-6) for name, level in rest.items()}
    found = js.solve(system, grid, u0, [0, end], tol=1e-4, method=method).final
    expected = js.solve(system, grid, u0, [0, end], dt=0.02, method=js.ETDRK4()).final
    assert np.ptp(jax.tree.leaves(expected)[0]) > 0.1
    assert_allclose(flat(found), flat(expected), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [js.Implicit(), js.ETDRK4()], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_adaptive_steps_follow_an_oscillation_that_grows_far_below_tol(method, dtype):
    """Non-reciprocal Cahn-Hilliard, in which each faint mode of a + ib has a known rate."""
    grid = js.Grid(32, bounds=(0, 32))
    laplacian = functools.partial(js.calculus.laplacian, grid)
    system = js.System(
        fields=dict.fromkeys("ab", js.Field(kappa=1, conserved=True)),
        density=lambda u: sum((x**2 - 1) ** 2 / 4 for x in u.values()),
        rates=lambda t, u: {"a": 3 * laplacian(u["b"]), "b": -3 * laplacian(u["a"])},
    )
    a, b = reference.rough((2, 32), 1e-8, dtype=dtype)
    exact = reference.of_laplacian(grid, lambda k2: np.exp(20 * k2 * (1 - k2 + 3j)), a + 1j * b)

    def error(tol):
        found = js.solve(system, grid, {"a": a, "b": b}, [0, 20], tol=tol, method=method).final
        return abs(np.asarray(found["a"]) + 1j * np.asarray(found["b"]) - exact).max()

    assert error(1e-3) < 0.05 * abs(exact).max()
    if dtype == np.float64:  # In float32 the allowance for round-off then sets the steps.
        assert error(1e-5) < 0.005 * abs(exact).max()


@pytest.mark.slow
def test_adaptive_steps_follow_such_an_oscillation_in_a_function_of_time():
    def spiral(t):
        def rates(_, u):
            return {"a": t / 1700 * u["a"] - 3 * u["b"], "b": 3 * u["a"] + t / 1700 * u["b"]}

        return js.System(fields=dict.fromkeys("ab", js.Field()), rates=rates)

    u0 = {"a": [1e-8], "b": [0.0]}
    run = js.solve(spiral, js.Grid(1), u0, [0, 170], tol=1e-3, method=js.Implicit())
    assert_allclose(np.hypot(*run.final.values()), 1e-8 * np.exp(8.5), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("drift", [0, 1e-6])
def test_steps_lengthen_again_once_an_oscillation_has_died_away(dtype, drift):
    def rates(t, u):
        a, b, c = u["a"], u["b"], u["c"]
        return {"a": c - a - 3 * b, "b": 3 * a - b, "c": -drift * c}

    u0 = {"a": np.sin(np.arange(32) * np.pi / 16), "b": np.zeros(32), "c": np.ones(32)}
    system = js.System(fields=dict.fromkeys("abc", js.Field(kappa=1)), rates=rates)
    u0, grid = jax.tree.map(dtype, u0), js.Grid(32, bounds=(0, 32))
    run = js.solve(system, grid, u0, [0, 1e6], tol=1e-4, method=js.Implicit())
    assert_allclose(run.final["b"], 0.3 * np.exp(-1e6 * drift), rtol=1e-3)
    assert run.steps < 300


@pytest.mark.slow
def test_a_system_may_vary_in_time_feed_a_conserved_stack_and_stop_on_an_event():
    def system(t):
        field = js.Field(kappa=1 + t, conserved=True, count=2)
        return js.System(fields={"b": field}, rates=lambda t, u: {"b": -u["b"]})

    u0 = {"b": 1 + FIELDS["b"]}
    run = js.solve(system, PLANE, u0, [0, 5], tol=1e-7, until=lambda t, u: u["b"][1].mean() - 0.5)
    assert_allclose(run.ts[-1], np.log(2 * u0["b"][1].mean()), rtol=1e-6)
    assert_allclose(
        run.final["b"].mean((1, 2)), u0["b"].mean((1, 2)) * np.exp(-run.ts[-1]), rtol=1e-6
    )


def test_the_program_does_not_grow_with_the_stack():
    def size(count):
        system = dataclasses.replace(ALLOY, fields=ALLOY.fields | {"b": js.Field(count=count)})
        u = FIELDS | {"b": np.zeros((count, *PLANE.shape))}
        jaxpr = jax.make_jaxpr(lambda u: js.step(system, PLANE, u, 0.1))(u)
        return len(list(programs.all_equations(jaxpr)))

    assert size(3) == size(64) > 100  # The step's own equations are among those counted.


def test_a_batch_has_its_last_fields_and_a_sweep_names_them():
    def run(kappa):
        return js.solve(double_well(kappa=kappa), js.Grid(3), {"c": [0, 0.5, 1]}, [0, 1], dt=0.5)

    batch = jax.vmap(run)(np.array([3.0, 4.0]))
    assert_array_equal(batch.final["c"], batch.us["c"][:, -1])
    swept = js.sweep(lambda kappa: run(kappa).final, {"kappa": [3.0, 4.0]})
    assert_allclose(swept["c"], batch.final["c"])


@pytest.fixture(scope="module")
def solution():
    def observe(t, u):
        return {"a": u["a"].mean()}

    return js.solve(REACTING, PLANE, FIELDS, [0, 0.1, 0.2], dt=0.1, observe=observe)


def test_a_file_has_one_variable_for_each_field(solution, tmp_path):
    js.save(tmp_path / "run.nc", solution)
    loaded = js.load(tmp_path / "run.nc")
    assert js.to_xarray(loaded)["b"].dims == ("t", "b_dim_0", "x", "y")
    assert_array_equal(flat((loaded.us, loaded.observed)), flat((solution.us, solution.observed)))
    assert loaded.equation.fields == REACTING.fields
    with pytest.raises(ValueError, match=r"cannot store.*its density.*density="):
        js.energy(loaded.equation, PLANE, loaded.final)
    whole = dataclasses.replace(loaded.equation, density=REACTING.density, rates=REACTING.rates)
    again = js.step(whole, loaded.grid, member(loaded.us, 1), 0.1, t=0.1)
    assert_allclose(flat(again), flat(solution.final), atol=1e-14)


def test_a_stored_system_still_loads(solution):
    stored = js.load(pathlib.Path(__file__).parent / "data/format-2-system.nc")
    assert_allclose(
        flat((stored.us, stored.observed)), flat((solution.us, solution.observed)), atol=1e-12
    )
    assert (stored.equation.fields, stored.grid) == (REACTING.fields, PLANE)


def test_any_name_of_a_field_survives_a_file_and_a_figure(tmp_path):
    names = ["u", "x", "η", "Na+", "a/b", "$\\frac$", "field_0", "type", "", "theta"]
    u0 = {name: np.full(2, 1.0 * i) for i, name in enumerate(names)}
    js.save(tmp_path / "run.nc", js.solve(of_rates(None, names), js.Grid(2), u0, [0], dt=1))
    loaded = js.load(tmp_path / "run.nc")
    assert {name: u[0] for name, u in loaded.final.items()} == {k: u[0] for k, u in u0.items()}
    assert {"u", "η", "Na+"} <= set(js.to_xarray(loaded))
    js.plot.field(loaded)[0].figure.canvas.draw()


def test_figures_show_each_field_and_a_stack_as_one_picture(solution):
    plain, stack = js.plot.field(solution, index=0)
    assert_array_equal(plain.images[0].get_array(), FIELDS["a"].T)
    assert_array_equal(np.floor(stack.images[0].get_array()), abs(FIELDS["b"]).argmax(0).T)
    assert js.plot.field(solution.final, PLANE, key="b").images[0].colorbar.ax.get_ylabel() == "b"
    assert js.plot.snapshots(solution).shape == (2, 3)
    energies = js.plot.diagnostics(solution)[0].lines[0].get_ydata()
    assert_allclose(energies, js.energy(REACTING, PLANE, solution.us))
    assert "data:image/png" in js.plot.animate(solution)._repr_html_()
    assert [slider.description for slider in js.plot.explore(solution).children[:-1]] == ["t"]
    with pytest.raises(ValueError, match=r"key must be one of the fields \['a', 'b'\]"):
        js.plot.field(solution, key="c")


def changed(**changes):
    return dataclasses.replace(ALLOY, **changes)


def with_walls(name, boundary):
    return changed(
        fields=ALLOY.fields | {name: dataclasses.replace(ALLOY.fields[name], boundary=boundary)}
    )


@pytest.mark.parametrize(
    ("message", "system", "changes"),
    [
        (
            r"u0 must be a dict of the fields \['a', 'b'\], got the keys \['a'\]",
            ALLOY,
            {"u0": {"a": 0}},
        ),
        ("u0 must be a dict.*got ndarray", ALLOY, {"u0": FIELDS["a"]}),
        (
            r"u0\['b'\] has shape \(8, 3\), but with count=2",
            ALLOY,
            {"u0": dict.fromkeys("ab", FIELDS["a"])},
        ),
        (r"u0\['b'\] must be finite", ALLOY, {"u0": FIELDS | {"b": FIELDS["b"] * np.nan}}),
        (r"density must give a field.*shape \(\)", changed(density=lambda u: u["a"].sum()), {}),
        (r"density must give a field.*\(2, 8, 3\)", changed(density=lambda u: u["b"]), {}),
        ("density must give a field.*gave dict", changed(density=lambda u: u), {}),
        (
            r"density fails on the key 'c'.*fields \['a', 'b'\]",
            changed(density=lambda u: u["c"]),
            {},
        ),
        (r"rates is called as rates\(t, u\)", changed(rates=lambda u: u), {}),
        (r"keys among \['a', 'b'\].*\['c'\]", changed(rates=lambda t, u: {"c": t}), {}),
        (r"shape \(\) or \(8, 3\) for 'a'", changed(rates=lambda t, u: {"a": u["b"]}), {}),
        ("conserved field 'a' cannot have the walls", with_walls("a", WALLS), {}),
        ("field 'b'.*periodic for the grid and all", with_walls("b", "neumann"), {}),
        ("cannot split.*Implicit or ETDRK4", ALLOY, {"method": js.Strang()}),
        ("cannot use PRRK", REACTING, {"method": js.Strang(reaction=js.PRRK())}),
    ],
)
def test_bad_input_is_refused_by_name(message, system, changes):
    with pytest.raises(ValueError, match=message):
        js.solve(system, PLANE, **{"u0": FIELDS, "ts": [0, 1], "dt": 0.1} | changes)


def test_bad_settings_are_refused_by_name():
    for name, value in {"mobility": -1, "count": 0, "conserved": "yes", "boundary": "wall"}.items():
        with pytest.raises(ValueError, match=f"{name} must be"):
            js.Field(**{name: value})
    with pytest.raises(TypeError, match=r"fields\['c'\] must be like js.Field"):
        js.System(fields={"c": 1.0})
    with pytest.raises(ValueError, match="fields needs one or more"):
        js.System(fields={})


def test_the_energy_of_a_field_counts_the_slope_between_its_walls():
    grid = js.Grid(5, bounds=(0, 2), boundary=js.Dirichlet(1, -3))
    system = js.System(fields={"c": js.Field(kappa=0.5)})
    assert_allclose(js.energy(system, grid, {"c": 1 - 2 * grid.coords()[0]}), 0.5 / 2 * 2**2 * 2)
