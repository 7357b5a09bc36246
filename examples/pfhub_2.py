"""NIST's PFHub benchmark 2b: Ostwald ripening of four variants, in a box with no flux."""

import jax
import jax.numpy as jnp
from jax.numpy import cos

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
CONVERGED = {0: 9023.5, 1: 3499, 5: 2789, 10: 2151, 20: 1434.5, 100: 832.0}


def density(u):
    c, eta = u["c"], u["eta"]
    h, squares = (eta**3 * (6 * eta**2 - 15 * eta + 10)).sum(0), (eta**2).sum(0)
    wells = (eta**2 * (1 - eta) ** 2 - 5 * eta**4).sum(0) + 5 * squares**2
    return 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h + wells


def start(x, y):
    def variant(i):
        a = cos(i / 100 * x - 4) * cos((0.007 + i / 100) * y)
        b = cos((0.11 + i / 100) * x) * cos((0.11 + i / 100) * y)
        c = cos(((46 + i) * x + (40.5 + i) * y) / 1e3) * cos(((31 + i) * x - (4 + i) * y) / 1e3)
        return 0.1 * (a + b + 1.5 * c**2) ** 2

    ripple = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    ripple += cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)
    return {"c": 0.5 + 0.05 * ripple, "eta": jnp.stack([variant(i) for i in (1, 2, 3, 4)])}


solute, variants = (js.Field(kappa=3, mobility=5, **x) for x in ({"conserved": True}, {"count": 4}))
ALLOY = js.System(fields={"c": solute, "eta": variants}, density=density)

if __name__ == "__main__":
    grid = js.Grid((160, 160), bounds=(0, 200), boundary="neumann", laplacian="spectral")
    run = js.solve(ALLOY, grid, start(*grid.coords()), list(CONVERGED), tol=3e-3)
    print(js.energy(ALLOY, grid, run.us), CONVERGED)
    js.plot.snapshots(run, count=4)[0, 0].figure.savefig("pfhub-2.png", dpi=80)
