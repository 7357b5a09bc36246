"""Allen-Cahn for vectors and for matrices (Li, Quan and Xu, Part II, arXiv:2108.11254).

Uₜ = ΔU + U − UUᵀU. A vector is a matrix of one column. Strang splitting keeps ‖U‖² below the number
of columns, and lowers a modified energy at any step.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
grid = js.Grid((24, 24), bounds=(0, 32))


def density(u):
    gram = jnp.einsum("ij...,ik...->jk...", u["U"], u["U"])
    return (gram**2).sum((0, 1)) / 4 - (u["U"] ** 2).sum((0, 1)) / 2


def run(shape, tau=10.0, steps=6):
    """The largest ‖U‖², and the modified energy, at each step."""
    system = js.System(fields={"U": js.Field(kappa=1, count=shape)}, density=density)
    u0 = np.random.default_rng(0).normal(size=(*shape, *grid.shape))
    u0 *= np.sqrt(shape[1] / (u0**2).sum((0, 1)))
    ts, method = tau * np.arange(steps), js.Strang(reaction=js.ExactFlow())
    us = js.solve(system, grid, {"U": u0}, ts, dt=tau, method=method).check().us["U"]

    half = js.calculus.apply(grid, js.Symbol(lambda k2: jnp.exp(-tau * k2 / 2)), us)
    w, b = np.linalg.svd(np.moveaxis(half, (1, 2), (-2, -1)), compute_uv=False), np.expm1(2 * tau)
    potential = w**2 / (2 * tau) - np.exp(tau) * (np.sqrt(1 + b * w**2) - 1) / (tau * b)
    energies = grid.integrate((us**2 - half**2).sum((1, 2)) / (2 * tau) + potential.sum(-1))
    return (us**2).sum((1, 2)).max((1, 2)), energies


if __name__ == "__main__":
    for shape in (3, 1), (2, 2):
        print(shape, *run(shape), sep="\n")
