"""Kim, Kim and Suzuki's model (Phys. Rev. E 60, 7186) of two regular solutions, at rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit, logit
from scipy.optimize import fsolve

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
OMEGA, AT_0, AT_1 = np.array([[[0.5], [1.0]], [[0.0], [1.5]], [[1.2], [0.0]]])  # Of each phase.


def solutions(c):
    """The free energies of both phases at a composition each, and their slopes."""
    mixing = c * jnp.log(c) + (1 - c) * jnp.log(1 - c) + OMEGA * c * (1 - c)
    return mixing + AT_0 * (1 - c) + AT_1 * c, logit(c) + OMEGA * (1 - 2 * c) + AT_1 - AT_0


def solve_pairs(linear, y):
    """The inverse of a linear map that couples only the two phases at each point."""
    (a, c), (b, d) = (linear(jnp.zeros_like(y).at[i].set(1)) for i in (0, 1))
    return jnp.stack([d * y[0] - b * y[1], a * y[1] - c * y[0]]) / (a * d - b * c)[None]


def density(u):
    c, eta = u["c"], u["eta"]
    h = eta**2 * (3 - 2 * eta)

    def residual(w):  # The phases have equal slopes, and together the composition c.
        (first, second), slopes = expit(w), solutions(expit(w))[1]
        return jnp.stack([slopes[0] - slopes[1], (1 - h) * first + h * second - c])

    def newton(f, w):
        return jax.lax.fori_loop(0, 8, lambda _, w: w - solve_pairs(*jax.linearize(f, w)[::-1]), w)

    start = logit(c)[None] + jnp.stack([-3 * h, 3 * (1 - h)])
    energies = solutions(expit(jax.lax.custom_root(residual, start, newton, solve_pairs)))[0]
    return (1 - h) * energies[0] + h * energies[1] + (eta * (1 - eta)) ** 2


def at_rest(mean=0.4):
    """The compositions of both phases, and the second one's part of the box."""
    grid = js.Grid(96, bounds=(0, 48), boundary="neumann")
    eta = (1 + np.tanh(grid.coords()[0] - 24)) / 2
    alloy = js.System(
        fields={"c": js.Field(conserved=True), "eta": js.Field(kappa=2)}, density=density
    )
    u0 = {"c": mean + 0.5 * (eta - 0.5), "eta": eta}
    u = js.solve(alloy, grid, u0, [0, 1e5], tol=1e-6).check().final
    return np.array([u["c"][0], u["c"][-1], u["eta"].mean()])


def by_common_tangent(mean=0.4):
    def mismatch(c):
        f, slopes = np.squeeze(solutions(c[:, None]))
        return slopes - (f[1] - f[0]) / (c[1] - c[0])

    first, second = fsolve(mismatch, [0.15, 0.85], xtol=1e-12)
    return np.array([first, second, (mean - first) / (second - first)])


if __name__ == "__main__":
    print(at_rest(), "and by the common tangent and the lever rule", by_common_tangent())
