import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstrang as js
from tests.helpers import only_warning

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid(8)
U0 = np.zeros(8)
LOGARITHMIC = js.AllenCahn(eps=1, potential=js.Logarithmic(theta=0.25))


def solve(equation=js.AllenCahn(eps=1), grid=GRID, u0=U0, ts=(0, 1), **options):
    return js.solve(equation, grid, u0, ts, **{"dt": 0.1} | options)


REFUSALS = {
    "1 to 3 sizes": lambda: js.Grid((2, 2, 2, 2)),
    "size in shape.*got 0": lambda: js.Grid((4, 0)),
    "size in shape.*2.5": lambda: js.Grid(2.5),
    "low < high": lambda: js.Grid(4, bounds=(1, 1)),
    "bounds must be one": lambda: js.Grid((4, 4), bounds=[(0, 1)] * 3),
    "bounds cannot be traced": lambda: jax.jit(lambda b: js.Grid(4, bounds=(0, b)))(1.0),
    "boundary.*'open'": lambda: js.Grid(4, boundary="open"),
    "boundary must be one value": lambda: js.Grid(4, boundary=["periodic"] * 2),
    "laplacian.*'spectral'.*'fd'": lambda: js.Grid(4, laplacian="fd"),
    "eps.*-0.1": lambda: js.AllenCahn(eps=-0.1),
    "eps.*nan": lambda: js.AllenCahn(eps=np.nan),
    "eps must be one number.*vmap": lambda: js.AllenCahn(eps=[0.1, 0.2]),
    "eps.*str": lambda: js.AllenCahn(eps="0.1"),
    "mobility.*positive": lambda: js.AllenCahn(eps=1, mobility=0),
    "mobility must be one number.*vmap": lambda: js.AllenCahn(eps=1, mobility=jnp.ones(2)),
    "theta must be finite and positive": lambda: js.Logarithmic(theta=0),
    "a must be.*positive": lambda: js.PRRK(a=0),
    "tol must be.*positive": lambda: js.PRRK(tol=-1),
    "max_iterations": lambda: js.PRRK(max_iterations=0),
    "tabulate": lambda: js.PRRK(tabulate="no"),
    "diffusion must be": lambda: js.Strang(diffusion="fast"),
    "stencil.*spectral": lambda: solve(
        grid=js.Grid(8, laplacian="spectral"), method=js.Strang(diffusion="stencil")
    ),
    r"u0 has shape \(7,\)": lambda: solve(u0=np.zeros(7)),
    r"u0 has shape \(2, 8\).*vmap": lambda: solve(u0=np.zeros((2, 8))),
    "u0 must be finite.*nan": lambda: solve(u0=jnp.zeros(8).at[3].set(jnp.nan)),
    "u0 must be finite.*inf": lambda: solve(u0=U0 - np.inf),
    "u0 must be finite, but": lambda: solve(u0=np.ma.masked_equal(np.arange(8), 2)),
    r"u0 must lie in \[-1, 1\].*1.001": lambda: solve(LOGARITHMIC, u0=U0 + 1.001),
    "real numbers, got Solution": lambda: js.energy(LOGARITHMIC, GRID, solve()),
    "complex128": lambda: solve(u0=U0 + 1j),
    "got float16": lambda: solve(u0=U0.astype(np.float16)),
    "got bfloat16": lambda: solve(u0=jnp.zeros(8, jnp.bfloat16)),
    "ts must be finite": lambda: solve(ts=[0, np.inf]),
    "ts must be a list": lambda: solve(ts=1.0),
    "Give dt": lambda: solve(dt=None),
    "two finite numbers": lambda: js.Dirichlet(0, np.nan),
    r"Dirichlet.*must lie in \[-1, 1\]": lambda: solve(
        LOGARITHMIC, js.Grid(8, boundary=js.Dirichlet(0, 2))
    ),
    "theta must be one number or a field.*vmap": lambda: solve(
        js.AllenCahn(eps=1, potential=js.Logarithmic(theta=[0.1, 0.2]))
    ),
    "theta must be finite.*-1.5": lambda: js.Logarithmic(theta=[0.1, -1.5]),
    "source must give": lambda: solve(js.AllenCahn(eps=1, source=lambda t, x: x[:3])),
    "bounds must be finite": lambda: js.CustomPotential(jnp.cos, bounds=(1, 0)),
    "one number to one number": lambda: solve(
        js.AllenCahn(eps=1, potential=js.CustomPotential(lambda u: u * U0, bounds=(0, 1)))
    ),
    "two wells": lambda: js.initial.spheres(
        js.AllenCahn(eps=1, potential=js.CustomPotential(jnp.square, bounds=(-1, 1))), GRID, 1, 1
    ),
    "centers must be points": lambda: js.initial.spheres(
        LOGARITHMIC, js.Grid((4, 4)), (1, 2, 3), 1
    ),
    "exactly one": lambda: solve(tol=1e-3),
    "tol must be finite and positive": lambda: solve(dt=None, tol=0),
    "order must be one of 4, 6, 8": lambda: js.Extrapolated(order=5),
    "too large.*ExactFlow": lambda: solve(LOGARITHMIC, dt=1),
    r"ETDRK4.*\|u0\| = 1": lambda: solve(LOGARITHMIC, u0=U0 - 1, method=js.ETDRK4()),
    "Only Strang": lambda: js.modified_energy(LOGARITHMIC, GRID, U0, 0.1, method=js.ETDRK4()),
    "dt must be.*got 0": lambda: js.modified_energy(LOGARITHMIC, GRID, U0, 0),
    "dt = 1 is too large.*0.781": lambda: solve(LOGARITHMIC, dt=1),
    "dt = 2 is too large": lambda: js.step(LOGARITHMIC, GRID, U0, 2),
    "within ts": lambda: solve(observe=lambda t, u: t, observe_ts=[0, 2]),
    "without observe": lambda: solve(observe_ts=[0]),
    "10 steps.*max_steps = 9": lambda: solve(max_steps=9),
    "limit of 1,000,000,000": lambda: solve(dt=1e-300),
    "above the limit": lambda: solve(max_steps=1e10),
    "GiB.*observe": lambda: solve(grid=js.Grid(2**21), u0=np.zeros(2**21), ts=np.arange(1e6)),
    "finished run": lambda: jax.jit(lambda u: solve(u0=u).check())(U0),
    "eps must be one": lambda: solve(jax.vmap(lambda eps: js.AllenCahn(eps=eps))(np.ones(2))),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_values_are_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_a_bad_field_on_a_device_is_refused_inside_jit_too():
    bad = jnp.full(8, jnp.nan)
    with pytest.raises(ValueError, match="u0 must be finite"):
        jax.jit(lambda eps: solve(js.AllenCahn(eps=eps), u0=bad))(1.0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("potential", lambda: js.AllenCahn(eps=1, potential=js.DoubleWell)),
        ("method", lambda: solve(method="strang")),
        ("reaction", lambda: js.Strang(reaction="prrk")),
        ("grid", lambda: solve(grid=(8,))),
        ("equation", lambda: solve(equation=js.DoubleWell())),
        ("observe", lambda: solve(observe=3)),
    ],
)
def test_objects_of_the_wrong_kind_are_refused_by_name(name, call):
    with pytest.raises(TypeError, match=f"^{name} must be like"):
        call()


