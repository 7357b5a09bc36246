"""evoxels' own example beside this package: Cahn-Hilliard with M = c(1 − c), in float32.

evoxels runs on JAX. Its mobility on a face is that of the mean c, and ours is the mean of two
mobilities, so each library's error is judged by its own runs. An argument sets the size.
"""

import functools
import sys

import evoxels
import jax
import jax.numpy as jnp
import numpy as np
from evoxels import pdes, timesteppers
from evoxels.voxelgrid import VoxelGridJax
from jax import lax

import jaxstrang as js
from benchmarks.timing import heading, row, seconds

jax.config.update("jax_enable_x64", False)
SIZE, END = int([*sys.argv[1:], 100][0]), 100
U0 = (0.5 + 0.1 * np.random.default_rng(0).random((SIZE,) * 3)).astype(np.float32)


def ours(u0, **options):
    well = js.CustomPotential(lambda c: 3 * c**2 * (1 - c) ** 2, bounds=(0, 1))
    equation = js.CahnHilliard(eps=6**0.5, potential=well, mobility=lambda c: c * (1 - c))
    return js.solve(equation, js.Grid(u0.shape, bounds=(0, SIZE)), u0, [0, END], **options).final


def by_evoxels(u0, *, dt):
    """Its semi-implicit steps. On JAX its stabilised explicit ones took over ten times as long."""
    grid = VoxelGridJax(evoxels.VoxelFields(u0.shape, u0.shape).grid_info())
    stepper = timesteppers.PseudoSpectralIMEX(pdes.CahnHilliard(grid), dt)
    return lax.fori_loop(0, round(END / dt), lambda _, u: stepper.step(0.0, u), u0[None])[0]


def measure(solver, settings):
    """The result, the time, and the bytes for each cell that the compiled program plans."""
    program = jax.jit(functools.partial(solver, **settings)).lower(U0).compile()
    plan, found = program.memory_analysis(), []
    held = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
    time = seconds(lambda: found.append(program(U0)) or found)
    return found[0], time, held // U0.size


def distance(u, v):
    return float(jnp.sqrt(((u - v) ** 2).mean()))


if __name__ == "__main__":
    heading(f"{SIZE}³, to t = {END}", "Solver", "s", "rms error", "bytes a cell")
    (u, time, held), coarser = measure(by_evoxels, {"dt": 0.1}), measure(by_evoxels, {"dt": 0.2})[0]
    row("evoxels, dt = 0.1", time, distance(u, coarser), held)  # That is the error, at order 1.
    exact = measure(ours, {"tol": 3e-4, "method": js.RKC()})[0]
    for name, method in [("jaxstrang", None), ("jaxstrang, RKC()", js.RKC())]:
        u, time, held = measure(ours, {"tol": 5e-3, "method": method})
        row(f"{name}, tol = 0.005", time, distance(u, exact), held)
