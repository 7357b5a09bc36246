"""Ostwald ripening of two circles under conserved Allen-Cahn, beside the sharp-interface law."""

import jax
import numpy as np
import scipy.integrate

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
EPS, TS = 0.05, np.linspace(0, 400, 6)


def radii(form):
    """Of the two circles at each time: from a run, and by dRᵢ/dt = ε² (2/(R₁ + R₂) − 1/Rᵢ)."""
    grid = js.Grid((160, 80), bounds=[(0, 8), (0, 4)], laplacian="spectral")
    equation = js.AllenCahn(eps=EPS, conserve=form)
    u0 = js.initial.spheres(equation, grid, [(2, 2), (6, 2)], [1.0, 1.4])
    us = np.asarray(js.solve(equation, grid, u0, TS, dt=0.1).check().us)
    # Under "uniform" both phases shift a little, so they are read off the field.
    low, high = us[:, :1, :1], us[:, 120:121, 40:41]
    areas = ((us - low) / (high - low)).reshape(len(TS), 2, -1).mean(-1) * 16
    found = np.sqrt(areas / np.pi)
    law = scipy.integrate.odeint(lambda r, t: EPS**2 * (2 / r.sum() - 1 / r), found[0], TS)
    return found, law


if __name__ == "__main__":
    for form in ("interface", "uniform"):
        print(f"{form}: t, the two radii, and the law's")
        print(np.column_stack([TS, *radii(form)]).round(4))
