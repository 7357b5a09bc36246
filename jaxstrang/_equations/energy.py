"""The free energy and its derivative."""

import functools
from collections.abc import Callable

import jax

from jaxstrang._base import Bool, PyTree, State, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.pytree import dtype_of
from jaxstrang._equations.protocol import Equation, as_state, discretise
from jaxstrang._model.energy import free_energy, variational_derivative
from jaxstrang._model.model import Model
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._space.grid import Grid, jit_on_grid


def energy(equation: Equation, grid: Grid, u: State) -> jax.Array:
    """The free energy E(u) = ∫ ε²/2 |∇u|² + F(u), with the grid's own Laplacian.

    Args:
        equation: Gives ε and F. A `System` has an energy of its own form.
        grid: The grid that `u` is on.
        u: A field, or a system's dict of them, which may have leading axes.

    Returns:
        One number per field; NaN for a field on which F is not defined.

    Examples:
        >>> grid = js.Grid((16, 16), bounds=(0, 2))
        >>> float(js.energy(js.AllenCahn(eps=0.1), grid, jnp.zeros(grid.shape)))
        1.0
    """
    state = as_state(equation, grid, "u", u, stacked=True)
    return _energy(*discretise(equation, grid, dtype_of(state), forced=False), state)


@bounded_jit
def _energy(model: Model, valid: Bool, u: State) -> jax.Array:
    return of_each_state(functools.partial(free_energy, model), model, valid, u)


def chemical_potential(equation: Equation, grid: Grid, u: State) -> State:
    """The chemical potential μ = δE/δu = −ε² Δu + F′(u), with the grid's own Laplacian.

    Args:
        equation: Gives ε and F. A `System` has one μ for each field.
        grid: The grid that `u` is on.
        u: A field, or a system's dict of them, which may have leading axes.

    Returns:
        Arrays like `u`; NaN for a field on which F is not defined. With `Logarithmic` it is
        infinite where |u| = 1.

    Examples:
        >>> js.chemical_potential(js.CahnHilliard(eps=0.1), js.Grid(2), [0.5, 0.5]).tolist()
        [-0.375, -0.375]
    """
    state = as_state(equation, grid, "u", u, stacked=True)
    return _chemical_potential(*discretise(equation, grid, dtype_of(state), forced=False), state)


@jit_on_grid
def _chemical_potential(model: Model, valid: Bool, u: State) -> State:
    return of_each_state(functools.partial(variational_derivative, model), model, valid, u)


def of_each_state(
    of: Callable[[State], State], model: Model, valid: Bool, u: State, *more: PyTree
) -> jax.Array:
    """A function of each of a stack of states, with NaN where the equation is not defined."""

    def checked(u: State) -> jax.Array:
        u = model.entered(u)
        admitted = model.admits("u", u, jax.tree.map(checks.largest_magnitude, u))
        return nan_unless(valid & admitted, of(u), (model, u, more))

    of_all = checked
    for _ in range(jax.tree.leaves(u)[0].ndim - len(model.fields[0].stack) - model.grid.ndim):
        of_all = jax.vmap(of_all)
    return of_all(u)
