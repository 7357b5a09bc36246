"""This checkout beside an earlier commit: `python -m benchmarks.against COMMIT [WORD ...]`.

The earlier package is loaded under another name, so the two take turns in one process. With words,
only the work whose name holds one of them is timed.
"""

import importlib
import io
import pathlib
import statistics
import subprocess
import sys
import tarfile
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang
from benchmarks.timing import heading, race, row

# The processor time of a call in a new process, less that of a second call.
FIRST_CALL = """
import sys, time, jax, numpy as np
sys.path.insert(0, {folder!r})
import {package} as js
sys.modules["jaxstrang"] = js
jax.config.update("jax_enable_x64", True)
{0}
marks = [time.process_time()]
for _ in range(2):
    jax.block_until_ready({1})
    marks.append(time.process_time())
print(2 * marks[1] - marks[0] - marks[2])
"""
_PAPER = (
    "js.solve(js.AllenCahn(eps=0.1, potential=js.{}), js.Grid(u0.shape), u0, [0, 0.01], dt=0.01)"
)
FIRST_CALLS = {
    "first solve, double well": ("u0 = np.zeros((512, 512))", _PAPER.format("DoubleWell()")),
    "first solve, logarithmic": (
        "u0 = np.zeros((512, 512))",
        _PAPER.format("Logarithmic(theta=0.25)"),
    ),
    "first solve, PFHub 2b": (
        "from examples.pfhub_2 import *; grid = js.Grid((200, 200), bounds=(0, 200), "
        "boundary='neumann'); u0 = start(*grid.coords())",
        "js.solve(ALLOY, grid, u0, [0, 1e-6], tol=1e-3)",
    ),
    "first fit, with an unknown first frame": (
        "from benchmarks.coverage import *; frames(TRUTH | {'first': FIRST})",
        "draw(0)",
    ),
}


