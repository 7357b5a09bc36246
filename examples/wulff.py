"""A crystal at rest has Wulff's shape, whose radii give δ. Then δ is fitted to a noisy outline."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)


def outline(delta, angles, turn=0.0, radius=32, end=4000, **step):
    """The radii along these angles, for a = 1 + δ cos 4(θ − turn) and ε/h = 1.5."""

    def anisotropy(nx, ny):
        return 1 + delta * jnp.cos(4 * (jnp.arctan2(ny, nx) - turn))

    grid = js.Grid((radius + 16,) * 2, bounds=(0, radius + 16), boundary="neumann")  # A quarter.
    equation = js.AllenCahn(eps=1.5, conserve="interface", anisotropy=anisotropy)
    u0 = js.initial.spheres(equation, grid, (0, 0), radius)
    u = js.solve(equation, grid, u0, [0, end], **step or {"tol": 1e-4}).final
    return js.measure.front_position(grid, u, (0, 0), np.c_[np.cos(angles), np.sin(angles)])


def measured_delta(turn):
    longest, shortest = outline(0.05, np.array([turn, np.pi / 4 - turn]), turn)
    return float((longest - shortest) / (longest + shortest))


def recover(seed=0):
    """δ from 24 radii of a small crystal, each with an error of a tenth of a cell."""

    def radii(params, dt=2.0):
        angles = np.linspace(0, np.pi / 2, 24)
        return outline(params["delta"], angles, radius=16, end=200, dt=dt, method=js.RKC())

    data = radii({"delta": 0.04}, 0.25) + np.random.default_rng(seed).normal(0, 0.1, 24)
    return js.fit(radii, {"delta": 0.02}, data, bounds={"delta": (0, 1 / 15)})


if __name__ == "__main__":
    print("δ = 0.05 reads, aligned and turned:", measured_delta(0.0), measured_delta(np.pi / 4))
    print(recover(), "The truth is 0.04.", sep="\n")
