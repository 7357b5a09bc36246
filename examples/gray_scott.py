"""Gray-Scott: a system of rates alone, whose spots divide until they fill the box."""

import jax
import jax.numpy as jnp

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
FEED, KILL, DIFFUSIVITIES = 0.035, 0.065, (2e-5, 1e-5)
# b[48:80:6, 66] at t = 500, from the GrayScott stepper of exponax 0.2.0, at order 4 and dt = 0.25.
BY_EXPONAX = [0.222846, 0.328394, 0.032515, 0.00166, 0.067822, 0.225269]


def rates(t, u):
    growth = u["a"] * u["b"] ** 2
    return {"a": FEED * (1 - u["a"]) - growth, "b": growth - (FEED + KILL) * u["b"]}


FIELDS = {name: js.Field(kappa=x) for name, x in zip("ab", DIFFUSIVITIES, strict=True)}
EQUATION = js.System(fields=FIELDS, rates=rates)
GRID = js.Grid((128, 128), bounds=(0, 1), laplacian="spectral")


def start(x, y):
    seeds = (0.45, 0.5), (0.56, 0.55)
    spots = sum(jnp.exp(-((x - a) ** 2 + 2 * (y - b) ** 2) / 0.003) for a, b in seeds)
    return {"a": 1 - spots / 2, "b": spots / 3}


if __name__ == "__main__":
    run = js.solve(EQUATION, GRID, start(*GRID.coords()), [0, 1000, 4000, 12000], tol=1e-5)
    js.plot.snapshots(run, key="b")[0].figure.savefig("gray-scott.png", dpi=80)
