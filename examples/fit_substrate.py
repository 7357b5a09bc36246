"""Design a substrate: the pattern of contact angles that holds a droplet in a given shape.

The droplet is in 3-D, and a quarter of it lies between two mirrors.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
grid = js.Grid((24, 24, 16), bounds=[(0, 24), (0, 24), (0, 16)], boundary="neumann")
x, y, z = grid.coords()
TURNS = np.linspace(0, np.pi / 2, 12)
# The footprint that is wanted: longer along x, and a little square.
WANTED = 13 + 1.5 * np.cos(2 * TURNS) - 0.3 * np.cos(4 * TURNS)


def footprint(params):
    """The distance of the contact line from the centre, along each of the `TURNS`."""
    waves = jnp.cos(2 * jnp.arange(4.0)[:, None, None, None] * jnp.arctan2(y, x)[None])
    pattern = np.pi / 2 * (1 + jnp.tanh(jnp.tensordot(params["waves"], waves, 1)))
    # The mirrors are walls too, so their own cells stay neutral but for the floor's share.
    on_floor = (z < 1) & (x > 1) & (y > 1)
    equation = js.CahnHilliard(eps=1.0, contact_angle=jnp.where(on_floor, pattern, np.pi / 2))
    u = js.equilibrium(equation, grid, js.initial.spheres(equation, grid, (0, 0, 0), 12)).u
    rays = np.c_[np.cos(TURNS), np.sin(TURNS), 0 * TURNS]
    return js.measure.front_position(grid, u, (0, 0, 0.5), rays)


def design():
    return js.fit(footprint, {"waves": np.zeros(4)}, WANTED)


if __name__ == "__main__":
    print(fit := design())
    print("Largest miss, in cells:", abs(footprint(fit.params) - WANTED).max())
