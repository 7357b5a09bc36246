"""A system's fields with `noise` or an `operator`."""

import dataclasses
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import EXPLICIT, assert_close, differences, only_warning, sharding

quickly_compiled = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid((8, 4), bounds=[(0, 4), (0, 3)], boundary=["neumann", "periodic"])
LINE = js.Grid(6, bounds=(0, 3), boundary="neumann")
U0, KEY = reference.rough(GRID.shape, 0.9), jax.random.key(0)
FRACTIONAL = js.Symbol(lambda k2: (k2 + 0.1) ** 0.7)
BELL = js.Kernel(lambda x, y: jnp.exp(-(x**2) - y**2))


def double_well(u):
    return (u["u"] ** 2 - 1) ** 2 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "operator", "method"),
    [
        (js.AllenCahn, BELL, js.ETDRK4()),
        (js.AllenCahn, FRACTIONAL, js.Strang(reaction=js.ExactFlow())),
        (js.CahnHilliard, FRACTIONAL, js.Implicit()),
    ],
)
@quickly_compiled
def test_a_field_follows_the_path_of_the_equation_for_one(kind, operator, method):
    shared = {"mobility": 0.5, "operator": operator, "noise": 0.05}
    field = js.Field(kappa=0.64, conserved=kind is js.CahnHilliard, **shared)
    one, system = kind(eps=0.8, **shared), js.System(fields={"u": field}, density=double_well)
    expected, got = (
        js.solve(equation, GRID, u0, [0, 0.1], dt=0.02, method=method, key=KEY).check().final
        for equation, u0 in [(one, U0), (system, {"u": U0})]
    )
    assert_allclose(got["u"], expected, rtol=0, atol=1e-11)
    assert_allclose(js.energy(system, GRID, got), js.energy(one, GRID, expected), rtol=1e-10)
    mu = js.chemical_potential(system, GRID, got)["u"]
    assert_allclose(mu, js.chemical_potential(one, GRID, expected), rtol=0, atol=1e-9)


@pytest.mark.validation
def test_coupled_fields_reach_the_gaussian_equilibrium_of_their_energy():
    # Unlike mobilities at one temperature, a conserved field, an operator and a stack.
    temperature, count, apart, eye = 20.0, 8192, 1e3, np.eye(6)

    def field(mobility, **options):
        return js.Field(mobility=mobility, noise=(2 * mobility * temperature) ** 0.5, **options)

    def density(u):
        return u["a"] ** 2 + (u["b"] ** 2).sum(0) + 0.9 * u["a"] * u["b"][0]

    fields = {
        "a": field(0.5, kappa=0.02, conserved=True),
        "b": field(1.0, kappa=0.3, count=2, operator=FRACTIONAL),
    }
    # The columns are so far apart that each is a sample of its own.
    grid = js.Grid(
        (6, count), bounds=[(0, 3), (0, count * apart)], boundary=["neumann", "periodic"]
    )
    u0 = {"a": np.zeros(grid.shape), "b": np.zeros((2, *grid.shape))}
    system = js.System(fields=fields, density=density)
    u = js.solve(system, grid, u0, [0, 3.5], dt=0.02, method=js.ETDRK4(), key=KEY).check().final
    k2, modes = np.linalg.eigh(-reference.axis_matrix(LINE, 0))
    samples = np.hstack([u["a"].T @ modes[:, 1:], *(member.T @ modes for member in u["b"])])
    of_a, of_b = np.diag(0.02 * k2 + 2), np.diag(0.3 * (k2 + 0.1) ** 0.7 + 2)
    hessian = np.block(
        [[of_a, 0.9 * eye, 0 * eye], [0.9 * eye, of_b, 0 * eye], [0 * eye, 0 * eye, of_b]]
    )
    # In these coordinates the equilibrium is a standard normal. The mean of a does not move.
    whitened = samples @ np.linalg.cholesky(hessian[1:, 1:] * 0.5 * apart / temperature)
    assert_allclose(
        whitened.T @ whitened / count, np.eye(17), rtol=0, atol=4.5 * (2 / count) ** 0.5
    )
    assert abs(u["a"].mean()) < 1e-15


@pytest.mark.slow
def test_linear_damping_by_rates_has_its_exact_variance_at_a_long_step():
    fields = {"a": js.Field(noise=0.3), "b": js.Field(noise=0.3), "quiet": js.Field(kappa=1)}
    system = js.System(fields=fields, rates=lambda t, u: {"a": -2 * u["a"], "b": -2 * u["b"]})
    grid = js.Grid(20_000, bounds=(0, 10_000))
    u = js.solve(system, grid, dict.fromkeys(fields, np.zeros(20_000)), [0, 6], dt=1, key=KEY).final
    assert_allclose(np.cov(u["a"], u["b"]) / (0.3**2 / 4 / 0.5), np.eye(2), rtol=0, atol=0.04)
    assert not u["quiet"].any()


