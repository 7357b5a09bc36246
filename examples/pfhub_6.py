"""NIST's PFHub benchmark 6a: a charged mixture separates between two electrodes."""

import jax
import jax.numpy as jnp
from jax.numpy import cos

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
K, BY_PRISMS = 0.09, {0: 183.0436, 2: 180.4557, 4: 175.8054}


def run(size, ts, tol=1e-5, laplacian="spectral"):
    """The run, and the free energy that the benchmark reports, which halves the applied part."""
    grid = js.Grid((size, size), bounds=(0, 100), boundary="neumann", laplacian=laplacian)
    grounded = js.Grid(grid.shape, bounds=grid.bounds, boundary=[js.Dirichlet(0, 0), "neumann"])
    (x, y), h = grid.coords(), grid.spacing[0]

    def poisson(charge):
        return js.calculus.apply(grounded, js.Symbol(lambda k2: 1 / k2), charge)

    # A wall's value v acts as the charge 2v/h² in the cells beside it.
    applied = poisson(jnp.where(x > 100 - h, 2 * jnp.sin(y / 7) / h**2, 0))

    def density(u):
        c = u["c"]
        return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + K * c * (applied + poisson(K * c / 90) / 2)

    system = js.System(fields={"c": js.Field(kappa=2, mobility=5, conserved=True)}, density=density)
    waves = cos(0.2 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    waves += cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)
    solution = js.solve(system, grid, {"c": 0.5 + 0.04 * waves}, ts, tol=tol).check()
    half = grid.integrate(K * solution.us["c"] * applied[None]) / 2
    return solution, js.energy(system, grid, solution.us) - half


if __name__ == "__main__":
    print("spectral:", run(256, list(BY_PRISMS))[1], "PRISMS-PF:", BY_PRISMS)
    print(
        "h = 1, at t = 0, 10, 100, 400:", run(100, [0, 10, 100, 400], 1e-4, "finite_difference")[1]
    )
