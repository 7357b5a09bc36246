"""Recover the contact angle, and the droplet's size and place, from one noisy image of it."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
TRUTH = {"angle": np.radians(60), "radius": 13.0, "x": 1.5}
box = {"bounds": [(-32, 32), (-6, 22)], "boundary": "neumann"}
x, y = js.Grid((64, 28), **box).coords()
grid = js.Grid(x.shape, domain=np.clip(y - 0.15 * x + 0.5, 0, 1), **box)  # A sloping substrate.


def droplet(params, dt=0.2):
    """The shape to which half a disc spreads."""
    equation = js.AllenCahn(eps=1.2, conserve="interface", contact_angle=params["angle"])
    u0 = js.initial.spheres(equation, grid, (params["x"], 0.15 * params["x"]), params["radius"])
    return js.solve(equation, grid, u0, [0, 400], dt=dt).final


def recover(seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, grid.shape)
    image = np.where(grid.domain > 0, droplet(TRUTH, dt=0.02) + noise, np.nan)
    guess = {"angle": np.pi / 2, "radius": 11.0, "x": 0.0}
    return js.fit(droplet, guess, image, bounds={"angle": (0, np.pi), "radius": (0, np.inf)})


if __name__ == "__main__":
    print(result := recover(), f"The truth is {TRUTH}.", sep="\n")
    js.plot.fit(result, grid, truth=TRUTH)
    plt.savefig("fit-contact-angle.png", dpi=80)
