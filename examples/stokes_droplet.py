"""A droplet in periodic Stokes flow deforms by its capillary number, as Taylor's theory says."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from jaxstrang import calculus

jax.config.update("jax_enable_x64", True)
EPS, RADIUS, SIDE, MOBILITY = 1.2, 11.0, 96, 0.1  # The viscosity is 1.
TENSION, K = 2 * np.sqrt(2) / 3 * EPS, 2 * np.pi / SIDE


def sheared(capillary, laplacian, end=100):
    """The deformation (L − B)/(L + B) of the droplet at the end, and the fluid's largest speed."""
    grid = js.Grid((SIDE, SIDE), bounds=(-SIDE / 2, SIDE / 2), laplacian=laplacian)
    (x, y), mixture = grid.coords(), js.CahnHilliard(eps=EPS)
    drive = capillary * TENSION / RADIUS * K * jnp.sin(K * y)  # It shears most at y = 0.

    def velocity(c):
        along_x, along_y = calculus.gradient(grid, c**3 - c - EPS**2 * calculus.laplacian(grid, c))
        force = jnp.stack(calculus.project(grid, [drive - c * along_x, -c * along_y]))
        return calculus.apply(grid, js.Symbol(lambda k2: 1 / k2), force)

    system = js.System(
        fields={"c": js.Field(kappa=EPS**2, mobility=MOBILITY, conserved=True)},
        density=lambda u: (u["c"] ** 2 - 1) ** 2 / 4,
        rates=lambda t, u: {"c": -calculus.divergence(grid, velocity(u["c"]) * u["c"][None])},
    )
    # Both phases start with the shift that the curvature gives them at rest.
    u0 = js.initial.spheres(mixture, grid, (0, 0), RADIUS) + TENSION / (4 * RADIUS)
    c = js.solve(system, grid, {"c": u0}, [0, end], tol=1e-4).check().final["c"]
    inside = np.clip(c + 0.5, 0, 1).ravel()
    short, long = np.sqrt(np.linalg.eigvalsh(np.cov([x.ravel(), y.ravel()], aweights=inside)))
    return (long - short) / (long + short), float(abs(velocity(c)).max())


if __name__ == "__main__":
    for laplacian in "finite_difference", "spectral":
        print(laplacian, "without shear:", sheared(0.0, laplacian, end=2e4))
        print(laplacian, "at a capillary number of 0.1:", sheared(0.1, laplacian))
