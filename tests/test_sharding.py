import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference
from tests.helpers import AUTO, EXPLICIT, sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")


def study(grid, theta, method):
    def run(eps, u0):
        potential = js.DoubleWell() if theta is None else js.Logarithmic(theta=theta + eps / 90)
        equation = js.AllenCahn(eps=eps, potential=potential)
        x = grid.coords()[0]
        solution = js.solve(
            equation,
            grid,
            u0,
            [0, 0.03],
            dt=0.01,
            method=method,
            observe=lambda t, u: js.energy(equation, grid, u) + grid.integrate(x * u),
        )
        modified = js.modified_energy(equation, grid, solution.us, 0.01)
        return solution.observed.sum() + modified.sum(), solution.us

    return jax.jit(jax.value_and_grad(run, (0, 1), has_aux=True))


STENCIL = js.Strang(diffusion="stencil")


@pytest.mark.skipif(
    jax.config.jax_check_tracer_leaks,
    reason="JAX reports a leak of its own in the derivative of all_to_all(pad(u)) in shard_map.",
)
@pytest.mark.parametrize(
    ("shape", "split", "theta", "method", "options"),
    [
        pytest.param(
            (24, 9), ((4,), P("a"), EXPLICIT), 0.3, STENCIL, {}, marks=pytest.mark.validation
        ),
        ((5, 12), ((2, 2), P(None, ("b", "a")), AUTO), None, STENCIL, {}),
        ((6, 7, 4), ((2, 2), P("b", None, "a"), EXPLICIT), None, None, {"laplacian": "spectral"}),
        pytest.param(
            (6, 4, 5), ((2, 2), P(None, "a"), AUTO), 0.3, None, {}, marks=pytest.mark.validation
        ),
    ],
)
@pytest.mark.slow
def test_values_and_gradients_equal_those_on_one_device(shape, split, theta, method, options):
    u0, placed = reference.rough(shape, 0.9), sharding(*split)
    whole = study(js.Grid(shape, **options), theta, method)
    sharded = study(js.Grid(shape, sharding=placed, **options), theta, method)
    on_mesh = jax.device_put(u0, placed)
    compiled = sharded.lower(0.5, on_mesh).compile()
    assert "all-gather" not in compiled.as_text()
    assert "all-to-all" in compiled.as_text()
    for eps in (0.5, 8.0):  # By stencil where there is one, then by transform.
        (_, us), (_, by_field) = result = compiled(eps, on_mesh)
        assert us.sharding.shard_shape(us.shape) == (2, *placed.shard_shape(shape))
        assert by_field.sharding.is_equivalent_to(placed, len(shape))
        for ours, theirs in zip(*map(jax.tree.leaves, (result, whole(eps, u0))), strict=True):
            assert_allclose(ours, theirs, rtol=0, atol=1e-12 * abs(theirs).max())
        if theta is None:
            assert_allclose(us[1], reference.strang(js.Grid(shape, **options), u0, eps, 0.01, 3))


@pytest.mark.parametrize(
    ("kind", "in_context"), [(AUTO, False), (EXPLICIT, False), (EXPLICIT, True)]
)
@pytest.mark.slow
def test_eager_calls_place_a_host_array(kind, in_context):
    placed = sharding((4,), P("a", None), kind)
    grid, u0 = js.Grid((8, 6), sharding=placed), reference.rough((8, 6))
    equation, lengths = js.AllenCahn(eps=1.0), np.array([1.0, 2.0])
    expected = reference.strang(grid, reference.strang(grid, u0, 1, 0.1, 1), 1, 0.05, 1)
    with jax.set_mesh(placed.mesh) if in_context else contextlib.nullcontext():
        solution = js.solve(equation, grid, u0, [0, 0.15], dt=0.1).check()
        stepped = js.step(equation, grid, js.step(equation, grid, u0, 0.1), 0.05)
        batch = jax.vmap(lambda eps: js.step(js.AllenCahn(eps=eps), grid, u0, 0.1))(lengths)
        for field in (solution.final, stepped, *grid.coords()):
            assert field.sharding.is_equivalent_to(placed, 2)
        assert_allclose([solution.final, stepped], [expected] * 2, atol=1e-14)
        assert_allclose(batch, [reference.strang(grid, u0, e, 0.1, 1) for e in lengths], atol=1e-14)
        assert_allclose(grid.coords(), js.Grid((8, 6)).coords())


@pytest.mark.parametrize("method", [js.Strang(), js.Extrapolated(order=4), js.ETDRK4()], ids=repr)
def test_every_method_keeps_an_explicit_sharding_outside_any_mesh(method):
    grid = js.Grid((8, 6), sharding=sharding((4,), P("a", None), EXPLICIT))

    def fields(eps):
        equation = js.AllenCahn(eps=eps, source=lambda t, x, y: t)
        u0 = js.initial.spheres(equation, grid, (3, 3), 2.0)
        solution = js.solve(
            equation, grid, u0, [0, 1], tol=0.1, method=method, observe=lambda t, u: (t, u)
        )
        stepped = js.step(equation, grid, u0, 0.1, method=method)
        return u0, stepped, solution.final, solution.observed[1][-1]

    assert [x.sharding.spec for x in jax.eval_shape(fields, 1.0)] == [P("a", None)] * 4


@pytest.mark.validation
def test_memory_per_device_falls_with_their_number():
    def bytes_per_device(devices):
        grid = js.Grid((512, 256), sharding=sharding((devices,), P("a")))

        def run(eps):
            equation = js.AllenCahn(eps=eps)
            final = js.solve(equation, grid, jnp.sin(grid.coords()[0]), [0, 1], dt=0.1).final
            return js.energy(equation, grid, final)

        compiled = jax.jit(jax.grad(run)).lower(0.1).compile()
        assert (devices == 1) == bool(re.search(r"\[(\d+,)?512,256\]", compiled.as_text()))
        return compiled.memory_analysis().temp_size_in_bytes

    assert bytes_per_device(4) < 0.3 * bytes_per_device(1)


def test_a_failure_on_one_device_reaches_the_status():
    grid = js.Grid((8, 2), sharding=sharding((4,), P("a")))
    equation = js.AllenCahn(eps=0, potential=js.Logarithmic(theta=0.3))
    method = js.Strang(reaction=js.PRRK(max_iterations=1, tabulate=False))
    u0 = np.zeros(grid.shape)
    u0[-1] = 0.9
    with pytest.warns(js.JaxstrangWarning, match="NOT_CONVERGED"):
        js.solve(equation, grid, u0, [0, 0.1], dt=0.1, method=method)


@pytest.mark.parametrize(
    ("shape", "spec", "message"),
    [
        ((10, 8), P(("a", "b")), "multiple of 4, such as 8 or 12"),
        ((8, 8), P("a", "b"), "left whole"),
        ((8,), P(None, "a"), "more axes"),
    ],
)
def test_a_sharding_that_cannot_work_is_refused(shape, spec, message):
    with pytest.raises(ValueError, match=message):
        js.Grid(shape, sharding=sharding((2, 2), spec))