@pytest.mark.slow
@pytest.mark.parametrize(("conserved", "c"), [(False, 0.0), (False, 0.3), (True, 5.0)])
@quickly_compiled
def test_a_faint_pattern_grows_on_time_however_negative_the_operator_is(conserved, c):
    # The Swift-Hohenberg equation is the same for every c.
    grid, eye = js.Grid(32, bounds=(0, 32)), np.eye(32)
    operator = js.Symbol(lambda k2: (1 - k2) ** 2 - 0.02 - c)
    field = js.Field(kappa=1, operator=operator, conserved=conserved)
    system = js.System(fields={"u": field}, density=lambda u: c * u["u"] ** 2 / 2)
    u0, k2 = 1e-11 * reference.rough(grid.shape), -reference.axis_matrix(grid, 0)
    stiffness = (eye - k2) @ (eye - k2) - 0.02 * eye
    exact = scipy.linalg.expm(-1200 * (k2 if conserved else eye) @ stiffness) @ u0
    got = js.solve(system, grid, {"u": u0}, [0, 1200], tol=1e-4, method=js.Implicit()).check().final
    assert abs(exact).max() > 100 * abs(u0).max()
    assert_allclose(got["u"], exact, rtol=0, atol=0.02 * abs(exact).max())


@pytest.mark.validation
def test_stiff_terms_do_not_starve_the_soft_modes_of_noise():
    def density(u):
        volume = u["volume"] ** 2 / 2 + 25 * u["volume"].mean() ** 2
        stack = (u["stack"] ** 2).sum(0) / 2 + 10 * u["stack"].sum(0) ** 2
        pair = (u["a"] ** 2 + u["b"] ** 2) / 2 + 10 * (u["a"] - u["b"]) ** 2
        return volume + stack + pair + (u["unlike"][0] ** 2 + 50 * u["unlike"][1] ** 2) / 2

    counts, grid = {"stack": 2, "unlike": 2}, js.Grid(8192, bounds=(0, 8192))
    fields = {x: js.Field(noise=1, count=counts.get(x)) for x in ("volume", "a", "b", *counts)}
    u0 = {x: np.zeros((2, 8192) if x in counts else 8192) for x in fields}
    u = js.solve(js.System(fields=fields, density=density), grid, u0, [0, 4], dt=0.1, key=KEY).final
    soft = [u["volume"], (u["stack"][0] - u["stack"][1]) / 2**0.5, (u["a"] + u["b"]) / 2**0.5]
    assert_allclose(np.var([*soft, *u["unlike"]], 1), [0.5, 0.5, 0.5, 0.5, 0.01], rtol=0.07)


@pytest.mark.validation
@quickly_compiled
def test_a_path_has_gradients_and_is_the_same_when_split():
    def run(p, grid=GRID):
        operator = js.Symbol(lambda k2: (k2 + 0.1) ** p[2])
        field = js.Field(kappa=p[0], noise=p[1], operator=operator, count=2)
        system = js.System(fields={"u": field}, density=lambda u: (u["u"] ** 4).sum(0))
        u0 = {"u": np.stack([U0, -U0])}
        return js.solve(system, grid, u0, [0, 0.04], dt=0.02, method=js.ETDRK4(), key=KEY).final[
            "u"
        ]

    point = np.array([0.5, 0.1, 0.7])
    assert_close(jax.grad(lambda p: run(p)[1, 0, 0])(point), differences(run, point)[1, 0, 0])
    split = dataclasses.replace(GRID, sharding=sharding((4,), P("a", None), EXPLICIT))
    assert_allclose(run(point, split), run(point), rtol=0, atol=1e-14)


def noisy_run(**options):
    system = js.System(fields={"a": js.Field(kappa=0.5, **options)})
    return js.solve(system, LINE, {"a": np.arange(6.0)}, [0, 0.1], dt=0.1, key=KEY)


@quickly_compiled
def test_format_3_loads_and_is_written_only_where_it_is_needed():
    stored = js.load(pathlib.Path(__file__).parent / "data/format-3.nc")
    field = stored.equation.fields["a"]
    assert (field.kappa, field.noise, type(field.operator)) == (0.5, 0.25, js.Symbol)
    runs = [noisy_run(**x) for x in ({}, {"noise": 0.25}, {"operator": FRACTIONAL})]
    assert [js.to_xarray(run).attrs["jaxstrang_format"] for run in runs] == [2, 3, 3]
    assert_allclose(stored.final["a"], noisy_run(noise=0.25, operator=FRACTIONAL).final["a"])
    with pytest.raises(ValueError, match=r"loaded from a file.*operator="):
        js.energy(stored.equation, stored.grid, stored.final)


def test_a_field_without_them_has_the_leaves_and_the_text_that_it_needs():
    assert jax.tree.leaves(js.Field(kappa=2, noise=0)) == [2.0, 1.0]
    assert repr(js.Field(noise=0.5)) == "Field(kappa=0.0, mobility=1.0, noise=0.5)"


def test_what_cannot_run_is_refused_by_name():
    with pytest.raises(ValueError, match="noise must be finite and zero or positive"):
        js.Field(noise=-1)
    with pytest.raises(TypeError, match=r"operator must be like js\.Symbol"):
        js.Field(kappa=1, operator=lambda k2: k2)
    with pytest.raises(ValueError, match="noise takes fixed steps"):
        js.solve(js.System(fields={"u": js.Field(noise=1)}), GRID, {"u": U0}, [0, 1], tol=1e-3)
    held = js.Field(kappa=1, operator=BELL, boundary=[js.Dirichlet(0, 1), "periodic"])
    with pytest.raises(ValueError, match="A Kernel cannot have the walls"):
        js.energy(js.System(fields={"u": held}), GRID, {"u": U0})
    assert "multiplied by kappa = 0" in only_warning(lambda: js.Field(operator=FRACTIONAL))
    assert js.Field(kappa=0.0, operator=FRACTIONAL).kappa == 0
