"""Grain growth with 16 order parameters, by the model of Fan and Chen."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage

import jaxstrang as js


def density(u):
    squares = u["eta"] ** 2
    return 0.75 * squares.sum(0) ** 2 - (squares**2 + squares).sum(0) / 2 + 0.25


def polycrystal(count):
    return js.System(fields={"eta": js.Field(kappa=2, count=count)}, density=density)


def mean_area(eta):
    leader = np.argmax(eta, 0)
    return leader.size / sum(scipy.ndimage.label(leader == i)[1] for i in range(len(eta)))


def grow(size, ts):
    grid = js.Grid((size, size), bounds=(0, size), boundary="neumann")
    blocks = np.random.default_rng(0).integers(16, size=(size // 8, size // 8))
    u0 = {"eta": blocks.repeat(8, 0).repeat(8, 1) == np.arange(16)[:, None, None]}
    return js.solve(polycrystal(16), grid, u0, ts, dt=0.25).check()


if __name__ == "__main__":
    run = grow(384, np.linspace(0, 400, 11))
    _, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for ax, index in zip(axes, (2, -1), strict=False):
        js.plot.field(run, index=index, ax=ax)
    axes[2].plot(run.ts[1:], [mean_area(eta) for eta in run.us["eta"][1:]], "o-")
    axes[2].set(xlabel="t", ylabel="mean area")
    plt.savefig("grain-growth.png", dpi=80)
