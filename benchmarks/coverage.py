"""Fits whose first frame is unknown: how often the 95% intervals hold the truth, and the cost."""

import statistics

import jax
import numpy as np

import jaxstrang as js
from benchmarks.timing import heading, race, row, seconds

jax.config.update("jax_enable_x64", True)
GRID, TRUTH, DRAWS = js.Grid((64, 64)), {"eps": 0.1, "theta": 0.3}, 100
FIRST = js.initial.noise(GRID, 0, amplitude=0.2, correlation_length=0.3)


@jax.jit
def frames(params):
    equation = js.AllenCahn(eps=params["eps"], potential=js.Logarithmic(theta=params["theta"]))
    return js.solve(equation, GRID, params["first"], [0, 1, 2, 4, 8], dt=0.1).us


def draw(seed):
    """The errors, in standard errors; and the time, in forward solves timed just before."""
    data = frames(TRUTH | {"first": FIRST}) + np.random.default_rng(seed).normal(
        0, 0.05, (5, 64, 64)
    )
    start, found = {"eps": 0.15, "theta": 0.4, "first": data[0]}, []
    (forward,) = race([lambda: frames(TRUTH | {"first": FIRST})], 21)
    time = seconds(lambda: found.append(js.fit(frames, start, data, nuisance=["first"])))
    return [
        float((found[0].params[k] - x) / found[0].stderr[k]) for k, x in TRUTH.items()
    ], time / forward


if __name__ == "__main__":
    draw(DRAWS)  # It compiles.
    misses, costs = zip(*map(draw, range(DRAWS)), strict=True)
    heading(f"{DRAWS} draws of noise", "Unknown", "covered", "rms of error over standard error")
    for name, column in zip(TRUTH, np.transpose(misses), strict=True):
        row(name, int((abs(column) < 1.96).sum()), float(np.sqrt((column**2).mean())))
    heading("One fit, in forward solves", "median", "most")
    row(round(statistics.median(costs)), round(max(costs)))
