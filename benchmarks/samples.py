"""Samples: a disc beside its box, PFHub 1c, and a porous solid beside evoxels."""

import functools
import itertools

import evoxels
import jax
import numpy as np
from evoxels import pdes, timesteppers
from evoxels.voxelgrid import VoxelGridJax
from jax import lax
from scipy import ndimage

import jaxstrang as js
from benchmarks.timing import heading, race, row, seconds
from examples import pfhub_t_shape

RUNS = {
    "Allen-Cahn, dt = 0.01": (js.AllenCahn(eps=2.0), 5, {"dt": 0.01}),
    "Allen-Cahn, dt = 0.1": (js.AllenCahn(eps=2.0), 50, {"dt": 0.1}),
    "Allen-Cahn, tol = 1e-4": (js.AllenCahn(eps=2.0), 100, {"tol": 1e-4}),
    "Cahn-Hilliard, dt = 2": (js.CahnHilliard(eps=2.0), 6, {"dt": 2.0}),
    "Cahn-Hilliard, tol = 1e-3": (js.CahnHilliard(eps=2.0), 100, {"tol": 1e-3}),
}
SIZE, END = 64, 40


def disc_and_box(n=256):
    heading(
        f"A disc of fractions that fills {n}², with ε = 2h", "Run", "Box, s", "Disc, s", "Ratio"
    )
    box = js.Grid((n, n), bounds=(-n / 2, n / 2), boundary="neumann")
    domain = np.clip(n / 2 + 0.5 - np.hypot(*box.coords()), 0, 1)
    grids = box, js.Grid(box.shape, bounds=box.bounds, boundary="neumann", domain=domain)
    u0 = js.initial.noise(box, 0)
    for name, (equation, end, options) in RUNS.items():
        solve = functools.partial(js.solve, equation, u0=u0, ts=[0, end], **options)
        times = race([functools.partial(solve, grid) for grid in grids], 3)
        row(name, *times, times[1] / times[0])


def pfhub():
    heading("PFHub 1c to t = 10⁶, with compilation", "h", "s")
    row(1, seconds(lambda: pfhub_t_shape.spinodal(1.0, [0, 1e6])))


def ours(pores, u0, **options):
    grid = js.Grid(pores.shape, bounds=(0, SIZE), domain=pores)
    return js.solve(js.AllenCahn(eps=1.0), grid, u0, [0, END], **options).final


def by_evoxels(pores, u0, *, stepper, dt):
    """Its one equation with a mask is reaction and diffusion, for the mask times the field."""
    grid = VoxelGridJax(evoxels.VoxelFields(pores.shape, pores.shape).grid_info())
    problem = pdes.ReactionDiffusionSBM(grid, D=1.0, f=lambda t, u: u - u**3, mask=pores)
    steps, psi = stepper(problem, dt), problem.mask[:, 1:-1, 1:-1, 1:-1]
    return (lax.fori_loop(0, round(END / dt), lambda _, z: steps.step(0.0, z), psi * u0) / psi)[0]


def porous_solid():
    """Their discretisations of the edge differ, so each is judged by its own finest run."""
    heading(f"Allen-Cahn in {SIZE}³ of pores, in float32", "Solver", "s", "rms error")
    random = np.random.default_rng(0)
    field, u0 = (
        ndimage.gaussian_filter(random.normal(size=(SIZE,) * 3), x, mode="wrap") for x in (4, 2)
    )
    # evoxels is unstable where neighbouring fractions differ much, so the edge is smooth for both.
    pores = np.float32((1 + np.tanh(field / field.std() * 2.5)) / 2)
    pores, u0 = np.where(pores < 1e-4, 0, pores), np.float32(0.1 * u0 / u0.std())
    rkc2 = functools.partial(timesteppers.RKC2, polygrad=4)
    contenders = {
        by_evoxels: {
            "finest": {"stepper": timesteppers.RungeKutta4, "dt": 0.04},
            **{
                f"Euler, dt = {x}": {"stepper": timesteppers.ForwardEuler, "dt": x}
                for x in (0.05, 0.02)
            },
            **{f"RKC2, dt = {x}": {"stepper": rkc2, "dt": x} for x in (0.25, 0.1)},
            "RK4, dt = 0.08": {"stepper": timesteppers.RungeKutta4, "dt": 0.08},
            "semi-implicit, dt = 0.1": {"stepper": timesteppers.PseudoSpectralIMEX, "dt": 0.1},
        },
        ours: {
            "finest": {"dt": 0.25, "method": js.Extrapolated()},
            **{f"dt = {x}": {"dt": x} for x in (1.0, 0.5, 0.1)},
            **{f"tol = {x}": {"tol": x} for x in (1e-2, 1e-3, 1e-4)},
        },
    }
    for solver, settings in contenders.items():
        with jax.enable_x64(False):
            calls = [
                functools.partial(jax.jit(functools.partial(solver, pores, **x)), u0)
                for x in settings.values()
            ]
            exact, times = np.asarray(calls[0]()), race(calls[1:], 1)
            for name, call, time in zip(
                itertools.islice(settings, 1, None), calls[1:], times, strict=True
            ):
                error = np.sqrt(np.average((np.asarray(call()) - exact) ** 2, weights=pores))
                row(f"{'jaxstrang' if solver is ours else 'evoxels'}, {name}", time, float(error))


if __name__ == "__main__":
    pfhub()
    disc_and_box()
    porous_solid()
