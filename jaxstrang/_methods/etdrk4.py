"""Exponential time differencing."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base import checks
from jaxstrang._base.errors import Status, flag
from jaxstrang._base.pytree import pytree
from jaxstrang._methods.protocol import Method, Stepper, Use
from jaxstrang._model import walls
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid
from jaxstrang._model.laplacian import scale_modes, total
from jaxstrang._model.logarithmic import Logarithmic
from jaxstrang._model.modes import eigenvalues, from_modes, to_modes

# The classical Runge-Kutta method, to which the reaction is left, is stable up to this τ·F″.
_STABILITY_LIMIT = 2.785


@pytree()
@dataclasses.dataclass(frozen=True)
class ETDRK4(Method):
    """Cox and Matthews' fourth-order method, which has no error at a steady state.

        uⁿ⁺¹ = e^(τL) uⁿ + ∫ e^((τ − s)L) g(u(s)) ds,    L = ε² Δ

    The integral comes from four explicit evaluations of g = −F′. That is stable only for
    τ·F″(u) < 2.785, which is τ < 1.39 for the double well; beyond it the status is `BLOW_UP`.

    Example:
        >>> u = js.step(js.AllenCahn(eps=1.0), js.Grid(1), [0.5], 0.1, method=js.ETDRK4())
        >>> round(float(u[0]), 5)
        0.5379
    """

    _order = 4

    def _admits(self, equation: AllenCahn, name: str, largest: Any) -> checks.Verdict:
        return not isinstance(equation.potential, Logarithmic) or checks.require(
            largest < 1,
            lambda: (
                f"ETDRK4 evaluates F′, which is infinite where |{name}| = 1. Keep {name} strictly "
                "inside (-1, 1), or use Strang or Extrapolated."
            ),
        )

    def _longest_step(self, equation: AllenCahn) -> Any:
        # At an unstable equilibrium the field has no error to gauge, but its derivatives do.
        return equation._growth_time()

    def _prepare(self, equation: AllenCahn, grid: Grid, dt: jax.Array, use: Use) -> Stepper:
        potential, tau = equation.potential, equation.mobility * dt
        z = tau * equation.eps**2 * total(eigenvalues(grid, dt.dtype))
        whole, half, (phi1, phi2, phi3) = jnp.exp(z), jnp.exp(z / 2), phi_functions(z)
        reach = tau * phi1 / (1 + half)  # τ/2 · φ₁(z/2)
        weights = [
            tau * w for w in (phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2)
        ]

        steady = walls.steady_state(grid, dt.dtype)

        def field(modes: jax.Array) -> jax.Array:
            return steady + from_modes(grid, modes)

        def advance(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
            modes, u = state
            stable = []

            def force(u: jax.Array, share: float) -> jax.Array:
                # Past the limit the error may also stay bounded, and look like an answer.
                value, slope = jax.jvp(potential._force, (u,), (jnp.ones_like(u),))
                stable.append(tau * slope > -_STABILITY_LIMIT)
                if equation.source is not None:
                    value += equation._source_at(grid, t + share * dt) / equation.mobility
                return to_modes(grid, value)

            def stage(start: jax.Array, drive: jax.Array) -> jax.Array:
                return scale_modes(half, start) + scale_modes(reach, drive)

            first = force(u, 0)
            midway = stage(modes, first)
            second = force(field(midway), 0.5)
            third = force(field(stage(modes, second)), 0.5)
            fourth = force(field(stage(midway, 2 * third - first)), 1)
            terms = [modes, first, second + third, fourth]
            modes = total(list(map(scale_modes, [whole, *weights], terms)))
            u = field(modes)
            ok = functools.reduce(jnp.logical_and, stable, potential._is_inside(u)).all()
            return (modes, u), flag(Status.OK, ok, Status.BLOW_UP)

        return Stepper(
            lambda u: (to_modes(grid, u - steady), u), advance, lambda state, use: state[1]
        )


def phi_functions(z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """φₖ(z) = Σ zⁿ/(n + k)! for k = 1, 2, 3."""
    # The recurrence is stable upwards from exp for large |z|, and downwards from φ₃ for small.
    near = abs(z) < 1.5
    small, large = jnp.where(near, z, 0), jnp.where(near, 1, z)
    terms = range(20 if z.dtype == np.float64 else 12, 2, -1)
    low3 = jnp.zeros_like(z)
    for n in terms:
        low3 = low3 * small + 1 / math.factorial(n)
    low2 = 1 / 2 + small * low3
    high1 = (jnp.exp(large) - 1) / large
    high2 = (high1 - 1) / large
    return (
        jnp.where(near, 1 + small * low2, high1),
        jnp.where(near, low2, high2),
        jnp.where(near, low3, (high2 - 1 / 2) / large),
    )
