"""NIST's PFHub benchmark 4: a coherent precipitate in a cubic matrix, in aJ and nm.

A periodic box that is free to deform stands in for the benchmark's sides, which have no traction.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
WELL = [230.2006355, -1151.003178, 2506.663551, -3120.635139, 2444.046270, -1244.129167]
WELL += [408.0297321, -81.24549382, 8.072789087, 0, 0]
MATRIX = js.elastic.cubic(c11=250, c12=150, c44=100, ndim=2)


def elastic_energy(grid, eta, stiffer=False):
    h = eta**3 * (6 * eta**2 - 15 * eta + 10)
    stiffness = jnp.multiply.outer(MATRIX, 1 + 0.1 * h) if stiffer else MATRIX
    return js.elastic.energy(grid, stiffness, jnp.multiply.outer(0.005 * jnp.eye(2), h))


def problem(case="a", h=1.0, laplacian="finite_difference"):
    """The system, the grid and the start of one of the cases a to h, and what to report."""
    is_large, stiffer, aspect = case in "bdfh", case in "cdgh", 0.9 if case in "efgh" else 1
    side, radius, outside = (1500, 75, 0.005) if is_large else (400, 20, 0.0065)
    grid = js.Grid((round(side / h),) * 2, bounds=(-side / 2, side / 2), laplacian=laplacian)

    def density(u):
        return 0.1 * jnp.polyval(np.array(WELL), u["eta"]) + elastic_energy(grid, u["eta"], stiffer)

    field = js.Field(kappa=0.29, mobility=5, conserved=True)
    system = js.System(fields={"eta": field}, density=density)
    x, y = grid.coords()
    inside = 1 - jnp.tanh((jnp.hypot(x * aspect, y / aspect) - radius) * np.arctanh(0.9) / 2.5)
    u0 = {"eta": outside + (1 - outside) * inside / 2}

    def report(u):
        rays = [(1, 0), (0, 1), (1, 1)]
        radii = js.measure.front_position(grid, u["eta"], (0, 0), rays, phases=(0, 1))
        elastic = grid.integrate(elastic_energy(grid, u["eta"], stiffer))
        return {"radii": radii, "F": js.energy(system, grid, u), "elastic": elastic}

    return system, grid, u0, report


def at_rest(*case, tol=1e-6):
    system, grid, u0, report = problem(*case)
    return report(js.equilibrium(system, grid, u0, tol=tol).check().u)


if __name__ == "__main__":
    print(at_rest())
    print(
        "FEniCS: radii of 23.69 along an axis and 24.37 along a diagonal, F = 13.01, elastic 4.39"
    )
