"""Five polymers of unequal length separate into three phases. To check them it needs flory."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
LENGTHS = np.array([2.0, 3.0, 1.0, 4.0, 1.0])
UPPER = [[0, 2.4, 0.6, 0.3, 2.6], [0, 0, 0.8, 0.9, 2.3], [0, 0, 0, 0.5, 0.7], [0, 0, 0, 0, 1.0]]
CHI = np.pad(UPPER, [(0, 1), (0, 0)])
CHI += CHI.T


def enthalpy(u):
    phi = jnp.concatenate([u["phi"], 1 - u["phi"].sum(0, keepdims=True)])
    return jnp.einsum("ix,ij,jx->x", phi, CHI, phi) / 2


def phases():
    """The five fractions in the middle of each phase, at rest."""
    field = js.Field(count=4, conserved=True, entropy=1 / LENGTHS, kappa=3 * (np.eye(4) + 1))
    grid = js.Grid(192, bounds=(0, 192), boundary="neumann")
    u0 = 0.08 + 0.6 * (np.arange(192) // 64 == np.array([0, 1, -1, -1])[:, None])
    blend = js.System(fields={"phi": field}, density=enthalpy)
    phi = js.solve(blend, grid, {"phi": u0}, [0, 1e6], tol=1e-6).check().final["phi"]
    return np.array([[*phi[:, i], 1 - phi[:, i].sum()] for i in (0, 96, 191)])


if __name__ == "__main__":
    import flory

    ours = phases()
    options = {"sizes": LENGTHS, "tolerance": 1e-10, "progress": False}
    found = flory.find_coexisting_phases(5, CHI, ours.mean(0), **options)
    theirs = found.fractions[[abs(found.fractions - x).sum(1).argmin() for x in ours]]
    print(ours.round(6), f"differs from flory by {abs(ours / theirs - 1).max():.1e}", sep="\n")
