"""Recover ε and the mobility of a separating mixture from noisy snapshots."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
TRUTH = {"eps": 0.12, "mobility": 0.5}
grid = js.Grid((48, 48), laplacian="spectral")
u0 = js.initial.noise(grid, 0, amplitude=0.2, correlation_length=0.3)


def snapshots(params, tol=1e-4):
    return js.solve(js.CahnHilliard(**params), grid, u0, [0, 0.25, 0.5, 1, 2], tol=tol).us[1:]


def recovered():
    data = snapshots(TRUTH, tol=1e-6) + np.random.default_rng(0).normal(0, 0.1, (4, *grid.shape))
    bounds = dict.fromkeys(TRUTH, (0, np.inf))
    return js.fit(snapshots, {"eps": 0.17, "mobility": 1.0}, data, bounds=bounds)


if __name__ == "__main__":
    print(result := recovered())
    js.plot.fit(result, grid, truth=TRUTH)
    plt.savefig("fit-cahn-hilliard.png", dpi=100)
