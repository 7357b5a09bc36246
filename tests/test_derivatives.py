"""Derivatives against central differences of the solver's own values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import assert_close, differences

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

GRID = js.Grid(24)
U0 = reference.rough(24, 0.9) * (np.arange(24) > 14)  # Wide enough for zeros to outlive a stencil.
DIRECTION, WEIGHTS = reference.rough((2, 24), seed=1)
POINT = np.array([0.22, 0.3, 1.1, 0.8, 0.0])  # ε, θ, θc, mobility, and a move of u0
DT = 0.02

PATHS = {
    "stencil-table": js.Strang(diffusion="stencil"),
    "fft-newton": js.Strang(diffusion="fft", reaction=js.PRRK(tabulate=False)),
}


def outputs(path, u0=U0, ts=(0, 0.1, 0.41), grid=GRID):
    """A function from the parameters to a field, an observable and both energies."""
    method = PATHS[path]

    def run(point):
        eps, theta, theta_c, mobility, move = point
        potential = js.Logarithmic(theta=theta, theta_c=theta_c)
        equation = js.AllenCahn(eps=eps, potential=potential, mobility=mobility)
        solution = js.solve(
            equation,
            grid,
            u0 + move * DIRECTION,
            ts,
            dt=DT,
            method=method,
            observe=lambda t, u: js.energy(equation, grid, u),
        )
        modified = js.modified_energy(equation, grid, solution.final, DT, method=method)
        return jnp.stack([solution.final @ WEIGHTS, solution.observed.sum(), modified])

    return run


def second_differences(function, point):
    return differences(lambda p: differences(function, p, h=1e-3), point, h=1e-3)


@pytest.mark.validation
def test_gradient_and_hessian_with_the_compiler_that_users_have(quick_compilation):
    def scalar(point):
        return outputs("stencil-table")(point) @ np.array([1, 0.7, -1.3])

    quick_compilation(False)
    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(scalar)(p),) * 2, has_aux=True))
    hessian, gradient = both(POINT)
    assert_close(gradient, differences(jax.jit(scalar), POINT))
    assert_close(hessian, differences(lambda p: both(p)[1], POINT))


@pytest.mark.validation
@pytest.mark.parametrize("path", ["stencil-table", "fft-newton"])
def test_parameter_derivatives_of_a_field_that_holds_ones(path):
    run = jax.jit(outputs(path, u0=np.where(U0 == 0, -1, np.sign(U0)), ts=(0, 0.02, 0.1)))

    def of_parameters(parameters):
        return run(jnp.append(parameters, 0))

    expected = differences(of_parameters, POINT[:4], h=1e-4)
    transform = jax.jacrev if path == "stencil-table" else jax.jacfwd
    assert_close(transform(of_parameters)(POINT[:4]), expected)


def one_value(point, ts=(0, 0.06), **options):
    equation = js.AllenCahn(eps=point[0], potential=js.Logarithmic(theta=point[1]))
    method = js.Strang(diffusion="stencil")
    return js.solve(equation, GRID, U0, ts, dt=DT, method=method, **options).final @ WEIGHTS


@pytest.mark.validation
@pytest.mark.parametrize(
    "nesting",
    [
        lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
        lambda f: jax.jacrev(jax.jit(jax.jacfwd(f))),
        lambda f: lambda p: jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(f))))(p[None])[0],
    ],
    ids=["rev-rev", "rev-jit-fwd", "vmap-fwd-fwd"],
)
def test_hessians_in_other_orders(nesting):
    assert_close(nesting(one_value)(POINT[:2]), second_differences(one_value, POINT[:2]))


def test_hessian_through_a_users_own_scan():
    grid = js.Grid(20_000, bounds=(0, 2000))  # Large enough for one step to use a table.
    u0 = np.resize(U0, grid.shape)

    def run(point):
        equation = js.AllenCahn(eps=point[0], potential=js.Logarithmic(theta=point[1]))
        method = js.Strang(diffusion="fft")
        u, _ = jax.lax.scan(
            lambda u, _: (js.step(equation, grid, u, DT, method=method), None), u0, length=2
        )
        return u[:24] @ WEIGHTS

    expected = second_differences(jax.jit(run), POINT[:2])
    assert_close(jax.jit(jax.hessian(run))(POINT[:2]), expected)


def test_step_is_differentiable_in_its_length():
    grid = js.Grid((6, 5, 4), laplacian="spectral")
    u0 = reference.rough(grid.shape)

    def run(point):
        return js.step(js.AllenCahn(eps=point[0]), grid, u0, point[1])[0, 0, 0]

    expected = differences(lambda p: reference.strang(grid, u0, *p, 1)[0, 0, 0], np.ones(2))
    assert_close(jax.grad(run)(np.ones(2)), expected)


def double_well(eps, u0=U0, ts=(0, 0.1), **options):
    return js.solve(js.AllenCahn(eps=eps), GRID, u0, ts, dt=DT, **options).final @ WEIGHTS


@pytest.mark.validation
def test_gradient_through_many_legs_with_traced_and_batched_times():
    def run(eps, end):
        return double_well(eps, ts=jnp.linspace(0, end, 3))

    ends = np.array([0.11, 20.0])
    expected = [differences(lambda p, e=e: run(p[0], e), np.array([0.2]), h=1e-5)[0] for e in ends]
    assert_close(jax.jit(jax.vmap(jax.grad(run), (None, 0)))(0.2, ends), expected)
    summed = jax.grad(lambda eps: jax.vmap(run)(eps, ends).sum())
    assert_close(summed(np.full(2, 0.2)), expected)


def test_a_failed_member_has_nan_gradients_and_spares_the_others():
    eps = np.array([0.2, -1, np.nan, 0.3])
    u0 = np.stack([U0, U0, U0, U0 + np.inf])
    alone = differences(lambda p: double_well(p[0]), eps[:1])[0]
    members = jax.jit(jax.vmap(jax.grad(double_well, (0, 1))))(eps, u0)
    summed = jax.jit(jax.grad(lambda *p: jax.vmap(double_well)(*p).sum(), (0, 1)))(eps, u0)
    for by_eps, by_field in (members, summed):
        assert_close(by_eps[0], alone)
        assert np.isfinite(by_field[0]).all()
        assert np.isnan(by_eps[1:]).all()
        assert np.isnan(by_field[1:]).all()
    shared = jax.jit(lambda e: jax.vmap(double_well, (None, 0))(e, u0[::3]))
    forward = jax.jacfwd(shared)(0.2)
    assert_close(forward[0], alone)
    assert np.isnan(forward[1])
    assert np.isnan(jax.grad(lambda e: shared(e)[0])(0.2))


def test_a_run_that_takes_no_step_still_has_nan_derivatives():
    def run(eps, end):
        return double_well(eps, ts=jnp.array([0, end]), max_steps=1)

    assert np.isnan(jax.jit(jax.hessian(run))(0.2, -1.0))


@pytest.mark.validation
@pytest.mark.parametrize(("shape", "traced"), [((256, 256), False), ((32, 32, 32), True)])
def test_gradient_of_ten_thousand_steps_holds_few_fields(shape, traced):
    grid = js.Grid(shape)

    def run(eps, theta, u0):
        equation = js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=theta))
        ts = (jnp if traced else np).linspace(0, 100, 5)
        return (js.solve(equation, grid, u0, ts, dt=0.01).us ** 2).sum()

    u0 = np.zeros(shape)
    compiled = jax.jit(jax.grad(run, (0, 1, 2))).lower(0.1, 0.25, u0).compile()
    assert u0.nbytes <= compiled.memory_analysis().temp_size_in_bytes <= 400 * u0.nbytes


@pytest.mark.parametrize("traced", [False, True])
def test_gradient_through_many_outputs_that_fall_between_the_blocks_of_steps(traced):
    # More legs than one level of checkpoints takes, with fields and observations interleaved.
    ts, observe_ts = DT * np.array([0, 3, 3, 200, 200.5, 431]), DT * np.arange(0, 431, 1.5)
    weights = reference.rough(len(ts) + len(observe_ts), seed=2)

    def run(eps, ts):
        solution = js.solve(
            js.AllenCahn(eps=eps[0]),
            GRID,
            U0,
            ts,
            dt=DT,
            method=js.Strang(diffusion="fft"),
            observe=lambda t, u: t * u[20],
            observe_ts=observe_ts,
        )
        return jnp.append(solution.us @ WEIGHTS, solution.observed) @ weights

    point, both = np.array([0.2]), jax.value_and_grad(run)
    value, gradient = (jax.jit(both) if traced else both)(point, ts)
    assert_allclose(value, run(point, ts), rtol=1e-12)
    assert_close(gradient, differences(lambda p: run(p, ts), point, h=1e-5))


@pytest.mark.parametrize("energy", [js.energy, functools.partial(js.modified_energy, dt=DT)])
def test_an_undefined_energy_has_a_nan_gradient(energy):
    def of(eps):
        return energy(js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=0.3)), GRID, 5 * U0)

    assert np.isnan(jax.grad(of)(0.2))


@pytest.mark.parametrize("point", [(-0.3, 0.3, DT), (0.3, -1.5, DT), (0.3, 0.3, 5.0)])
def test_a_bad_value_under_an_eager_grad_gives_nan(point):
    def run(eps, theta, dt):
        return js.step(js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=theta)), GRID, U0, dt)[
            0
        ]

    assert np.isnan(jax.grad(run, (0, 1, 2))(*point)).all()
