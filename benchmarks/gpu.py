"""An accelerator's speed, and its answers beside the CPU's: `python -m benchmarks gpu FOLDER`.

It needs only JAX, optax and xarray. Each row goes to FOLDER/gpu.md as soon as it is measured.
"""

import argparse
import functools
import itertools
import pathlib
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from benchmarks import plain
from benchmarks.matrix import passes
from benchmarks.plain import TAU
from benchmarks.timing import heading, race, row

STEPS = 20
LAST_START = 400  # Seconds. No row begins later, so that a slow card too is done in 8 minutes.
ALLOWED = {"float32": 1e-4, "float64": 1e-9}  # From the CPU's answer, as a share of its size.


def start(shape, dtype=np.float64):
    return np.random.default_rng(0).uniform(-0.5, 0.5, shape).astype(dtype)


def final(u0, eps, theta, steps=STEPS, **method):
    potential = js.DoubleWell() if theta is None else js.Logarithmic(theta=theta)
    equation, grid = js.AllenCahn(eps=eps, potential=potential), js.Grid(u0.shape)
    return js.solve(equation, grid, u0, [0, steps * TAU], dt=TAU, method=js.Strang(**method)).final


def on_cpu(call):
    with jax.default_device(jax.devices("cpu")[0]):
        return np.asarray(call())


def distance(results, expected):
    """The worst, as a share of the expected size. NaN stays NaN."""
    return float(
        np.max([abs(np.asarray(x) - expected).max() for x in results]) / abs(expected).max()
    )


def step(shape, dtype, theta):
    """Milliseconds a step: by each choice that could be the default, plainly, and as one pass."""
    host, eps = start(shape, dtype), 4 * np.pi / shape[0]  # Two cells.
    u0 = jnp.asarray(host)
    choices = [{}, {"diffusion": "stencil"}]
    choices += [{"reaction": js.PRRK(tabulate=False)}] if theta else []
    calls = [functools.partial(final, u0, eps, theta, **choice) for choice in choices]
    calls.append(functools.partial(plain.run, u0, eps, theta, STEPS))
    error = distance((call() for call in calls), on_cpu(lambda: final(host, eps, theta)))
    *ours, theirs, one_pass = (
        1e3 * t / STEPS for t in race([*calls, lambda: passes(u0, STEPS, 0.5)], 2)
    )
    name = f"{shape[0]}{'²³'[len(shape) - 2]}, {dtype}, {'logarithmic' if theta else 'double well'}"
    ratios = theirs / ours[0], ours[0] / one_pass
    return name, *[*ours, ""][:3], theirs, one_pass, *ratios, error, error <= ALLOWED[dtype]


def sweep(size, members):
    u0, values = start((size, size)), np.linspace(0.2, 0.4, members)

    def member(eps):
        return {"mean_square": (final(u0, eps, 0.25, 10 * STEPS) ** 2).mean()}

    def run():
        return js.sweep(member, {"eps": values})["mean_square"].values

    some = slice(None, None, max(members // 16, 1))
    expected = on_cpu(lambda: jax.vmap(member)(values[some])["mean_square"])
    return f"A sweep of {members:,} at {size}²", run, distance([run()[some]], expected)


def gradient(size):
    u0, point = start((size, size)), np.array([4 * np.pi / size, 0.25])
    both = jax.jit(jax.grad(lambda p: (final(u0, *p, 10 * STEPS) ** 2).mean()))
    run = functools.partial(both, point)
    return f"A gradient in ε and θ at {size}²", run, distance([run()], on_cpu(run))


def separation(size, method):
    grid = js.Grid((size, size), bounds=(0, size))
    options = {"dt": 1.0, "method": method}

    def run():
        return js.solve(js.CahnHilliard(eps=1.5), grid, start(grid.shape), [0, 20], **options).final

    return f"{type(method).__name__}, Cahn-Hilliard at {size}²", run, distance([run()], on_cpu(run))


def study(set_up, *sizes):
    name, run, error = set_up(*sizes)
    return name, race([run], 2)[0], error, error <= ALLOWED["float64"]


def measure(file, small):
    """Write both tables, and say whether every row was reached and agrees with the CPU."""
    began, verdicts = time.perf_counter(), []

    def record(work, *arguments):
        in_time = time.perf_counter() - began < LAST_START
        cells = work(*arguments) if in_time else ("out of time", False)
        verdicts.append(cells[-1])
        for destination in (file, None):
            row(*cells, file=destination)

    device, check = jax.devices()[0], ("from the CPU's", "agrees")
    print(f"# {device.device_kind} ({device.platform}), JAX {jax.__version__}", file=file)
    heading("Studies in float64", "Work", "s", *check, file=file)
    record(study, sweep, *((16, 8) if small else (64, 1024)))
    record(study, gradient, 16 if small else 512)
    record(study, separation, 16 if small else 256, js.Implicit())
    record(study, separation, 16 if small else 1024, js.RKC())
    ways = "default", "stencil", "no table", "plain", "one pass"
    heading("Milliseconds a step", "Case", *ways, "times faster", "passes", *check, file=file)
    shapes = [(32, 32), (8, 8, 8)] if small else [(2048, 2048), (256, 256, 256)]
    cases = list(itertools.product(shapes, ALLOWED, [None, 0.25]))
    for case in (cases[1], cases[6]) if small else cases:
        record(step, *case)
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try it on a CPU")
    options = parser.parse_args()
    if jax.default_backend() == "cpu" and not options.small:
        parser.error("JAX sees no accelerator. Install its GPU build, or give --small.")
    options.folder.mkdir(parents=True, exist_ok=True)
    with open(options.folder / "gpu.md", "w", encoding="utf-8") as file:
        sys.exit(0 if measure(file, options.small) else "A row was not reached, or disagrees.")
