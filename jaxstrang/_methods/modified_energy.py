"""The energy that Strang splitting dissipates."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._base.nans import nan_unless
from jaxstrang._flows import closed_form
from jaxstrang._flows.diffusion import Diffuse
from jaxstrang._flows.modified_potential import modified_density
from jaxstrang._methods.protocol import Method, Use
from jaxstrang._methods.splitting import prepare_reaction
from jaxstrang._methods.strang import Strang
from jaxstrang._model import blocks, walls
from jaxstrang._model.equation import AllenCahn, bind
from jaxstrang._model.grid import Grid, as_field, for_each_field
from jaxstrang._model.laplacian import filter_modes, total


def modified_energy(
    equation: AllenCahn, grid: Grid, u: ArrayLike, dt: ArrayLike, *, method: Method = Strang()
) -> jax.Array:
    """The energy that Strang splitting provably dissipates. It is within O(τ) of `energy`.

        Ẽ(u) = ⟨(1 − S_L(τ)) u, u⟩ / (2τ) + ∫ F̃(S_L(τ/2) u),    F̃′(z) = (z − S_N(τ) z)/τ

    Here τ = mobility·dt, and F̃ = F in the middle of the potential's bounds.

    Args:
        equation: The equation that is being solved.
        grid: The grid that `u` is on.
        u: The field at a step. It may have leading axes.
        dt: The step length.
        method: The `Strang` method, whose reaction flow defines F̃.

    Returns:
        One number per field; NaN for a field on which F is not defined.

    Example:
        >>> equation, grid = js.AllenCahn(eps=0.3), js.Grid(32)
        >>> solution = js.solve(equation, grid, jnp.sin(grid.coords()[0]), [0, 5, 10], dt=5.0)
        >>> energies = js.modified_energy(equation, grid, solution.us, 5.0)
        >>> bool((jnp.diff(energies) < 0).all())
        True
    """
    if not isinstance(method, Strang):
        raise ValueError(f"Only Strang has a modified energy, got method={method!r}. Use energy.")
    field = as_field("u", u, grid, leading_axes=True)
    dt = checks.known(checks.as_scalar("dt", dt))
    equation, valid = bind(equation, grid, field.dtype)
    valid = valid & checks.require_positive("dt", dt) & method._check(equation, grid, dt)
    return _modified_energy(equation, grid, field, checks.cast(dt, field.dtype), method, valid)


@jax.jit
def _modified_energy(
    equation: AllenCahn, grid: Grid, u: jax.Array, dt: jax.Array, method: Strang, valid: jax.Array
) -> jax.Array:
    potential, tau = equation.potential, equation.mobility * dt
    spread = equation.eps**2 * tau
    react = prepare_reaction(method._reaction_for(potential), equation, grid, dt, Use.MANY_STEPS)

    def density(z: jax.Array) -> jax.Array:
        if isinstance(react.reaction, closed_form.ClosedForm):
            return closed_form.modified_density(tau, z)
        spec = blocks.field_spec(grid.sharding)
        return blocks.on_blocks(grid.sharding, modified_density, (spec, react.specs(grid)), spec)(
            z, react
        )

    def of_field(u: jax.Array) -> jax.Array:
        steady = walls.steady_state(grid, u.dtype)
        offset = u - steady
        lost = filter_modes(grid, offset, lambda values: -jnp.expm1(spread * total(values)))
        half_step = potential._confine(steady + Diffuse(grid, spread / 2)(offset))
        value = grid.integrate(offset * lost / (2 * tau) + density(half_step))
        value += equation.eps**2 / 2 * walls.steady_gradient_energy(grid, u.dtype)
        return nan_unless(
            valid & equation._admits("u", checks.largest_magnitude(u)), value, (equation, u, dt)
        )

    return for_each_field(of_field, grid, u)
