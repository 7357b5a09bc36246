"""NIST's PFHub benchmark 8: nucleation, beside Jonathan Guyer's uploads with FiPy.

Those follow the specification of 2019, and so does this. Later ones have a stronger drive and
fewer seeds in parts b and c, and no part d.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
# 8a: the seed's radius over the critical one, the time, and FiPy's mean at h = 0.4.
CASES = [(0.99, 50, 0.007227), (1.0, 100, 0.009490), (1.01, 100, 0.016472)]
# 8b and 8c: when half is solid in FiPy's one draw, whose seeds were not recorded.
HALF_TIMES = {"b": 139.0, "c": 272.5}
# 8d: the drive over the critical one, and the mean at t = 1000: in FiPy's upload, and from backward
# Euler steps of 1 with SciPy's sparse LU on the same grid, whose first equals FiPy 4.0.3's own.
ON_A_PATCH = {0.98: (0.138629, 0.147459), 1.0: (0.151392, 0.162747), 1.02: (0.169189, 0.185215)}


def melt(drive, source=None):
    def density(phi):
        return phi**2 * (1 - phi) ** 2 - drive * phi**3 * (10 - 15 * phi + 6 * phi**2)

    return js.AllenCahn(eps=1, potential=js.CustomPotential(density, bounds=(0, 1)), source=source)


def seed(grid, centre, radius):
    offsets = (x - c for x, c in zip(grid.coords(), centre, strict=True))
    return (1 - jnp.tanh((jnp.hypot(*offsets) - radius) / 2**0.5)) / 2


def mean_at_end(ratio, end, size=250, laplacian="finite_difference", dt=0.25):
    """8a: one nucleus near the critical radius of 5 grows or dissolves."""
    shift = 50 / size  # FiPy's cells are centred half a spacing from the seed's centre.
    grid = js.Grid((size, size), bounds=(shift - 50, shift + 50), laplacian=laplacian)
    phi, method = seed(grid, (0, 0), 5 * ratio), js.Extrapolated()
    return float(
        js.solve(melt(2**0.5 / 30), grid, phi, [0, end], dt=dt, method=method).final.mean()
    )


def half_time(part, draw, dt=0.25):
    """8b: 100 seeds at the start. 8c: the same at random times up to 600, rounded to steps."""
    grid, rng = (
        js.Grid((1250, 1250), bounds=(0, 1000), boundary="neumann"),
        np.random.default_rng(draw),
    )
    births = np.sort(rng.uniform(0, 600 * (part == "c"), 100)) // dt * dt
    phi, equation = jnp.zeros(grid.shape), melt(2**0.5 / 12)
    for start, end in zip(births, [*births[1:], 600], strict=True):
        phi = jnp.minimum(phi + seed(grid, rng.uniform(0, 1000, 2), 2.2), 1)
        if end > start:
            run = js.solve(
                equation, grid, phi, [start, end], dt=dt, until=lambda t, u: u.mean() - 0.5
            )
            if run.check().stopped:
                return float(run.ts[-1])
            phi = run.final
    raise RuntimeError("Half of the box never froze.")


def mean_on_a_patch(ratio, h=0.4):
    """8d: a wall holds φ = 0.9 on a patch of width 20, and 0 elsewhere."""
    # The top wall has no flux, so it is the middle of a box of twice the height.
    walls, ends = ["periodic", js.Dirichlet(0, 0)], [(h / 2, 40 + h / 2), (0, 40)]
    grid = js.Grid((round(40 / h),) * 2, bounds=ends, boundary=walls)

    def patch(t, x, y):
        """With the second difference, a value on a wall is a source in the cells beside it."""
        return jnp.where((abs(x - 20) < 10) & (abs(y - 20) > 20 - h), 2 * 0.9 / h**2, 0)

    equation, phi = melt(ratio * 2**0.5 / 60, patch), jnp.zeros(grid.shape)
    return float(
        js.solve(equation, grid, phi, [0, 1000], tol=1e-5, method=js.Implicit()).final.mean()
    )


if __name__ == "__main__":
    print("8a radius  t      FiPy  same grid  spectral 256²  spectral 384², half the step")
    for ratio, end, fipy in CASES:
        settings = [(), (256, "spectral"), (384, "spectral", 0.125)]
        means = "".join(f"{mean_at_end(ratio, end, *setting):13.6f}" for setting in settings)
        print(f"{ratio:6}{end:6}{fipy:10.6f}{means}")
    for ratio, (fipy, scipy) in ON_A_PATCH.items():
        print(f"8d, drive {ratio}: {mean_on_a_patch(ratio):.6f}, upload {fipy}, SciPy {scipy}")
    for part, fipy in HALF_TIMES.items():
        times = [half_time(part, draw) for draw in range(5)]
        print(f"8{part}: {np.mean(times):.1f} ± {np.std(times, ddof=1):.1f} a draw, FiPy {fipy}")
