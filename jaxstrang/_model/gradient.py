"""The operator K of a field's gradient energy ½⟨u, K u⟩."""

import jax

from jaxstrang._base import Parameter
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._space import walls
from jaxstrang._space.grid import Grid, for_each_field
from jaxstrang._space.laplacian import filter_modes, laplacian
from jaxstrang._space.modes import Modes, largest_squared_wavenumber, squared_wavenumbers


@pytree()
class Isotropic:
    """The operator K = −κ Δ, whose energy is ∫ κ/2 |∇u|². In the paper κ = ε²."""

    grid: Grid
    kappa: Parameter

    def eigenvalues(self) -> Modes:
        return self.kappa * squared_wavenumbers(self.grid, self.kappa.dtype)

    def largest_eigenvalue(self) -> Parameter:
        return self.kappa * largest_squared_wavenumber(self.grid)

    def times(self, factor: jax.Array) -> "Isotropic":
        return replaced(self, kappa=self.kappa * factor)

    def __call__(self, v: jax.Array) -> jax.Array:
        grid, source = self.grid, walls.source(self.grid, v.dtype)
        return -self.kappa * for_each_field(lambda v: laplacian(grid, v) + source, grid, v)


@pytree()
class Nonlocal:
    """The operator K = κ A, where A is a user's `Symbol` or `Kernel`."""

    grid: Grid
    kappa: Parameter
    values: Modes  # The eigenvalues of κ A.

    def eigenvalues(self) -> Modes:
        return self.values

    def times(self, factor: jax.Array) -> "Nonlocal":
        return Nonlocal(self.grid, self.kappa * factor, self.values * factor)

    def __call__(self, v: jax.Array) -> jax.Array:
        return filter_modes(self.grid, v, lambda _: self.values)


Gradient = Isotropic | Nonlocal
