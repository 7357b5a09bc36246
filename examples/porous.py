"""A mixture separates in the pores of a 3-D sample, which is read from a TIFF stack."""

import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np
import tifffile
from scipy import ndimage

import jaxstrang as js

jax.config.update("jax_enable_x64", True)


def write_scan(path, size):
    """A stand-in for a tomogram: a smooth random field, with pores as 255 and solid as 0."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(size,) * 3), 4)
    tifffile.imwrite(path, np.uint8(255) * (field > 0), photometric="minisblack")


def separate(path, ts):
    """The run, and the largest change in the mean of any pocket."""
    scan = js.read_field(path)
    bounds = [(0, n) for n in scan.shape]
    pores = js.Grid(scan.shape, bounds=bounds, boundary="neumann", domain=scan > 127)
    equation = js.CahnHilliard(eps=1.0, contact_angle=np.radians(60))
    run = js.solve(equation, pores, js.initial.noise(pores, 0, mean=-0.2), ts, tol=1e-3).check()
    labels, count = ndimage.label(pores.domain)
    change = ndimage.mean(np.asarray(run.final - run.us[0]), labels, 1 + np.arange(count))
    return run, abs(change).max()


if __name__ == "__main__":
    write_scan(path := pathlib.Path("scan.tif"), 64)
    run, drift = separate(path, [0, 20, 300])
    print(f"{run.steps} steps. The mean of a pocket changed by at most {drift:.1e}.")
    figure = plt.figure(figsize=(12, 3.4), layout="constrained")
    js.plot.field(run, ax=[figure.add_subplot(1, 4, i) for i in (1, 2, 3)])
    js.plot.isosurface(run, ax=figure.add_subplot(1, 4, 4, projection="3d"))
    figure.savefig("porous.png", dpi=80)
