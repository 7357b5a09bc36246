"""Dendrites in an undercooled melt, by Karma and Rappel's model. Writes dendrite.png.

a² φₜ = −δ/δφ ∫ (a²|∇φ|²/2 − φ²/2 + φ⁴/4) − λU(1 − φ²)²,    Uₜ = DΔU + φₜ/2

The second field is the enthalpy H = U − φ/2, whose equation needs no φₜ.
"""

import jax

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


def tip_speed(h=0.4, side=200, end=1700):
    """The steady V d₀/D from U = −0.55, for which solvability theory gives 0.0170."""
    tips = grow(quarter(side, h), 2.0, 0.55, [0, end - 200, end]).check().observed["tip"]
    return float(tips[2] - tips[1]) / 200 * (0.8839 * 0.6267 / 2) / 2
