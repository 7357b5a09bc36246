"""Dendrites in an undercooled melt, by Karma and Rappel's model. Writes dendrite.png.

a² φₜ = −δ/δφ ∫ (a²|∇φ|²/2 − φ²/2 + φ⁴/4) − λU(1 − φ²)²,    Uₜ = DΔU + φₜ/2

The second field is the enthalpy H = U − φ/2, whose equation needs no φₜ.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)


def fourfold(nx, ny):
    return 1 + 0.05 * (4 * (nx**4 + ny**4) - 3)


def sixfold(nx, ny):
    return 1 + 0.025 * (32 * nx**6 - 48 * nx**4 + 18 * nx**2 - 1)


def melt(grid, diffusivity, a=fourfold, noise=0.0):
    def mobility(u):
        return a(*js.calculus.normal(grid, u["phi"])) ** -2

    def rates(t, u):
        phi, undercooling = u["phi"], -u["H"] - u["phi"] / 2
        drive = diffusivity / 0.6267 * undercooling * (1 - phi**2) ** 2
        latent = diffusivity / 2 * js.calculus.laplacian(grid, phi)
        return {"phi": mobility(u) * drive, "H": latent}

    fields = {
        "phi": js.Field(kappa=1, anisotropy=a, mobility=mobility),
        "H": js.Field(kappa=diffusivity, noise=noise),
    }
    return js.System(fields=fields, density=lambda u: (u["phi"] ** 2 - 1) ** 2 / 4, rates=rates)


def seed(grid, undercooling, radius=8.0):
    phi = js.initial.spheres(js.AllenCahn(eps=1.0), grid, (0, 0), radius)
    return {"phi": phi, "H": -undercooling - phi / 2}


def quarter(side, h):
    """A quarter of the plane, between two mirrors."""
    return js.Grid((round(side / h),) * 2, bounds=(0, side), boundary="neumann")


def grow(grid, diffusivity, undercooling, ts, tol=1e-3, **options):
    """The run, in which the position of the tip and the solid's area are observed."""

    def observe(t, u):
        tip = js.measure.front_position(grid, u["phi"], (0, 0), (1, 0))
        return {"tip": tip, "area": grid.integrate(1 + u["phi"]) / 2}

    system, u0, ends = melt(grid, diffusivity), seed(grid, undercooling), [ts[0], ts[-1]]
    return js.solve(system, grid, u0, ends, tol=tol, observe=observe, observe_ts=ts, **options)


def pfhub_3a(h=1.0, end=1500, laplacian="spectral", sides=(480, 320)):
    """The tip at the end. The box of 960² is cut to what the arm along x can feel."""
    shape, bounds = [round(x / h) for x in sides], [(0, x) for x in sides]
    grid = js.Grid(shape, bounds=bounds, boundary="neumann", laplacian=laplacian)
    return float(grow(grid, 10.0, 0.3, [0, end]).check().observed["tip"][-1])


def tip_speed(h=0.4, end=1700):
    """The steady V d₀/D from U = −0.55, for which solvability theory gives 0.0170."""
    grid = js.Grid((round(288 / h), round(96 / h)), bounds=[(0, 288), (0, 96)], boundary="neumann")
    tips = grow(grid, 2.0, 0.55, [0, end - 200, end]).check().observed["tip"]
    return float(tips[2] - tips[1]) / 200 * (0.8839 * 0.6267 / 2) / 2


def snowflake(side=256, h=0.8, end=260, dt=0.1):
    """A quarter of a six-fold dendrite. Noise in the heat starts its side branches."""
    grid, key = quarter(side, h), jax.random.key(0)
    system, u0 = melt(grid, 2.0, sixfold, noise=0.02), seed(grid, 0.8)
    return js.solve(system, grid, u0, [0, end], dt=dt, method=js.RKC(), key=key).check()


if __name__ == "__main__":
    phi = np.asarray(snowflake().final["phi"])
    whole = np.pad(phi, [(len(phi), 0)] * 2, "symmetric")
    plt.imsave("dendrite.png", whole.T, cmap="Blues", vmin=-1, vmax=1.2)
    print("V d₀/D:", tip_speed(), "for 0.0170")
    print("PFHub 3a, the tip at t = 1500:", pfhub_3a(), "for 281 to 293")
