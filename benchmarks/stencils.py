"""Kernels that pystencils generates, with the faster of one thread and OpenMP."""

import numpy as np
import pystencils as ps
import sympy

from benchmarks.timing import seconds


def laplacian(field, i):
    around = field[1, 0](i) + field[-1, 0](i) + field[0, 1](i) + field[0, -1](i)
    return around - 4 * field.center(i)


def fill_ghosts(u, is_periodic):
    low, high = (-2, 1) if is_periodic else (1, -2)
    u[:, 0], u[:, -1] = u[:, low], u[:, high]
    u[:, :, 0], u[:, :, -1] = u[:, :, low], u[:, :, high]


def _stepper(u0, slopes, kappa, mobility, h, is_periodic, dt, *, threads):
    """A function that takes Euler steps. The first field is conserved, and the others relax."""
    u, new, mu = (np.pad(x, [(0, 0), (1, 1), (1, 1)]) for x in (u0, u0, u0[:1]))
    views = {"u": u, "new": new, "mu": mu}
    fields = (
        ps.Field.create_from_numpy_array(name, np.moveaxis(x, 0, -1), index_dimensions=1)
        for name, x in views.items()
    )
    old, later, potential = fields
    forces = slopes(*(old.center(i) for i in range(len(u))))
    mus = [sympy.N(force) - kappa / h**2 * laplacian(old, i) for i, force in enumerate(forces)]
    first = [ps.Assignment(potential.center(0), mus[0])]
    first += [
        ps.Assignment(later.center(i), old.center(i) - dt * mobility * mus[i])
        for i in range(1, len(u))
    ]
    flow = dt * mobility / h**2 * laplacian(potential, 0)
    config = ps.CreateKernelConfig(target=ps.Target.CurrentCPU, ghost_layers=1)
    config.cpu.openmp.enable, config.cpu.vectorize.enable = threads, True
    config.cpu.vectorize.assume_inner_stride_one = True
    first, second = (
        ps.create_kernel(ps.simp.sympy_cse(ps.AssignmentCollection(x)), config).compile()
        for x in (first, [ps.Assignment(later.center(0), old.center(0) + flow)])
    )

    def run(steps):
        u[:, 1:-1, 1:-1] = u0
        (a, b), (view_a, view_b) = (u, new), (np.moveaxis(x, 0, -1) for x in (u, new))
        view_mu = np.moveaxis(mu, 0, -1)
        for _ in range(steps):
            fill_ghosts(a, is_periodic)
            first(u=view_a, new=view_b, mu=view_mu)
            fill_ghosts(mu, is_periodic)
            second(u=view_a, new=view_b, mu=view_mu)
            a, b, view_a, view_b = b, a, view_b, view_a
        return a[:, 1:-1, 1:-1].copy()

    return run


def euler(u0, *problem):
    """The same, with the better choice of threads."""
    runs = [_stepper(np.asarray(u0), *problem, threads=x) for x in (False, True)]
    return min(runs, key=lambda run: min(seconds(lambda: run(200)) for _ in range(3)))
