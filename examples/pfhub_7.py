"""NIST's PFHub benchmark 7: a manufactured solution between two Dirichlet walls.

ηₜ = κΔη − 4η(η − 1)(η − ½) + S becomes the double well for u = 2η − 1, with ε² = κ and source 2S.
"""

import functools
import time

import jax
import jax.numpy as jnp

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
# κ, and how fast the ripples of the interface travel.
PARTS = {"a": (4e-4, jnp.pi / 16), "b": (4e-4 / 256, jnp.pi / 16), "c": (4e-4 / 256, 0.5)}


def manufactured(kappa, pace, t, x, y):
    ripples = 0.0075 * t * jnp.sin(8 * jnp.pi * x) + 0.03 * jnp.sin(22 * jnp.pi * x + pace * t)
    return -jnp.tanh((y - 0.25 - ripples) / (2 * kappa) ** 0.5)


def derivative(function, i):
    def slope(*args):
        along = lambda value: function(*args[:i], value, *args[i + 1 :])  # noqa: E731
        return jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))[1]

    return slope


def run(shape, dt, laplacian, end=8, part="a"):
    """The grid, and η less the exact η at the end."""
    kappa, exact = PARTS[part][0], functools.partial(manufactured, *PARTS[part])

    def source(*args):
        """Whatever makes `exact` a solution."""
        u, bend = exact(*args), sum(derivative(derivative(exact, i), i)(*args) for i in (1, 2))
        return derivative(exact, 0)(*args) - kappa * bend - (u - u**3)

    walls = ["periodic", js.Dirichlet(1, -1)]
    grid = js.Grid(shape, bounds=[(0, 1), (0, 0.5)], boundary=walls, laplacian=laplacian)
    equation = js.AllenCahn(eps=kappa**0.5, source=source)
    u = js.solve(equation, grid, exact(0, *grid.coords()), [0, end], dt=dt).check().final
    return grid, (u - exact(end, *grid.coords())) / 2


def norm(grid, error):
    return float(jnp.sqrt(grid.integrate(error**2)))


if __name__ == "__main__":
    for part, shape, dt in (
        ("a", (384, 96), 0.002),
        ("b", (2048, 512), 0.02),
        ("c", (2048, 512), 0.02),
    ):
        start = time.perf_counter()
        error = norm(*run(shape, dt, "spectral", part=part))
        print(
            f"7{part}: L² error {error:.3g} in {time.perf_counter() - start:.1f} s, with compiling"
        )
