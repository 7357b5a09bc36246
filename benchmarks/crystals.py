"""A small dendrite beside pystencils, and PFHub 3a in full with the argument `full`."""

import functools
import sys

import numpy as np
import pystencils as ps
import sympy

import jaxstrang as js
from benchmarks.stencils import fill_ghosts, laplacian
from benchmarks.timing import heading, race, row, seconds
from examples import dendrite

SIDE, END, DIFFUSIVITY = 96, 150, 10.0


def ours(h, tol):
    run = dendrite.grow(dendrite.quarter(SIDE, h), DIFFUSIVITY, 0.3, [0, END], tol=tol)
    return run.check().observed["tip"][-1]


def kernels(views, h, dt, threads):
    """The same stencils, derived by hand: fluxes at corners, and then Euler's step."""
    u, new, flux = (
        ps.Field.create_from_numpy_array(name, x, index_dimensions=1) for name, x in views.items()
    )
    mean_square = 1 + 0.05**2 / 2

    def anisotropy(px, py):
        inverse = 1 / (px**2 + py**2 + 1e-30)
        xx, yy = px**2 * inverse, py**2 * inverse
        return 1 + 0.05 * (1 - 8 * xx * yy), xx, yy

    def at_corner(field, i, sign):
        a, b, c, d = (field[sign * x, sign * y](i) for x in (0, 1) for y in (0, 1))
        return sign * (c + d - a - b) / (2 * h), sign * (b + d - a - c) / (2 * h)

    px, py = at_corner(u, 0, 1)
    a, xx, yy = anisotropy(px, py)
    parts = px * (a**2 - mean_square + 0.8 * a * yy * (xx - yy))
    parts = parts, py * (a**2 - mean_square + 0.8 * a * xx * (yy - xx))
    first = [ps.Assignment(flux.center(i), x) for i, x in enumerate(parts)]
    phi, a = u.center(0), anisotropy(u[1, 0](0) - u[-1, 0](0), u[0, 1](0) - u[0, -1](0))[0]
    force = mean_square * laplacian(u, 0) / h**2 + at_corner(flux, 0, -1)[0]
    force += at_corner(flux, 1, -1)[1] + phi - phi**3
    change = dt * (force - DIFFUSIVITY / 0.6267 * u.center(1) * (1 - phi**2) ** 2) / a**2
    heat = u.center(1) + dt * DIFFUSIVITY / h**2 * laplacian(u, 1) + change / 2
    second = [ps.Assignment(new.center(0), phi + change), ps.Assignment(new.center(1), heat)]
    for assignments, layers in (first, [(0, 1)] * 2), (second, 1):
        config = ps.CreateKernelConfig(target=ps.Target.CurrentCPU, ghost_layers=layers)
        config.cpu.openmp.enable, config.cpu.vectorize.enable = threads, True
        config.cpu.vectorize.assume_inner_stride_one = True
        simplified = [ps.Assignment(x.lhs, sympy.N(x.rhs)) for x in assignments]
        yield ps.create_kernel(
            ps.simp.sympy_cse(ps.AssignmentCollection(simplified)), config
        ).compile()


def by_pystencils(h, threads):
    """A call that takes Euler's steps at their limit of stability."""
    grid, steps = dendrite.quarter(SIDE, h), round(END * 4.1 * DIFFUSIVITY / h**2)
    start = np.stack([dendrite.seed(grid, 0.3)["phi"], np.full(grid.shape, -0.3)])
    arrays = [np.pad(start, [(0, 0), (1, 1), (1, 1)]) for _ in range(3)]
    views = dict(zip(("u", "new", "flux"), (np.moveaxis(x, 0, -1) for x in arrays), strict=True))
    first, second = kernels(views, h, END / steps, threads)

    def run():
        (a, b, _), (old, new, flux) = arrays, views.values()
        a[:, 1:-1, 1:-1] = start
        for _ in range(steps):
            fill_ghosts(a, False)
            first(u=old, flux=flux)
            second(u=old, new=new, flux=flux)
            a, b, old, new = b, a, new, old
        return js.measure.front_position(grid, a[0, 1:-1, 1:-1], (0, 0), (1, 0))

    return run


if __name__ == "__main__":
    spectral = js.Grid((128, 128), bounds=(0, SIDE), boundary="neumann", laplacian="spectral")
    exact = dendrite.grow(spectral, DIFFUSIVITY, 0.3, [0, END]).observed["tip"][-1]
    heading(f"PFHub 3a in a box of {SIDE}, to t = {END}", "Solver", "h", "s", "Error of the tip")
    for h in 0.8, 0.4:
        calls = {f"jaxstrang, tol = {x}": functools.partial(ours, h, x) for x in (1e-2, 1e-3)}
        calls |= {f"pystencils, OpenMP {x}": by_pystencils(h, x) for x in (False, True)}
        for (name, call), time in zip(calls.items(), race(list(calls.values()), 1), strict=True):
            row(name, h, time, float(call() - exact))
    if "full" in sys.argv:
        heading("PFHub 3a to t = 1500, with compilation", "s", "Tip")
        tips = []
        row(seconds(lambda: tips.append(dendrite.pfhub_3a())), f"{tips[0]:.1f}")
