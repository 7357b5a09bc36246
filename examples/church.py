"""Problems from Church and others, "High accuracy benchmark problems for Allen-Cahn and
Cahn-Hilliard dynamics" (2019)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
LIFETIMES = {(0.2, 128): 48.161, (0.1, 256): 197.71}
CONVERGED_ENERGIES = {0: 9.838426, 0.01: 9.810373, 0.1: 4.70152, 1: 1.9159}


def energies(size=384, tol=1e-4, ts=tuple(CONVERGED_ENERGIES)):
    """Problem IV: Cahn-Hilliard with a thin interface."""
    grid = js.Grid((size, size), laplacian="spectral")
    x, y = grid.coords()
    waves = jnp.cos(3 * x) * jnp.cos(4 * y) + (jnp.cos(4 * x) * jnp.cos(3 * y)) ** 2
    u0 = 0.05 * (waves + jnp.cos(x - 5 * y) * jnp.cos(2 * x - y))
    equation = js.CahnHilliard(eps=np.pi / 100 * 0.4**0.5)
    return js.energy(equation, grid, js.solve(equation, grid, u0, ts, tol=tol).check().us)


def lifetime(eps=0.2, size=128, **steps):
    """Problem I: the time at which the centre of a circle of radius 2 changes sign."""
    grid = js.Grid((size, size), laplacian="spectral")
    x, y = grid.coords()
    u0 = jnp.tanh((jnp.hypot(x - np.pi, y - np.pi) - 2) / (eps * 2**0.5))

    def centre(t, u):
        return u[size // 2, size // 2]

    steps = steps or {"dt": 0.25, "method": js.Extrapolated()}
    return js.solve(js.AllenCahn(eps=eps), grid, u0, [0, 250], until=centre, **steps).ts[-1]


if __name__ == "__main__":
    for (eps, size), converged in LIFETIMES.items():
        print(f"eps = {eps}: lifetime {lifetime(eps, size):.4f}, converged {converged}")
    difference = (lifetime(0.2 + 1e-5) - lifetime(0.2 - 1e-5)) / 2e-5
    print(f"its derivative at 0.2: {jax.grad(lifetime)(0.2):.4f}, by differences {difference:.4f}")
    for (t, converged), found in zip(CONVERGED_ENERGIES.items(), energies(), strict=True):
        print(f"t = {t:<5g} E = {found:.6f}, converged {converged}")
