"""The paper's implicit Runge-Kutta reaction flow."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import checks
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._flows.reaction import Reaction
from jaxstrang._flows.stage import solve_stage
from jaxstrang._model.potentials import Potential

_ADVICE = "Strang(reaction=ExactFlow()) has no such limit."


@pytree("a", "tol", "max_iterations", "tabulate")
@dataclasses.dataclass(frozen=True, kw_only=True)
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

    Example:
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
        assign(
            self,
            a=checks.as_setting("a", self.a),
            max_iterations=checks.as_count("max_iterations", self.max_iterations),
        )

    def _map(self, potential: Potential, tau: jax.Array, v: jax.Array) -> jax.Array:
        a, tol = self.a, self._tolerance(v.dtype)

        def stage(previous: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            start = v + (1 - 2 * a) * previous
            u = solve_stage(potential, a * tau, start, tol=tol, max_iterations=self.max_iterations)
            # τ·g(u) comes from the stage's own equation, so g is never evaluated near ±1.
            return ((u - start) / a,) * 2

        first, second = lax.scan(stage, jnp.zeros_like(v), length=2)[1]
        return v + (first + second) / 2

    def _longest_tau(self, potential: Potential) -> Any:
        return 1 / (3 * self.a * potential._growth_rate())

    def _check_step(self, potential: Potential, dt: Any, mobility: Any) -> checks.Verdict:
        rate = self.a * mobility * potential._growth_rate()
        return checks.require(
            checks.cast(dt, rate.dtype) * rate < 1,
            lambda: (
                f"dt = {dt:g} is too large for PRRK, whose stages have a unique solution only "
                f"for dt < {1 / np.max(rate):.4g}. {_ADVICE}"
            ),
            dt,
            rate,
        )

    def _warn_if_doubtful(self, potential: Potential, dt: Any, mobility: Any) -> None:
        longest = self._longest_tau(potential) / mobility
        if not checks.is_traced(dt, longest) and np.any(dt > (1 + 1e-6) * longest):
            warn(
                f"dt = {dt:g} is beyond {np.min(longest):.4g}, the largest step for which PRRK "
                f"is proved to keep the bound and to dissipate the modified energy. {_ADVICE}"
            )
