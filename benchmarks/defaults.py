"""Every method under `tol`, on problems of each kind: the measurements behind the defaults.

Each time is that of the loosest tolerance, in steps of √10, at which the root-mean-square error is
below 0.001. A method that takes over 12 s is given up. With words, only the problems whose name
holds one of them are run.
"""

import sys

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxstrang as js
from benchmarks.timing import heading, row, seconds
from examples import gray_scott, pfhub_2

METHODS = {
    "RKC": js.RKC(),
    "RKC, then Implicit": js.RKC(fallback=js.Implicit()),
    "Implicit": js.Implicit(),
    "ETDRK4": js.ETDRK4(),
}
SIZE, ERROR, PATIENCE = 64, 1e-3, 12


def box(side=SIZE, **options):
    return js.Grid((SIZE, SIZE), bounds=(0, side), **options)


def spinodal(grid, end, **options):
    u0 = js.initial.noise(grid, 0, amplitude=0.2, correlation_length=3)
    return js.CahnHilliard(eps=1.0, **options), grid, u0, end


def alloy(grid, end):
    return pfhub_2.ALLOY, grid, pfhub_2.start(*(3 * x for x in grid.coords())), end


def grains(grid, end):
    def density(u):
        squares = (u["eta"] ** 2).sum(0)
        return 0.75 * squares**2 - (u["eta"] ** 4).sum(0) / 2 - squares / 2

    seeds = [js.initial.noise(grid, i, amplitude=0.2, correlation_length=3) for i in range(4)]
    system = js.System(fields={"eta": js.Field(kappa=1, count=4)}, density=density)
    return system, grid, {"eta": jnp.stack(seeds)}, end


def spots(grid, end):
    return gray_scott.EQUATION, grid, gray_scott.start(*grid.coords()), end


def oscillator(grid, end):
    def rates(t, u):
        made = u["x"] ** 2 * u["y"] - 3 * u["x"]
        return {"x": 1 - u["x"] + made, "y": -made}

    system = js.System(fields={name: js.Field(kappa=1) for name in "xy"}, rates=rates)
    x = js.initial.noise(grid, 0, mean=1, amplitude=0.5, correlation_length=8)
    return system, grid, {"x": x, "y": 3 + 0 * x}, end


def drift(grid, end):
    def rates(t, u):
        return {"c": u["c"] * (1 - u["c"] ** 2) - 2 * js.calculus.gradient(grid, u["c"])[0]}

    u0 = {"c": js.initial.noise(grid, 0, amplitude=0.2, correlation_length=3)}
    return js.System(fields={"c": js.Field(kappa=1)}, rates=rates), grid, u0, end


def problems():
    spectral, shallow = box(laplacian="spectral"), js.Logarithmic(theta=0.6)
    return {
        "Cahn-Hilliard, to t = 100": spinodal(box(), 100),
        "Cahn-Hilliard, to t = 10⁵": spinodal(box(), 1e5),
        "Cahn-Hilliard, h = ε/3": spinodal(box(SIZE / 3), 1000),
        "Cahn-Hilliard, spectral": spinodal(spectral, 1000),
        "Cahn-Hilliard, logarithmic": spinodal(box(), 1000, potential=shallow),
        "Cahn-Hilliard, M = 1 − u²": spinodal(box(), 300, mobility=lambda u: 1 - u**2),
        "Alloy, to t = 1000": alloy(box(boundary="neumann"), 1000),
        "Alloy, h a third as large": alloy(box(SIZE / 3, boundary="neumann"), 100),
        "Alloy, spectral": alloy(spectral, 100),
        "Grains": grains(box(), 300),
        "Grains, spectral": grains(spectral, 300),
        "Gray-Scott": spots(box(1), 2000),
        "Brusselator": oscillator(box(), 30),
        "Brusselator, spectral": oscillator(spectral, 30),
        "Drifting fronts": drift(box(), 50),
    }


def flat(state):
    return np.asarray(ravel_pytree(state)[0])


def time_to_error(problem, method, exact):
    equation, grid, u0, end = problem
    for tol in 10 ** -np.arange(1.5, 7, 0.5):
        found = []

        def run(end, tol=tol, found=found):
            options = {"tol": tol, "method": method, "max_steps": 5000}
            found[:] = [js.solve(equation, grid, u0, [0, end], **options)]
            return found[0].us

        run(0.0)
        time = seconds(lambda: run(end))
        if found[0].status == js.Status.MAX_STEPS or time > PATIENCE:
            break
        if np.sqrt(np.mean((flat(found[0].final) - exact) ** 2)) < ERROR:
            return time
    return "given up"


if __name__ == "__main__":
    heading(f"Seconds to an error of {ERROR}", "Problem", *METHODS, "The default")
    for name, problem in problems().items():
        if any(word in name for word in sys.argv[1:] or [name]):
            equation, grid, u0, end = problem
            exact = js.solve(equation, grid, u0, [0, end], tol=1e-5).check()
            times = (time_to_error(problem, x, flat(exact.final)) for x in METHODS.values())
            row(name, *times, next(k for k, x in METHODS.items() if x == exact.method))
