"""Recover the three χ of a ternary blend from a noisy movie. Run it with `python -m`."""

import numpy as np

import jaxstrang as js
from examples.ternary import blend

TRUTH = np.array([5.0, 4.2, 5.8])
grid = js.Grid((20, 20), bounds=(0, 30))
shape = {"amplitude": 0.06, "correlation_length": 3, "mean": 1 / 3}
u0 = {"c": np.stack([js.initial.noise(grid, seed, **shape) for seed in (0, 1)])}


def movie(params, dt=0.5):
    system = blend(params["chi"], kappa=5.0)
    return js.solve(system, grid, u0, np.arange(0, 41, 8), dt=dt, method=js.RKC()).us["c"][1:]


if __name__ == "__main__":
    frames = np.asarray(movie({"chi": TRUTH}, dt=0.1))
    frames = frames + np.random.default_rng(0).normal(0, 0.05, frames.shape)
    print(js.fit(movie, {"chi": np.full(3, 4.0)}, frames), f"The truth is {TRUTH}.", sep="\n")
