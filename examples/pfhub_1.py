"""NIST's PFHub benchmark 1: spinodal decomposition, in a periodic box (a) or with no flux (b)."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
CONVERGED = {20: 209.41, 100: 129.89, 1000: 73.98}
# 1a starts with a jump at the edges, and the uploads differ among themselves.
BY_MEMPHIS = {20: 209.22, 100: 135.22, 1000: 81.98}
# With c = 0.5 + 0.2 u, the benchmark's free energy is 0.032 times that of this equation.
EQUATION = js.CahnHilliard(eps=2.5**0.5, mobility=4)


def pattern(x, y):
    waves = jnp.cos(0.105 * x) * jnp.cos(0.11 * y) + (jnp.cos(0.13 * x) * jnp.cos(0.087 * y)) ** 2
    return waves + jnp.cos(0.025 * x - 0.15 * y) * jnp.cos(0.07 * x - 0.02 * y)


def run(size, ts, tol=1e-3, boundary="neumann", laplacian="spectral"):
    grid = js.Grid((size, size), bounds=(0, 200), boundary=boundary, laplacian=laplacian)
    return js.solve(
        EQUATION,
        grid,
        0.05 * pattern(*grid.coords()),
        [0, ts[-1]],
        tol=tol,
        observe=lambda t, u: 0.032 * js.energy(EQUATION, grid, u),
        observe_ts=ts,
    ).check()


if __name__ == "__main__":
    for size, laplacian in (200, "finite_difference"), (256, "spectral"), (384, "spectral"):
        found = run(size, list(BY_MEMPHIS), 1e-3, "periodic", laplacian).observed
        print(f"1a on {size}², {laplacian}: {found.round(2)}, MEMPHIS {BY_MEMPHIS}")
    ts, start = np.union1d(np.logspace(0, 6, 121).round(6), [20]), time.perf_counter()
    solution = run(256, ts)
    energies = np.asarray(solution.observed)
    print(f"1b: {solution.steps} steps in {time.perf_counter() - start:.0f} s, with compilation")
    print(f"largest change of the energy between {len(ts)} times: {np.diff(energies).max():.2g}")
    for t in [*CONVERGED, 1e4, 1e5, 1e6]:
        print(f"t = {t:<8g} F = {np.interp(t, ts, energies):.2f}  {CONVERGED.get(t, '')}")
