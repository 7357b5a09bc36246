"""Strang splitting."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxstrang._base import checks
from jaxstrang._base.errors import Status, flag
from jaxstrang._base.pytree import pytree
from jaxstrang._flows import diffusion
from jaxstrang._flows.exact import ExactFlow
from jaxstrang._flows.prrk import PRRK
from jaxstrang._flows.reaction import Reaction
from jaxstrang._methods.protocol import Method, Stepper, Use
from jaxstrang._methods.splitting import (
    prepare_diffusions,
    prepare_reaction,
    react_with_source,
    suited_to,
)
from jaxstrang._model import walls
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid
from jaxstrang._model.logarithmic import Logarithmic
from jaxstrang._model.potentials import Potential


@pytree("reaction", "diffusion")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Strang(Method):
    """The second-order splitting uⁿ⁺¹ = S_L(τ/2) S_N(τ) S_L(τ/2) uⁿ of Li, Quan and Xu.

    S_L(t) = exp(t ε² Δ) is diffusion, S_N is the flow of u′ = −F′(u), and τ = mobility·dt.

    Args:
        reaction: How S_N is computed. By default as in the paper: in closed form for
            `DoubleWell`, by `PRRK()` for `Logarithmic`. `ExactFlow()` is more accurate, and is
            the default for `CustomPotential`.
        diffusion: How S_L is computed: `"fft"`; `"stencil"`, which gives way to the transform
            beyond its widest kernel; or `"auto"`, the faster. All agree to round-off.

    Example:
        >>> method = js.Strang(diffusion="fft")
        >>> u = js.step(js.AllenCahn(eps=1.0), js.Grid(8), jnp.full(8, 0.5), 100.0, method=method)
        >>> round(float(u.max()), 6)
        1.0
    """

    reaction: Reaction | None = None
    diffusion: str = "auto"

    def __post_init__(self) -> None:
        checks.require_type("reaction", self.reaction, Reaction | None, "js.PRRK()")
        checks.require_choice("diffusion", self.diffusion, diffusion.CHOICES)

    def _reaction_for(self, potential: Potential) -> Reaction:
        return self.reaction or (PRRK() if isinstance(potential, Logarithmic) else ExactFlow())

    def _check(self, equation: AllenCahn, grid: Grid, dt: Any) -> checks.Verdict:
        diffusion.check_choice(self.diffusion, grid)
        reaction = self._reaction_for(equation.potential)
        mobility = checks.known(equation.mobility)
        return dt is None or reaction._check_step(equation.potential, dt, mobility)

    def _warn_if_doubtful(self, equation: AllenCahn, grid: Grid, dt: Any) -> None:
        reaction = self._reaction_for(equation.potential)
        if dt is not None:
            reaction._warn_if_doubtful(equation.potential, dt, checks.known(equation.mobility))

    def _longest_step(self, equation: AllenCahn) -> Any:
        longest = self._reaction_for(equation.potential)._longest_tau(equation.potential)
        return jnp.min(longest / equation.mobility)

    def _prepare(self, equation: AllenCahn, grid: Grid, dt: jax.Array, use: Use) -> Stepper:
        react = prepare_reaction(self._reaction_for(equation.potential), equation, grid, dt, use)
        steady = walls.steady_state(grid, dt.dtype)
        dts = jnp.stack([dt / 2, dt])
        flows = prepare_diffusions(self.diffusion, equation, grid, dts, use)

        def diffuse(u: jax.Array, whole: Any, use: Use) -> jax.Array:
            flow = jax.tree.map(lambda x: jnp.where(whole, x[1], x[0]), flows)
            return steady + suited_to(use, flow)(u - steady)

        # The state is the field after a reaction. The half step of diffusion that it still owes
        # is merged with the first half of the next step, or made up when the field is read.
        def advance(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
            v, owes = state
            v = diffuse(v, owes, use)
            v, converged = react_with_source(react, equation, grid, v, t, dt)
            return (v, jnp.array(True)), flag(Status.OK, converged, Status.NOT_CONVERGED)

        def read(state: Any, use: Use) -> jax.Array:
            v, owes = state
            return equation.potential._confine(jnp.where(owes, diffuse(v, False, use), v))

        return Stepper(lambda u: (u, jnp.array(False)), advance, read)