def test_a_step_beyond_the_theorem_warns_once():
    def observe(t, u):
        return js.modified_energy(LOGARITHMIC, GRID, u, 0.5)

    assert "0.2603" in only_warning(lambda: solve(LOGARITHMIC, dt=0.5, observe=observe))


def test_a_thin_interface_warns_and_names_a_grid_that_does_not():
    spacing = GRID.spacing[0]
    solve(js.AllenCahn(eps=0.71 * spacing))
    assert "(9,)" in only_warning(lambda: solve(js.AllenCahn(eps=0.69 * spacing)))
    solve(js.AllenCahn(eps=0.69 * spacing), js.Grid(9), np.zeros(9))
    # Four times the potential halves the interface.
    steep = js.Logarithmic(theta=1, theta_c=4)
    solve(js.AllenCahn(eps=spacing, potential=LOGARITHMIC.potential))
    only_warning(lambda: solve(js.AllenCahn(eps=spacing, potential=steep), dt=0.05))


def test_steps_too_short_for_float32_warn():
    def trace(dtype):
        return jax.eval_shape(lambda: solve(u0=U0.astype(dtype), dt=1e-6).us)

    trace(np.float64)
    with pytest.warns(js.JaxstrangWarning, match="1,000,000 steps.*float64"):
        trace(np.float32)


