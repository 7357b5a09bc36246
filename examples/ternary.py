"""A ternary blend with the mobility cᵢ(δᵢⱼ − cⱼ): its growth rates, its phases and a picture."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
EQUAL = np.array([[2.0, 1.0], [1.0, 2.0]])  # The same gradient energy for all three components.


def onsager(u):
    a, b = u["c"]
    return jnp.array([[a * (1 - a), -a * b], [-a * b, b * (1 - b)]])


def blend(chi, kappa=None):
    """One χ for all pairs; or those of the pairs ab, ar and br, where r is the rest."""
    ab, ar, br = chi * jnp.ones(3)

    def enthalpy(u):
        a, b = u["c"]
        return ab * a * b + (ar * a + br * b) * (1 - a - b)

    kappa = (chi if kappa is None else kappa) * EQUAL
    field = js.Field(count=2, conserved=True, entropy=1.0, kappa=kappa, mobility=onsager)
    return js.System(fields={"c": field}, density=enthalpy)


def thirds(shape):
    return {"c": 1 / 3 + 0.01 * np.random.default_rng(0).normal(size=(2, *shape))}


def growth_rate(chi, length=32):
    """The rate at which a faint wave grows on equal fractions, and that of linear theory."""
    grid, k = js.Grid(256, bounds=(0, length)), 2 * np.pi / length
    u0 = 1 / 3 + 1e-5 * np.outer([1, -0.3], np.cos(k * grid.coords()[0]))
    c = js.solve(blend(chi), grid, {"c": u0}, [0, 20], tol=1e-11).check().us["c"][:, 0]
    return float(np.log(np.ptp(c[1]) / np.ptp(c[0])) / 20), k**2 * (chi - 3 - chi * k**2) / 3


def minority(chi):
    """The lesser fractions of three flat phases at rest, and the value at which they coexist."""
    grid = js.Grid(384, bounds=(0, 192))
    u0 = 0.002 + 0.994 * (np.arange(384) // 128 == np.arange(2)[:, None])
    c = js.solve(blend(chi), grid, {"c": u0}, [0, 1e5], tol=1e-6).check().final["c"]
    exact = brentq(lambda m: np.log((1 - 2 * m) / m) - chi * (1 - 3 * m), 1e-9, 0.2)
    return np.array([c[0, 192], c[0, 320], c[1, 64], c[1, 320]]), exact


if __name__ == "__main__":
    for chi in 3.5, 5.0, 8.0:
        print(f"χ = {chi}: growth rate {growth_rate(chi)}, minority {minority(chi)}")
    grid = js.Grid((96, 96), bounds=(0, 96))
    run = js.solve(blend(6.0), grid, thirds(grid.shape), [0, 60, 150, 1000], tol=1e-3).check()
    js.plot.snapshots(run).flat[0].figure.savefig("ternary.png", dpi=80)
