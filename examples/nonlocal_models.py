"""Ohta-Kawasaki's stripes, and a fractional order that is fitted to noisy snapshots."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
EPS = 0.1
A = 0.9 / (4 * EPS**4)  # A little below the onset, where stripes have k⁴ = a.
WAVELENGTH = 2 * np.pi / A**0.25


def stripes(size=64):
    grid = js.Grid((size, size), bounds=(0, size * WAVELENGTH / 8), laplacian="spectral")
    equation = js.CahnHilliard(eps=EPS, operator=js.Symbol(lambda k2: k2 + A / k2))
    return grid, js.solve(equation, grid, js.initial.noise(grid, 0), [0, 40], tol=1e-3).final


def fitted_order():
    grid = js.Grid((32, 32))
    u0 = js.initial.noise(grid, 0, amplitude=0.3, correlation_length=0.3)

    def snapshots(params):
        operator = js.Symbol(lambda k2: k2 ** params["s"])
        equation = js.AllenCahn(eps=params["eps"], operator=operator)
        return js.solve(equation, grid, u0, [0, 1, 2, 4], dt=0.1).us[1:]

    data = snapshots({"s": 0.7, "eps": 0.3}) + np.random.default_rng(0).normal(0, 0.03, (3, 32, 32))
    return js.fit(snapshots, {"s": 0.9, "eps": 0.2}, data, bounds={"s": (0, 1), "eps": (0, 1)})


if __name__ == "__main__":
    print(fitted_order())
    grid, u = stripes(128)
    print(f"wavelength {js.measure.domain_size(grid, u):.4f}, by linear theory {WAVELENGTH:.4f}")
    js.plot.field(u / abs(u).max(), grid)
    plt.savefig("stripes.png", dpi=80)
