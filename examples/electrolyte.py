"""Poisson-Nernst-Planck: a wave of charge is screened at the rate D (k² + 1/λ²)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxstrang as js
from jaxstrang import calculus

jax.config.update("jax_enable_x64", True)
D, DEBYE_LENGTH, K2 = 0.5, 0.4, 5
grid = js.Grid((32, 32), laplacian="spectral")


def drift(t, u):
    charge = (u["p"] - u["n"]) / (2 * DEBYE_LENGTH**2)
    potential = calculus.apply(grid, js.Symbol(lambda k2: 1 / k2), charge)
    signs = {"p": 1, "n": -1}
    return {
        name: calculus.diffuse(grid, sign * D * u[name], potential) for name, sign in signs.items()
    }


def relax(amplitude, **options):
    ions = js.System(fields={"p": js.Field(kappa=D), "n": js.Field(kappa=D)}, rates=drift)
    x, y = grid.coords()
    wave = amplitude * jnp.cos(2 * x + y)
    return js.solve(ions, grid, {"p": 1 + wave, "n": 1 - wave}, jnp.linspace(0, 1, 11), **options)


if __name__ == "__main__":
    run = relax(0.5, tol=1e-7)
    print("drift of the masses:", [float(jnp.ptp(x.mean((1, 2)))) for x in run.us.values()])
    _, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
    js.plot.field(run, index=0, key="p", ax=left)
    right.semilogy(run.ts, (run.us["p"] - run.us["n"]).max((1, 2)), "o", label="largest charge")
    right.semilogy(run.ts, jnp.exp(-D * (K2 + DEBYE_LENGTH**-2) * run.ts), label="Debye's rate")
    right.set(xlabel="t")
    right.legend(frameon=False)
    plt.savefig("electrolyte.png", dpi=80)