def test_numpy_in_a_traced_function_gets_advice():
    with pytest.raises(TypeError, match=r"with jax\.numpy, not with NumPy"):
        solve(js.AllenCahn(eps=1, source=lambda t, x: np.sin(t)))


def test_float64_input_in_32_bit_mode_warns_once():
    with jax.enable_x64(False):
        assert "jax_enable_x64" in only_warning(solve)
        assert solve(u0=U0.tolist()).us.dtype == np.float32


UNDER_A_CAP = """
import resource, jax, numpy as np, jaxstrang as js

grid = js.Grid((512, 512))
u0 = np.zeros(grid.shape, np.float32)  # 1 MiB
run = lambda eps, ts, dt=1.0, **more: js.solve(
    js.AllenCahn(eps=eps), grid, u0, ts, dt=dt, **more
).final
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
for request in [
    lambda: run(0.1, np.arange(3072)),
    lambda: jax.jit(jax.grad(lambda eps: run(eps, np.arange(3072)).sum()))(0.1),
    lambda: jax.vmap(jax.vmap(jax.jit(lambda eps: run(eps, np.arange(48)))))(np.ones((8, 8))),
    lambda: jax.vmap(lambda eps: run(eps, np.arange(24), observe=lambda t, u: u))(np.ones(64)),
    lambda: js.sweep(lambda eps: {"u": run(eps, [0, 1])}, {"eps": np.ones(3072)}),
    lambda: js.Grid((1024, 512, 512)).coords(),
    lambda: js.initial.noise(js.Grid((1024, 1024, 768)), 0),
    lambda: run(0.1, [0, 1], dt=1e-10),
    lambda: print(run(0.1, np.arange(64)).shape),
]:
    try:
        request()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
@pytest.mark.validation
def test_under_a_memory_cap_what_cannot_fit_is_refused_and_the_rest_runs():
    lines = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP], text=True).splitlines()
    assert [("3.0 GiB, and there is room for 2.0 GiB" in line) for line in lines[:7]] == [True] * 7
    assert all("observe" in line for line in lines[:4])
    assert "for 64 members" in lines[2]
    assert "24 fields at ts and 24 observations, for 64 members" in lines[3]
    assert "limit of 1,000,000,000" in lines[7]
    assert lines[8] == "(512, 512)"


def test_only_what_a_batch_multiplies_counts_against_memory():
    grid = js.Grid(2**20)

    def probes(u0, observe):
        def probe(i):
            return solve(grid=grid, u0=u0, observe=lambda t, u: observe(u, i)).observed

        return jax.vmap(probe)(jnp.arange(10**6))

    u0 = jax.ShapeDtypeStruct(grid.shape, float)
    assert jax.eval_shape(lambda u: probes(u, jnp.take), u0).shape == (10**6, 2)
    with pytest.raises(ValueError, match="2 observations, for 1,000,000 members"):
        jax.eval_shape(lambda u: probes(u, jnp.roll), u0)
    (any_size,) = jax.export.symbolic_shape("members")
    batch = jax.vmap(lambda eps: solve(js.AllenCahn(eps=eps), method=js.ETDRK4()).ok)
    assert jax.eval_shape(batch, jax.ShapeDtypeStruct((any_size,), float)).shape == (any_size,)
