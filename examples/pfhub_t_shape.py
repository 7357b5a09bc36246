"""NIST's PFHub benchmarks 1c and 2c, on a T with no flux. Run it with `python -m`."""

import time

import numpy as np

import jaxstrang as js
from examples import pfhub_1, pfhub_2


def t_shape(h):
    box = {"bounds": [(-40, 60), (0, 120)], "boundary": "neumann"}
    shape = round(100 / h), round(120 / h)
    x, y = js.Grid(shape, **box).coords()
    return js.Grid(shape, domain=(abs(x - 10) < 10) | (y > 100), **box)


def spinodal(h, ts, tol=1e-3, shift=0.0):
    """Benchmark 1c's run, and its free energies. `shift` moves the start's pattern along x."""
    grid = t_shape(h)
    x, y = grid.coords()
    run = js.solve(
        pfhub_1.EQUATION, grid, 0.05 * pfhub_1.pattern(x + shift, y), ts, tol=tol
    ).check()
    return run, 0.032 * js.energy(pfhub_1.EQUATION, grid, run.us)


def ripening(h, ts, tol=1e-3, shift=0.0):
    """The same for benchmark 2c."""
    grid = t_shape(h)
    x, y = grid.coords()
    run = js.solve(pfhub_2.ALLOY, grid, pfhub_2.start(x + shift, y), ts, tol=tol).check()
    return run, js.energy(pfhub_2.ALLOY, grid, run.us)


if __name__ == "__main__":
    runs = [
        ("1c", spinodal, [0, 20, 100, 1e3, 1e4, 1e5, 1e6]),
        ("2c", ripening, [0, 1, 10, 100, 1e3]),
    ]
    for name, solve, ts in runs:
        print(name, "at t =", ts)
        for h in 1.0, 0.5:
            start = time.perf_counter()
            run, energies = solve(h, ts)
            print(f"h = {h}:", np.round(energies, 4), f"in {time.perf_counter() - start:.0f} s")
        js.plot.snapshots(run, count=7).flat[0].figure.savefig(f"pfhub-{name}.png", dpi=80)
    for shift in -0.5, -0.25, 0.25, 0.5:
        print(f"1c, shifted by {shift}:", spinodal(1.0, [0, 1e4, 1e6], shift=shift)[1].round(3))
