"""Recover a misfit from the noisy outline of a precipitate, which it has made nearly square."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
TRUTH, ANGLES = 0.08, np.linspace(0, 2 * np.pi, 48, endpoint=False)
grid = js.Grid((48, 48), bounds=(-24, 24))
stiffness = js.elastic.cubic(c11=2.5, c12=1.5, c44=1.5, ndim=2)


def outline(params, dt=10.0):
    def density(u):
        misfit = jnp.multiply.outer(params["misfit"] * jnp.eye(2), u["c"] * (3 - u["c"] ** 2) / 2)
        return (u["c"] ** 2 - 1) ** 2 / 4 + js.elastic.energy(grid, stiffness, misfit)

    system = js.System(fields={"c": js.Field(kappa=1.5, conserved=True)}, density=density)
    u0 = {"c": js.initial.spheres(js.CahnHilliard(eps=1.5**0.5), grid, (0, 0), 12)}
    c = js.solve(system, grid, u0, [0, 400], dt=dt, method=js.RKC()).final["c"]
    return js.measure.front_position(grid, c, (0, 0), np.c_[np.cos(ANGLES), np.sin(ANGLES)])


def recover(seed=0):
    data = outline({"misfit": TRUTH}, 1.0) + np.random.default_rng(seed).normal(0, 0.1, 48)
    return js.fit(outline, {"misfit": 0.05}, data, bounds={"misfit": (0, 0.2)})


if __name__ == "__main__":
    print(recover(), f"The truth is {TRUTH}.", sep="\n")
