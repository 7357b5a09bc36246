"""The slowest mode of diffusion in a disc, a cylinder, a sphere and a rod, by its wavenumber."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
HEAT = js.System(fields={"u": js.Field(kappa=1.0)})


def disc(n, subcells=1):
    """A disc of n cells' radius, as whole cells or as fractions that are counted in subcells."""
    x, y = js.Grid((2 * n * subcells,) * 2, bounds=(-1, 1), boundary="neumann").coords()
    domain = np.reshape(jnp.hypot(x, y) < 1, (2 * n, subcells) * 2).mean((1, 3))
    return js.Grid(domain.shape, bounds=(-1, 1), boundary="neumann", domain=domain)


def line(n, boundary="neumann", symmetry=None):
    return js.Grid(n, bounds=(0, 1), boundary=boundary, symmetry=symmetry)


# For each body: its grid with n cells along a radius, and kR in closed form.
BODIES = {
    "disc of whole cells": (disc, 1.8411838),
    "disc of fractions": (lambda n: disc(n, 16), 1.8411838),
    "cylinder": (lambda n: line(n, symmetry="cylindrical"), 3.8317060),
    "sphere": (lambda n: line(n, symmetry="spherical"), 4.4934095),
    "rod fixed at one end": (lambda n: line(n, js.Dirichlet(0, None)), np.pi / 2),
}


def error(name, n):
    """The relative error of the slowest rate k², from the decay of a ramp once the rest is gone."""
    make, k = BODIES[name]
    grid, ts = make(n), np.array([0, 7, 8]) / k**2
    us = js.solve(HEAT, grid, {"u": grid.coords()[0]}, ts, dt=ts[-1] / 8).check().us["u"]
    mean = 0 if "fixed" in name else grid.integrate(us[0]) / grid.integrate(np.ones(grid.shape))
    earlier, later = grid.integrate((us[1:] - mean) ** 2)
    return float(np.log(earlier / later) / 2 - 1)


if __name__ == "__main__":
    for name in BODIES:
        print(f"{name:22}", *(f"n = {n}: {error(name, n):+.4%} " for n in (10, 20, 40, 80)))