def earlier_package(commit, folder):
    archive = subprocess.check_output(["git", "archive", f"{commit}:jaxstrang"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(pathlib.Path(folder, "earlier"), filter="data")
    for path in pathlib.Path(folder).rglob("*.py"):
        path.write_text(path.read_text("utf-8").replace("jaxstrang", "earlier"), "utf-8")
    sys.path.insert(0, folder)
    return importlib.import_module("earlier")


def work(js):
    """Calls by name, one or more for each group of the other benchmarks."""

    def start(shape, dtype):
        return jnp.asarray(np.random.default_rng(0).uniform(-0.5, 0.5, shape), dtype)

    def run(shape, end, eps=0.03, potential=None, dtype=float, grid=(), ts=2, source=None, **how):
        """The run as a function of ε and θ."""
        u0, grid, times = start(shape, dtype), js.Grid(shape, **dict(grid)), np.linspace(0, end, ts)
        how = how if "tol" in how else {"dt": 0.01} | how

        def solve(eps=eps, theta=0.25):
            bulk = potential(theta) if potential else js.DoubleWell()
            equation = js.AllenCahn(eps=eps, potential=bulk, source=source)
            return js.solve(equation, grid, u0, times, **how).us

        return solve

    def other(equation, shape, end, grid=(), **how):
        """A run of any equation, as a function of its numbers."""
        mesh = js.Grid(shape, bounds=(0, shape[0]), **dict(grid))

        def solve(*numbers):
            built, u0 = equation(*numbers), start(shape, float)
            if isinstance(built, js.System):
                stacks = {name: (x.count,) * bool(x.count) for name, x in built.fields.items()}
                u0 = {name: start(stack + shape, float) for name, stack in stacks.items()}
            return jax.tree.leaves(js.solve(built, mesh, u0, [0, end], **how).us)[0]

        return solve

    def separating(**options):
        return lambda eps=1.0, theta=0.25: js.CahnHilliard(eps=eps, mobility=4 * theta, **options)

    def relaxing(**options):
        return lambda: js.AllenCahn(eps=1.0, **options)

    def degenerate():
        return js.CahnHilliard(eps=1.0, potential=log(0.6), mobility=lambda u: 1 - u**2)

    def alloy(kappa=1.0, theta=0.25, conserved=True):
        def density(u):
            order = (u["eta"] ** 2).sum(0)
            return 4 * theta * (u["c"] - order) ** 2 + order**2 - (u["eta"] ** 4).sum(0) / 2 - order

        fields = {
            "c": js.Field(kappa=kappa, conserved=conserved),
            "eta": js.Field(kappa=1, count=3),
        }
        return js.System(fields=fields, density=density)

    def grains():
        return alloy(conserved=False)

    def gray_scott():
        def rates(t, u):
            made = (u["a"] + 0.5) * u["b"] ** 2
            return {"a": 0.04 * (0.5 - u["a"]) - made, "b": made - 0.1 * u["b"]}

        return js.System(fields={"a": js.Field(kappa=0.2), "b": js.Field(kappa=0.1)}, rates=rates)

    def cooling():
        return lambda t: js.AllenCahn(eps=1.0, mobility=1 + t / 10)

    def log(theta):
        return js.Logarithmic(theta=theta)

    def deep(theta):
        return log(theta / 5)

    def custom(theta):
        return js.CustomPotential(lambda u: theta * (u**2 - 1) ** 2, bounds=(-1, 1))

    def gradient(solve, eps=0.03):
        both = jax.jit(jax.grad(lambda p: (solve(*p) ** 2).mean()))
        return lambda: both(np.array([eps, 0.25]))

    def sweep(solve):
        values = {"eps": np.linspace(0.1, 0.2, 64)}
        return lambda: js.sweep(lambda eps: {"u": solve(eps)[-1]}, values)["u"].values

    large, medium, small = (512, 512), (256, 256), (128, 128)
    exact = js.Strang(reaction=js.ExactFlow())
    ramp = jnp.broadcast_to(jnp.linspace(0, 0.5, 512), large)
    equation, grid, u = (
        js.AllenCahn(eps=0.03, potential=log(0.25)),
        js.Grid(large),
        start(large, float),
    )
    return {
        "double well, 512²": run(large, 2, 0.01),
        "double well, 512², wide stencil": run(large, 1, 0.1),
        "double well, 512², float32": run(large, 2, dtype=np.float32),
        "double well, spectral": run(medium, 2, grid={"laplacian": "spectral"}),
        "double well, walls": run(medium, 4, grid={"boundary": js.Dirichlet(1, -1)}),
        "double well, 64³": run((64, 64, 64), 1, 0.1),
        "double well, 256 nodes": run((256,), 1000),
        "double well, source": run(medium, 2, source=lambda t, x, y: jnp.sin(t) * x / 9),
        "logarithmic, 512²": run(large, 1, potential=log),
        "logarithmic, 32²": run((32, 32), 100, 0.3, log),
        "logarithmic, exact flow": run(large, 1, potential=log, method=exact),
        "logarithmic, deep quench, exact flow": run(large, 0.05, potential=deep, method=exact),
        "logarithmic, θ as a field": run(large, 0.4, potential=lambda theta: log(theta + ramp)),
        "custom, 512²": run(large, 1, potential=custom),
        "201 outputs, 64²": run((64, 64), 20, 0.1, ts=201),
        "extrapolated": run(medium, 4, method=js.Extrapolated(), dt=0.1),
        "extrapolated, logarithmic, tol": run(medium, 2, potential=log, tol=1e-6),
        "ETDRK4": run(medium, 3, method=js.ETDRK4(), dt=0.1),
        "ETDRK4, tol": run((128, 128), 5, 0.1, method=js.ETDRK4(), tol=1e-6),
        "Strang, tol": run(medium, 2, method=js.Strang(), tol=1e-5),
        "ETDRK4, a function of time": other(cooling, medium, 2, dt=0.1, method=js.ETDRK4()),
        "Strang, a function of time": other(cooling, medium, 4, dt=0.1),
        "Implicit, tol": other(relaxing(), small, 10, tol=1e-4, method=js.Implicit()),
        "conserve": other(relaxing(conserve="interface"), medium, 4, dt=0.1),
        "operator": other(relaxing(operator=js.Symbol(lambda k2: k2**0.75)), medium, 10, dt=0.1),
        "noise": other(relaxing(noise=0.1), medium, 2, dt=0.1, key=jax.random.key(0)),
        "Cahn-Hilliard, tol": other(separating(), small, 20, tol=1e-3),
        "Cahn-Hilliard, dt": other(separating(), small, 0.5, dt=0.1),
        "Cahn-Hilliard, ETDRK4": other(separating(), medium, 3, dt=0.1, method=js.ETDRK4()),
        "Cahn-Hilliard, degenerate": other(degenerate, small, 5, tol=1e-3),
        "system, Implicit": other(alloy, (64, 64), 5, tol=1e-3),
        "system, Strang": other(grains, small, 4, dt=0.1),
        "system, ETDRK4, tol": other(gray_scott, small, 50, tol=1e-5),
        "gradient, Cahn-Hilliard": gradient(other(separating(), (64, 64), 10, tol=1e-3), 1.0),
        "gradient, system": gradient(other(alloy, (32, 32), 2, tol=1e-3), 1.0),
        "gradient, double well": gradient(run(medium, 2)),
        "gradient, logarithmic": gradient(run(medium, 2, potential=log)),
        "gradient, custom": gradient(run((128, 128), 2, potential=custom)),
        "gradient, 32²": gradient(run((32, 32), 20), 0.3),
        "sweep of 64, 64²": sweep(run((64, 64), 1, potential=log)),
        "one step, 512²": lambda: js.step(equation, grid, u, 0.01),
        "modified energy, 512²": lambda: js.modified_energy(equation, grid, u, 0.01),
        "a call that takes one tiny step": run((8,), 0.01, 1.0),
        "a call that takes one tiny step, logarithmic": run((8,), 0.01, 1.0, log),
        "a call that takes one tiny step, system": other(grains, (8,), 0.01, dt=0.01),
    }


def first_call(folder, package, lines):
    script = FIRST_CALL.format(*lines, folder=folder, package=package)
    return float(subprocess.check_output([sys.executable, "-c", script]))


if __name__ == "__main__":
    commit, *words = sys.argv[1:]

    def is_chosen(name):
        return any(word in name for word in words or [name])

    heading(f"Beside {commit}", "Work", "then, ms", "now, ms", "now / then", "largest difference")
    with tempfile.TemporaryDirectory() as folder:
        then, now = work(earlier_package(commit, folder)), work(jaxstrang)
        for name in filter(is_chosen, now):
            difference = float(abs(then[name]() - now[name]()).max())
            rounds = int(np.clip(3 / race([now[name]], rounds=1)[0], 15, 500))
            before, after = race([then[name], now[name]], rounds)
            row(name, 1e3 * before, 1e3 * after, after / before, difference)
        for name in filter(is_chosen, FIRST_CALLS):
            pairs = [
                [first_call(folder, x, FIRST_CALLS[name]) for x in ("earlier", "jaxstrang")]
                for _ in range(1 if "fit" in name else 3)
            ]
            before, after = map(statistics.median, zip(*pairs, strict=True))
            row(name, 1e3 * before, 1e3 * after, after / before, "")
