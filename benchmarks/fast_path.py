"""The default path against the paper's scheme typed plainly into JAX."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from benchmarks import plain
from benchmarks.plain import TAU
from benchmarks.timing import heading, race, row

SIZE, STEPS = 512, 200
GRID = js.Grid((SIZE, SIZE))


def solve(u, eps, theta):
    potential = js.DoubleWell() if theta is None else js.Logarithmic(theta=theta)
    return js.solve(
        js.AllenCahn(eps=eps, potential=potential), GRID, u, [0, STEPS * TAU], dt=TAU
    ).us


def disc():
    x, y = map(np.asarray, GRID.coords())
    return np.where((x - np.pi) ** 2 + (y - np.pi) ** 2 <= 1.2, 0.25, -0.25)


def run_with(potential):
    equation, u0 = js.AllenCahn(eps=0.01, potential=potential), disc()
    return lambda: js.solve(equation, GRID, u0, [0, STEPS * TAU], dt=TAU).us


def reactions():
    """A step with each way to the logarithmic reaction, in steps of the paper's own."""
    u0 = js.initial.noise(GRID, 0, amplitude=0.2, correlation_length=0.1)

    def run(theta, dt, reaction=None, steps=100):
        equation = js.AllenCahn(eps=0.001 / dt**0.5, potential=js.Logarithmic(theta=theta))
        method = js.Strang(reaction=reaction)
        return lambda: js.solve(equation, GRID, u0, [0, steps * dt], dt=dt, method=method).us

    exact, looser = js.ExactFlow(), js.ExactFlow(tol=1e-10)
    cases = {
        "PRRK, θ = 0.25": run(0.25, TAU),
        **{f"ExactFlow, θ = {x}": run(x, TAU, exact) for x in (0.25, 0.1, 0.05, 0.02)},
        **{f"ExactFlow, θ = {x}, τ = 1": run(x, 1, exact) for x in (0.25, 0.02)},
        **{f"ExactFlow, θ = {x}, τ = 10": run(x, 10, looser) for x in (0.6, 0.25, 0.02)},
        "PRRK, θ as a field": run(0.25 + GRID.coords()[0] / 13 + 0 * u0, TAU),
    }
    heading(f"100 steps at {SIZE}², each with the same stencil", "Reaction", "in PRRK steps")
    times = race(list(cases.values()), rounds=5)
    for name, time in zip(cases, times, strict=True):
        row(name, time / times[0])


if __name__ == "__main__":
    heading(
        f"Per step at {SIZE}², dt = {TAU}, float64, with ε and θ traced",
        *("Case", "plain, ms", "jaxstrang, ms", "times faster", "largest difference"),
    )
    for name, *parameters in [
        ("logarithmic, ε = 0.01", 0.01, 0.25),
        ("double well, ε = 0.01", 0.01, None),
        ("double well, ε = 0.1", 0.1, None),
    ]:
        solvers = functools.partial(plain.run, steps=STEPS), jax.jit(solve)
        calls = [functools.partial(f, jnp.asarray(disc()), *parameters) for f in solvers]
        theirs, ours = (1e3 * t / STEPS for t in race(calls, rounds=3 if parameters[1] else 7))
        row(name, theirs, ours, theirs / ours, float(abs(calls[0]() - calls[1]()[-1]).max()))

    heading("The double well at ε = 0.01, built in and typed by a user", "Potential", "ms a step")
    potentials = js.DoubleWell(), js.CustomPotential(lambda u: (u**2 - 1) ** 2 / 4, bounds=(-1, 1))
    for potential, time in zip(potentials, race(list(map(run_with, potentials))), strict=True):
        row(type(potential).__name__, 1e3 * time / STEPS)

    warnings.simplefilter("ignore", js.JaxstrangWarning)  # Some of these interfaces are thin.
    reactions()
