"""Vector Allen-Cahn, or Ginzburg-Landau: vortices of opposite sign meet and annihilate."""

import jax
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
EQUATION = js.System(
    fields={"u": js.Field(kappa=1, count=2)}, density=lambda u: ((u["u"] ** 2).sum(0) - 1) ** 2 / 4
)


def windings(u):
    """How often u turns on the way round each cell."""
    z = np.asarray(u[0]) + 1j * np.asarray(u[1])
    corners = [np.roll(z, shift, (0, 1)) for shift in ((0, 0), (1, 0), (1, 1), (0, 1))]
    turns = sum(np.angle(corners[i] / corners[i - 1]) for i in range(4))
    return np.rint(turns / (2 * np.pi))


def quench(size, ts, dt=0.25):
    grid = js.Grid((size, size), bounds=(0, size))
    u0 = {"u": jax.random.uniform(jax.random.key(0), (2, size, size), minval=-0.7, maxval=0.7)}
    return js.solve(EQUATION, grid, u0, ts, dt=dt).check()


if __name__ == "__main__":
    run = quench(128, [0, 10, 100, 1000])
    for t, u in zip(run.ts, run.us["u"], strict=True):
        largest = np.hypot(*u).max()
        print(f"t = {t:g}: {abs(windings(u)).sum():.0f} vortices, max |u| = {largest:.6f}")
    js.plot.snapshots(run)[0].figure.savefig("vortices.png", dpi=80)
