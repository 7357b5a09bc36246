"""A gradient energy κ/2 a(n)² |∇u|² that depends on the unit normal n = ∇u/|∇u|.

With ā² the mean of a² over all directions, it is the isotropic energy for κā², plus the excess

    κā² W(∇u),    W(p) = (a(n)²/ā² − 1) |p|²/2.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstrang._base import Arrays, Bool, Parameter, PyTree, checks
from jaxstrang._base.compiling import bounded_jit
from jaxstrang._base.pytree import pytree
from jaxstrang._base.vectors import size_of, total
from jaxstrang._model.gradient import Isotropic
from jaxstrang._space import corners, walls
from jaxstrang._space.grid import eagerly, for_each_field, is_plain_box
from jaxstrang._space.modes import largest_squared_wavenumber
from jaxstrang._tracing.functions import TracedFunction, at_every_point

_DIRECTIONS = {2: 720, 3: 4000}


@pytree()
class Anisotropic(Isotropic):
    """The derivative K of that energy, which is not linear. Its `kappa` is κā².

    Its eigenvalues are those of the isotropic part, and serve only to precondition.
    """

    function: TracedFunction  # a
    rms: Parameter  # ā
    # The least and the largest eigenvalue of the Hessian of a²|p|²/(2ā²), over all directions.
    softest: Parameter
    stiffest: Parameter

    def __call__(self, v: jax.Array) -> jax.Array:
        return super().__call__(v) + self._excess(corners.derivative, self._flux, v)

    def excess_density(self, v: jax.Array) -> jax.Array:
        """A field whose integral is the excess energy of a field less its lifting."""
        return self._excess(corners.density, self._energy, v)

    def isotropic(self) -> Isotropic:
        return Isotropic(self.grid, self.kappa)

    def largest_eigenvalue(self) -> Parameter:
        """A bound on those of K′. Gradients at corners see no wave that is short along two axes."""
        grid, largest = self.grid, largest_squared_wavenumber(self.grid)
        on_corners = is_plain_box(grid) and grid.laplacian != "spectral"
        excess = self.stiffest * (4 / min(grid.spacing) ** 2 if on_corners else largest)
        return self.kappa * checks.namespace(excess).maximum(excess, largest)

    def _excess(
        self, operator: Callable[..., jax.Array], of: Callable[..., PyTree], v: jax.Array
    ) -> jax.Array:
        def of_field(offset: jax.Array) -> jax.Array:
            return operator(self.grid, of, offset + walls.lifting(self.grid, offset.dtype))

        return self.kappa * for_each_field(of_field, self.grid, v)

    def _energy(self, p: Arrays, n: Arrays, length: jax.Array) -> jax.Array:
        a = at_every_point(self._relative, *n)
        return (a**2 - 1) * total(x**2 for x in p) / 2

    def _flux(self, p: Arrays, n: Arrays, length: jax.Array) -> Arrays:
        """W′(p). Where the field is flat, n counts as a constant."""
        with_slopes = jax.value_and_grad(self._relative, tuple(range(len(n))))
        a, slopes = at_every_point(with_slopes, *n)
        radial = total(map(jnp.multiply, n, slopes))
        parts = zip(p, n, slopes, strict=True)
        return tuple((a**2 - 1) * x + length * a * (slope - radial * y) for x, y, slope in parts)

    def _relative(self, *n: jax.Array) -> jax.Array:
        return _evaluate(self.function, n) * (1 / self.rms)


def with_anisotropy(plain: Isotropic, function: TracedFunction) -> tuple[Anisotropic, Bool]:
    """The gradient energy times a², and whether a is positive."""
    with eagerly(plain.grid):
        found = _survey(function, plain.grid.ndim, plain.kappa.dtype)
    least, rms, softest, stiffest = map(checks.known, found)
    valid = checks.require_positive("anisotropy, in every direction,", least)
    gradient = Anisotropic(plain.grid, plain.kappa * rms**2, function, rms, softest, stiffest)
    return gradient, valid


def _evaluate(function: TracedFunction, n: Arrays) -> jax.Array:
    if len(n) == 3:  # Just off the poles, where arctan2(ny, nx) has no derivative.
        least = float(jnp.finfo(n[0].dtype).eps) ** 0.75
        n = jnp.where(abs(n[0]) + abs(n[1]) < least, n[0] + 2 * least, n[0]), *n[1:]
    return jnp.asarray(function(*n)).astype(n[0].dtype)


@functools.partial(bounded_jit, static_argnums=[1, 2])
def _survey(function: TracedFunction, ndim: int, dtype: np.dtype) -> Arrays:
    """Over all directions: the least a, or NaN; ā; and the extreme eigenvalues of the Hessian."""

    def a(p: jax.Array) -> jax.Array:
        return _evaluate(function, tuple(p / jnp.linalg.norm(p)))

    normals = jnp.asarray(_even_directions(ndim), dtype)
    values = jax.vmap(a)(normals)
    scale = size_of(lax.stop_gradient(values))
    rms = scale * jnp.sqrt(jnp.mean((values / scale) ** 2))
    hessians = jax.vmap(jax.hessian(lambda p: (a(p) / rms) ** 2 * (p**2).sum() / 2))(normals)
    eigenvalues = jnp.linalg.eigvalsh(lax.stop_gradient(hessians))
    least = jnp.where(jnp.isfinite(values).all(), lax.stop_gradient(values).min(), jnp.nan)
    return least, rms, jnp.nanmin(eigenvalues), jnp.nanmax(eigenvalues)


def _even_directions(ndim: int) -> np.ndarray:
    """Unit vectors, evenly spread; on the sphere, along Fibonacci's spiral."""
    if ndim == 1:
        return np.array([[1.0], [-1.0]])
    index = np.arange(count := _DIRECTIONS[ndim]) + 0.5
    if ndim == 2:
        return np.stack([f(2 * np.pi * index / count) for f in (np.cos, np.sin)], 1)
    z, turn = 1 - 2 * index / count, np.pi * (3 - 5**0.5) * index
    return np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], 1)
