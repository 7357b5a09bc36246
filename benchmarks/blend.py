"""A ternary blend on 128² to t = 200: a deep quench beside a shallow one, and py-pde."""

import functools

import numpy as np
import pde

import jaxstrang as js
from benchmarks.timing import heading, time_and_error
from examples.ternary import blend, thirds

SIZE, END = 128, 200
U0 = thirds((SIZE, SIZE))


def ours(chi, tol):
    grid = js.Grid((SIZE, SIZE), bounds=(0, SIZE))
    return js.solve(blend(chi), grid, U0, [0, END], tol=tol).check().final["c"]


class Blend(pde.PDEBase):
    """The same finite volumes, derived by hand and compiled by numba as one function."""

    def __init__(self, chi):
        super().__init__()
        self.chi = chi

    def evolution_rate(self, state, t=0):
        raise NotImplementedError("Only the compiled form is timed.")

    def make_evolution_rate(self, state, backend):
        chi, n = self.chi, SIZE

        def rate(c, t=0):
            mu, result = np.empty_like(c), np.zeros_like(c)
            for i in range(n):
                for j in range(n):
                    up, right = (i + 1) % n, (j + 1) % n
                    a, b = c[0, i, j], c[1, i, j]
                    da = c[0, i - 1, j] + c[0, up, j] + c[0, i, j - 1] + c[0, i, right] - 4 * a
                    db = c[1, i - 1, j] + c[1, up, j] + c[1, i, j - 1] + c[1, i, right] - 4 * b
                    rest = 1 - a - b
                    mu[0, i, j] = np.log(a / rest) + chi * (rest - a - 2 * da - db)
                    mu[1, i, j] = np.log(b / rest) + chi * (rest - b - da - 2 * db)
            for i in range(n):
                for j in range(n):
                    for k, m in ((i + 1) % n, j), (i, (j + 1) % n):
                        a, b, p, q = c[0, i, j], c[1, i, j], c[0, k, m], c[1, k, m]
                        da, db = mu[0, k, m] - mu[0, i, j], mu[1, k, m] - mu[1, i, j]
                        cross = a * b + p * q
                        fa = ((a * (1 - a) + p * (1 - p)) * da - cross * db) / 2
                        fb = ((b * (1 - b) + q * (1 - q)) * db - cross * da) / 2
                        result[0, i, j] += fa
                        result[1, i, j] += fb
                        result[0, k, m] -= fa
                        result[1, k, m] -= fb
            return result

        return backend.compile_function(rate)


def by_py_pde(chi, dt):
    """A call that takes Euler's steps, which are compiled once."""
    grid = pde.UnitGrid((SIZE, SIZE), periodic=True)
    start = pde.FieldCollection([pde.ScalarField(grid, c) for c in U0["c"]])
    stepper = pde.solvers.EulerSolver(Blend(chi), backend="numba").make_stepper(start, dt=dt)

    def run(end=END):
        stepper(state := start.copy(), 0.0, end)
        return state.data

    run(dt)
    return run


if __name__ == "__main__":
    for chi, tols in (3.5, (1e-3, 2e-4)), (8.0, (1e-3,)):
        heading(f"χ = {chi}", "Solver", "s", "rms error")
        calls = {f"jaxstrang, tol = {x}": functools.partial(ours, chi, x) for x in tols}
        if chi == 3.5:  # Its step is at the limit of stability.
            calls["py-pde, Euler"] = by_py_pde(chi, 0.025)
        time_and_error(calls, ours(chi, tols[-1] / (100 if chi == 3.5 else 5)))
