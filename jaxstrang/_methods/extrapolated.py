"""High order by extrapolation of Strang steps."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import checks
from jaxstrang._base.errors import Status, flag, warn
from jaxstrang._base.pytree import assign, pytree
from jaxstrang._flows import diffusion
from jaxstrang._flows.diffusion import Diffuse
from jaxstrang._flows.exact import ExactFlow
from jaxstrang._flows.integrated_flow import extrapolation_weights
from jaxstrang._methods.protocol import Attempt, Method, Stepper, Use
from jaxstrang._methods.splitting import prepare_diffusions, prepare_reaction, react_with_source
from jaxstrang._model import walls
from jaxstrang._model.custom import CustomPotential
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid
from jaxstrang._model.laplacian import scale_modes
from jaxstrang._model.modes import from_modes, to_modes


@pytree("order", "diffusion")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolated(Method):
    """A method of order 2m, from Strang splitting S with `ExactFlow`.

        uⁿ⁺¹ = Σₖ wₖ S(τ/k)ᵏ uⁿ,    wₖ = ∏_{j≠k} k²/(k² − j²),    k = 1 … m

    Some weights are negative, so the maximum principle and the decay of energy hold only up to
    the error of a step.

    Args:
        order: 4, 6 or 8.
        diffusion: As for `Strang`.

    Example:
        >>> grid = js.Grid(32)
        >>> run = lambda method, dt: js.solve(
        ...     js.AllenCahn(eps=0.2), grid, jnp.sin(grid.coords()[0]), [0, 1], dt=dt, method=method
        ... ).final
        >>> bool(abs(run(js.Extrapolated(), 0.25) - run(js.Strang(), 0.001)).max() < 1e-6)
        True
    """

    order: int = 6
    diffusion: str = "auto"

    def __post_init__(self) -> None:
        assign(self, order=checks.as_count("order", self.order))
        checks.require_choice("order", self.order, (4, 6, 8))
        checks.require_choice("diffusion", self.diffusion, diffusion.CHOICES)

    def _check(self, equation: AllenCahn, grid: Grid, dt: Any) -> checks.Verdict:
        diffusion.check_choice(self.diffusion, grid)
        return True

    def _warn_if_doubtful(self, equation: AllenCahn, grid: Grid, dt: Any) -> None:
        # The order holds if the solution, mirrored in each wall, is still a smooth solution.
        uneven = equation.source is not None or equation.potential._varies_in_space()
        odd_force = not isinstance(equation.potential, CustomPotential)
        held = any(w.low or w.high or not odd_force for w in walls.dirichlet_axes(grid).values())
        if held or (uneven and set(grid.boundary) != {"periodic"}):
            warn(
                f"Extrapolated is unlikely to reach order {self.order} with these walls: splitting "
                "falls to order 2 or less where the reaction or a source does not respect them. "
                "ETDRK4 does better there."
            )

    def _prepare(self, equation: AllenCahn, grid: Grid, dt: jax.Array, use: Use) -> Stepper:
        combine = self._combinations(
            equation, grid, dt, use, [extrapolation_weights(range(1, self.order // 2 + 1))]
        )

        def advance(u: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
            (change,), status = combine(u, t)
            return equation.potential._confine(u + change), status

        return Stepper(lambda u: u, advance, lambda u, use: u)

    def _attempt(
        self, equation: AllenCahn, grid: Grid, u: jax.Array, t: jax.Array, dt: jax.Array
    ) -> Attempt:
        best, next_best = (
            extrapolation_weights(range(first, self.order // 2 + 1)) for first in (1, 2)
        )
        gap = {k: weight - next_best.get(k, 0) for k, weight in best.items()}
        combine = self._combinations(equation, grid, dt, Use.ONE_STEP, [best, gap])
        (change, error), status = combine(u, t)
        return Attempt(equation.potential._confine(u + change), error, status, self.order - 1)

    def _combinations(
        self, equation: AllenCahn, grid: Grid, dt: jax.Array, use: Use, sums: list[dict[int, float]]
    ) -> Any:
        """A function of u and t that gives Σₖ wₖ (S(τ/k)ᵏ u − u) for each set of weights."""
        counts = np.arange(1, self.order // 2 + 1, dtype=dt.dtype)
        reacts = jax.vmap(lambda k: prepare_reaction(ExactFlow(), equation, grid, dt / k, use))(
            counts
        )
        weights = jnp.asarray([list(weights.values()) for weights in sums], dt.dtype)
        # One flat loop over every substep, so that each flow is compiled once. Each k has k
        # diffusions that a reaction follows, and one more that closes its run.
        plan = np.array([(k - 1, j) for k in sums[0] for j in range(k + 1)], np.int32)
        shares = [(0.5 if j in (0, run + 1) else 1) / (run + 1) for run, j in plan]
        dts = dt * np.array(shares, dt.dtype)
        diffusions = prepare_diffusions(self.diffusion, equation, grid, dts, use)
        steady = walls.steady_state(grid, dt.dtype)

        def combine_in(space: _Space, u: jax.Array, t: jax.Array) -> Any:
            start = space.enter(u - steady)

            def substep(carry: Any, item: Any) -> tuple[Any, None]:
                (v, totals, ok), ((run, j), diffuse) = carry, item
                v, length = space.diffuse(diffuse, v), dt / (run + 1).astype(dt.dtype)

                def react() -> Any:
                    flow = jax.tree.map(lambda x: x[run], reacts)
                    when = t + j.astype(dt.dtype) * length, length
                    field = steady + space.leave(v)
                    after, converged = react_with_source(flow, equation, grid, field, *when)
                    return space.enter(after - steady), totals, ok & converged

                def close() -> Any:
                    terms = [scale_modes(row[run], v - start) for row in weights]
                    return start, list(map(jnp.add, totals, terms)), ok

                return lax.cond(j > run, close, react), None

            carry = (start, [jnp.zeros_like(start) for _ in sums], jnp.array(True))
            (_, totals, ok), _ = lax.scan(substep, carry, (jnp.asarray(plan), diffusions))
            return list(map(space.leave, totals)), flag(Status.OK, ok, Status.NOT_CONVERGED)

        # Where diffusion needs the transform, staying in the eigenbasis saves a third of them.
        modal = _Space(partial(to_modes, grid), partial(from_modes, grid), Diffuse.on_modes)
        if not diffusions.widths:
            return partial(combine_in, modal)
        nodal = _Space(lambda u: u, lambda u: u, Diffuse.__call__)
        # The first diffusion, over dt/2, is the longest.
        short = jax.tree.map(lambda x: x[0], diffusions).takes_stencil()
        return partial(lax.cond, short, partial(combine_in, nodal), partial(combine_in, modal))


class _Space(NamedTuple):
    """Where the field is kept between reactions."""

    enter: Callable[[jax.Array], jax.Array]
    leave: Callable[[jax.Array], jax.Array]
    diffuse: Callable[[Diffuse, jax.Array], jax.Array]
