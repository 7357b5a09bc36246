"""The modified potential F̃ of a reaction map S, by quadrature of F̃′(z) = (z − S z)/τ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._numerics.newton import Elementwise
from jaxstrang._potentials.protocol import Pointwise

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def by_quadrature(bulk: Pointwise, tau: jax.Array, react: Elementwise, z: jax.Array) -> jax.Array:
    """F̃(z), with F̃ = F in the middle of the potential's bounds."""

    def integral(start: jax.Array, stop: jax.Array) -> jax.Array:
        def add_node(total: jax.Array, rule: np.ndarray) -> tuple[jax.Array, None]:
            point = start + (stop - start) * rule[0]
            return total + rule[1] * (point - react(point)), None

        rules = np.stack([(_NODES + 1) / 2, _WEIGHTS / 2], axis=1).astype(z.dtype)
        return lax.scan(add_node, jnp.zeros_like(stop), rules)[0] * (stop - start) / tau

    low, high = bulk.span()
    centre = jnp.asarray((low + high) / 2, z.dtype)
    origin = bulk.potential.density(centre)
    if bulk.varies_in_space():
        # Every point has a map of its own, and so its own panels.
        def add_panel(total: jax.Array, ends: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            return total + integral(ends[0] * z, ends[1] * z), None

        shares = _graded(64, 12).astype(z.dtype)
        return lax.scan(jax.checkpoint(add_panel), origin + 0 * z, (shares[:-1], shares[1:]))[0]

    shares = _graded(4096, 30)
    reach = lax.stop_gradient(jnp.maximum(abs(z - centre).max(), (high - low) / 2))
    edges = centre + reach * np.concatenate([-shares[:0:-1], shares]).astype(z.dtype)
    # Apart from the field's own integrals, which may still fit a table where the panels do not.
    panels, middle = integral(edges[:-1], edges[1:]), len(shares) - 1
    below = -jnp.cumsum(panels[:middle][::-1])[::-1]
    at_edges = jnp.concatenate([below, jnp.zeros(1, z.dtype), jnp.cumsum(panels[middle:])])
    nearest = jnp.clip(jnp.searchsorted(edges, z), 0, len(edges) - 1)
    return origin + at_edges[nearest] - integral(z, edges[nearest])


def _graded(count: int, depth: float) -> np.ndarray:
    """Edges from 0 to 1 that crowd towards both, where S is steep."""
    return np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-depth, depth, count))), [1]])
