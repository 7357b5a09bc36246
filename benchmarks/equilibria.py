"""A search for a state at rest beside steps to the same energy, and the cost of its gradient."""

import functools

import jax
import numpy as np

import jaxstrang as js
from benchmarks.timing import heading, race, row, seconds
from examples import pfhub_4

GRID = js.Grid((256, 256), bounds=[(-128, 128), (0, 256)], boundary="neumann")
LEFT = 1e-6  # A run ends when this part of the fall in energy is left.


def wetting(angle=np.pi / 3):
    equation = js.CahnHilliard(eps=2.0, contact_angle=angle)
    return equation, GRID, js.initial.spheres(equation, GRID, (0, 0), 60)


def stepped(equation, grid, u0, wanted, **options):
    def above(t, u):
        return js.energy(equation, grid, u) - wanted

    return js.solve(equation, grid, u0, [0, 1e9], until=above, **options).check()


def beside_solve(name, problem, **options):
    search = functools.partial(js.equilibrium, *problem)
    rest, start = search().check().energy, js.energy(*problem)
    stepped(*problem, start - LEFT * (start - rest), **options)  # Compiles, and stops at once.
    run = functools.partial(stepped, *problem, rest + LEFT * (start - rest), **options)
    row(name, own := seconds(search), other := seconds(run), other / own)


def gradients():
    heading("The wetting droplet's gradient in its angle", "Of", "Search, s", "With it, s", "MiB")
    for name, of in {"energy": lambda x: x.energy, "∫u³": lambda x: (x.u**3).sum()}.items():

        def value(angle, of=of):
            return of(js.equilibrium(*wetting(angle)))

        both = [jax.jit(f).lower(1.0).compile() for f in (value, jax.value_and_grad(value))]
        times = race([functools.partial(f, np.pi / 3) for f in both], 3)
        row(name, *times, both[1].memory_analysis().temp_size_in_bytes / 2**20)


if __name__ == "__main__":
    heading("To rest", "Problem", "equilibrium, s", "solve, s", "Ratio")
    beside_solve("A wetting droplet on 256²", wetting(), tol=1e-3)
    beside_solve("PFHub 4a on 400²", pfhub_4.problem()[:3], tol=1e-3, method=js.Implicit())
    gradients()
