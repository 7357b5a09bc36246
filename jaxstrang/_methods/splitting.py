"""The flows of an equation, prepared to suit how much they will be used."""

import math

import jax

from jaxstrang._flows import tabulated
from jaxstrang._flows.diffusion import Diffuse, prepare_diffusion
from jaxstrang._flows.reaction import React, Reaction
from jaxstrang._methods.protocol import Use
from jaxstrang._model.equation import AllenCahn
from jaxstrang._model.grid import Grid


def prepare_reaction(
    reaction: Reaction, equation: AllenCahn, grid: Grid, dt: jax.Array, use: Use
) -> React:
    """S_N over a time `dt`."""
    large = math.prod(grid.shape) > 2 * tabulated.node_count(dt.dtype)
    worth_a_table = use is Use.MANY_STEPS or (use is Use.ONE_STEP and large)
    potential, tau = equation.potential, equation.mobility * dt
    return reaction._for(potential)._prepare(potential, tau, worth_a_table=worth_a_table)


def react_with_source(
    react: React, equation: AllenCahn, grid: Grid, v: jax.Array, t: jax.Array, dt: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The middle factor of the step from `t`, with half of the source on each side."""
    if equation.source is None:
        return react.on_grid(grid, v)
    push = dt / 2 * equation._source_at(grid, t + dt / 2)
    v, converged = react.on_grid(grid, v + push)
    return v + push, converged


def prepare_diffusions(
    choice: str, equation: AllenCahn, grid: Grid, dts: jax.Array, use: Use
) -> Diffuse:
    """S_L over each of the times `dts`, stacked."""
    spreads = equation.eps**2 * equation.mobility * dts
    return jax.vmap(lambda spread: suited_to(use, prepare_diffusion(grid, spread, choice)))(spreads)


def suited_to(use: Use, flow: Diffuse) -> Diffuse:
    """Without its stencil if it is rarely used: the transform compiles fastest."""
    return Diffuse(flow.grid, flow.spread) if use is Use.RARELY else flow
