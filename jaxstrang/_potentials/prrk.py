"""The paper's implicit Runge-Kutta reaction flow."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Arrays, checks
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._potentials.protocol import Pointwise
from jaxstrang._potentials.reaction import ExactFlow, Reaction


@pytree("a", "tol", "max_iterations", "tabulate", kw_only=True)
class PRRK(Reaction):
    """Pareschi and Russo's two-stage implicit Runge-Kutta method for u′ = g(u) = −F′(u).

        u₁ = v + aτ g(u₁)
        u₂ = v + (1 − 2a)τ g(u₁) + aτ g(u₂)
        S v = v + τ/2 (g(u₁) + g(u₂))

    Here τ = mobility·dt. With the logarithmic potential the stages have one solution for
    τ < 1/(a(θc − θ)). For a ≥ 1 + √2/2 and a third of that step, Strang splitting keeps the
    maximum principle and dissipates the modified energy.

    Args:
        a: The diagonal coefficient. ½ + √3/6 gives third order, without those guarantees.
        tol: The tolerance of Newton's method and of the table. By default 1e-12 in float64 and
            1e-6 in float32.
        max_iterations: The most Newton iterations for one stage.
        tabulate: Whether to solve on a few thousand nodes and interpolate, where that meets
            `tol`, and not at every point of every step.

    Examples:
        >>> method = js.Strang(reaction=js.PRRK(a=0.5 + 3**0.5 / 6))
        >>> equation = js.AllenCahn(eps=0.0, potential=js.Logarithmic(theta=0.25))
        >>> u = js.step(equation, js.Grid(1), jnp.array([0.5]), 0.1, method=method)
        >>> round(float(u[0]), 4)
        0.5375
    """

    a: float = 1 + math.sqrt(2) / 2
    tol: float | None = None
    max_iterations: int = 50
    tabulate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, a=checks.as_setting("a", self.a))
        assign(self, max_iterations=checks.as_count("max_iterations", self.max_iterations))

    def _map(self, bulk: Pointwise, tau: jax.Array, v: jax.Array, tol: float) -> jax.Array:
        def stage(_: int, carry: Arrays) -> Arrays:
            start = v + (1 - 2 * self.a) * carry[0]
            u = bulk.solve_stage(self.a * tau, start, tol, self.max_iterations)
            # τ·g(u) comes from the stage's own equation, so g is never evaluated near ±1.
            return (u - start) / self.a, carry[0]

        second, first = lax.fori_loop(0, 2, stage, (jnp.zeros_like(v),) * 2)
        return v + (first + second) / 2


_DEFAULTS = ExactFlow(), PRRK()  # Made once: their checks are a part of every short call.


def reaction_for(bulk: Pointwise, asked: Reaction | None) -> Reaction:
    """The reaction that a method asks for, or else the potential's default."""
    return asked or _DEFAULTS[bulk.defaults_to_prrk]
