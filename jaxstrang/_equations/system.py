"""Several fields, coupled by a free energy and by rates."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import ABSENT_AT_DEFAULT, assign, pytree, replaced
from jaxstrang._base.settings import AS_JSON, Parameters
from jaxstrang._base.vectors import all_of
from jaxstrang._equations.advice import warn_if_outside_counts
from jaxstrang._equations.protocol import Equation, summary
from jaxstrang._model.component import Component, in_cell_units
from jaxstrang._model.density import Density
from jaxstrang._model.kinetics import Relaxation, Transport
from jaxstrang._model.model import Model
from jaxstrang._space import walls
from jaxstrang._space.axis import Boundary, boundary_per_axis
from jaxstrang._space.grid import Grid, as_field, axes_of, shaped_like
from jaxstrang._space.operators import Operator
from jaxstrang._space.radius import check_symmetry
from jaxstrang._tracing.clock import FunctionOfTime, trace_in_time
from jaxstrang._tracing.functions import TracedFunction, as_partial, trace

_Fields = dict[str, jax.Array]
_Shapes = dict[str, jax.ShapeDtypeStruct]
_NO_KAPPA = 0.0  # The default, which `is` tells from a 0 that was given.
_NUMBERS = "kappa", "mobility", "noise"


@pytree("conserved", "count", "boundary", kw_only=True, repr=False)
class Field(Parameters):
    """One field of a `System`. It moves by −M μ, or by ∇·(M ∇μ), where μ = ∂density/∂u − κ Δu.

    Plain diffusion is `Field(kappa=D)`. Its numbers are pytree leaves.

    Args:
        kappa: κ ≥ 0, of the gradient energy κ/2 |∇u|².
        mobility: M ≥ 0.
        conserved: Whether it moves by ∇·(M ∇μ). Then it cannot have Dirichlet walls.
        count: Makes it a stack of so many like fields, along an axis before those of the grid.
        boundary: Its walls, in the place of the grid's. The same axes must be periodic.
        noise: σ ≥ 0. It adds σ ξ, or σ ∇·ξ if conserved, where ξ is white in space and time, and
            independent for each field and each member of a stack. It needs `dt` and a `key`.
        operator: A `Symbol` or a `Kernel`, in the place of −Δ within μ. It is multiplied by κ.

    Examples:
        >>> js.Field(kappa=3, mobility=5, count=4)
        Field(kappa=3.0, mobility=5.0, count=4)
    """

    kappa: Number = _NO_KAPPA
    mobility: Number = 1.0
    conserved: bool = dataclasses.field(default=False, metadata=AS_JSON)
    count: int | None = dataclasses.field(default=None, metadata=AS_JSON)
    boundary: Boundary | Sequence[Boundary] | None = dataclasses.field(
        default=None, metadata=AS_JSON
    )
    noise: Number = dataclasses.field(default=0.0, metadata=ABSENT_AT_DEFAULT)
    operator: Operator | None = None

    def __post_init__(self) -> None:
        checks.require_choice("conserved", self.conserved, (False, True))
        checks.require_type("operator", self.operator, Operator | None, "js.Symbol(lambda k2: k2)")
        if self.operator is not None and self.kappa is _NO_KAPPA:
            warn("The operator has no effect, since it is multiplied by kappa = 0. Give kappa.")
        assign(self, **{x: checks.as_scalar(x, getattr(self, x)) for x in _NUMBERS})
        if self.count is not None:
            assign(self, count=checks.as_count("count", self.count))
        if isinstance(kinds := self.boundary, list | tuple):
            assign(self, boundary=boundary_per_axis(kinds, len(kinds)))
        elif kinds is not None:
            boundary_per_axis(kinds, 1)
        self._check()

    __repr__ = summary

    def _check(self) -> Bool:
        numbers = ((x, checks.as_scalar(x, getattr(self, x))) for x in _NUMBERS)
        return all_of(checks.require_positive(*item, or_zero=True) for item in numbers)

    def _stack(self) -> tuple[int, ...]:
        return () if self.count is None else (self.count,)

    def _on(self, grid: Grid, name: str) -> tuple[Component, Bool]:
        own = replaced(grid, boundary=boundary_per_axis(self.boundary or grid.boundary, grid.ndim))
        if walls.periodic_axes(own) != walls.periodic_axes(grid):
            raise ValueError(
                f"The field {name!r} has boundary={own.boundary}, but the grid {grid.boundary}. "
                "An axis is periodic for the grid and all its fields, or for none of them."
            )
        check_symmetry(grid.symmetry, axes_of(own))
        if self.conserved:
            walls.refuse_dirichlet(own, f"The conserved field {name!r}")
        kinetics = (Transport if self.conserved else Relaxation)(own, self.mobility)
        return in_cell_units(kinetics, (self.kappa, 1.0), self.operator, self.noise, self.count)


@pytree(kw_only=True, repr=False)
class System(Equation):
    """Fields with the energy E = ∫ density(u) + Σ κᵢ/2 |∇uᵢ|², each moving by

        ∂uᵢ/∂t = −Mᵢ μᵢ + ratesᵢ(t, u),    or if conserved    ∇·(Mᵢ ∇μᵢ) + ratesᵢ(t, u)

    The state u is a dict of arrays, and μᵢ = δE/δuᵢ comes by automatic differentiation. Both
    functions get whole fields, so they may use coordinates and `js.calculus`. The numbers that
    they close over can be differentiated.

    Args:
        fields: A `Field` for each name.
        density: A JAX function `density(u)` that returns an array of the grid's shape.
        rates: A JAX function `rates(t, u)` that returns a dict, for some or all of the fields.

    Examples:
        >>> vector = js.System(
        ...     fields={"v": js.Field(kappa=0.01, count=2)},
        ...     density=lambda u: ((u["v"] ** 2).sum(0) - 1) ** 2 / 4,
        ... )
        >>> start = {"v": jnp.array([[0.3], [0.4]])}
        >>> print(js.solve(vector, js.Grid(1), start, [0, 20], dt=0.1).final["v"].T)
        [[0.6 0.8]]
    """

    fields: Mapping[str, Field]
    density: Callable[[_Fields], ArrayLike] | None = None
    rates: Callable[[jax.Array, _Fields], Mapping[str, ArrayLike]] | None = None
    _overtaken_by_implicit = False  # Its stages need many iterations where fields are coupled.

    def __post_init__(self) -> None:
        checks.require_type("fields", self.fields, Mapping, '{"c": js.Field(kappa=1)}')
        if not self.fields or not all(isinstance(name, str) for name in self.fields):
            raise ValueError(
                f"fields needs one or more texts as its keys, got {list(self.fields)}."
            )
        for name, field in self.fields.items():
            checks.require_type(f"fields[{name!r}]", field, Field, "js.Field(kappa=1)")
        assign(self, fields=dict(self.fields))
        examples = {"density": 'lambda u: u["c"] ** 2', "rates": 'lambda t, u: {"c": -u["c"]}'}
        for name, example in examples.items():
            if (function := getattr(self, name)) is not None:
                checks.require_function(name, function, example)
                assign(self, **{name: as_partial(function)})

    def _as_state(self, name: str, u: object, grid: Grid, leading_axes: bool) -> dict[str, Array]:
        if not isinstance(u, Mapping) or set(u) != set(self.fields):
            got = f"the keys {list(u)}" if isinstance(u, Mapping) else type(u).__name__
            raise ValueError(f"{name} must be a dict of the fields {list(self.fields)}, got {got}.")
        state, batches = {}, set[tuple[int, ...]]()
        for key, field in self.fields.items():
            label = f"{name}[{key!r}]"
            array = as_field(label, u[key], grid, leading_axes=leading_axes or bool(field.count))
            shape = (*field._stack(), *grid.shape)
            batch = array.shape[: -len(shape)] if leading_axes else ()
            if array.shape != batch + shape:
                raise ValueError(
                    f"{label} has shape {array.shape}, but with count={field.count} on this grid "
                    f"it must be {shape}."
                )
            state[key], batches = array, batches | {batch}
        if len(batches) > 1:
            raise ValueError(f"The fields of {name} have unlike leading axes: {sorted(batches)}.")
        widest = np.result_type(*(array.dtype for array in state.values()))
        return checks.cast(state, widest)

    def _discretise(self, grid: Grid, dtype: np.dtype) -> tuple[Model, Bool]:
        built = {name: field._on(grid, name) for name, field in self.fields.items()}
        parts = {name: component for name, (component, _) in built.items()}
        like = {name: shaped_like(grid, x.stack + grid.shape, dtype) for name, x in parts.items()}
        density = None if self.density is None else _trace_density(self.density, like, grid)
        rates = None if self.rates is None else _trace_rates(self.rates, like, dtype)
        model = Model(grid, parts, Density.on(grid, density), np.ones((), dtype), rates=rates)
        return model, all_of(valid for _, valid in built.values())

    def _unforced(self) -> Self:
        return replaced(self, rates=None)

    def _warn_if_doubtful(self, model: Model, u: State, largest: PyTree) -> Bool:
        return warn_if_outside_counts(model, u)

    def _default_method(self, grid: Grid, adaptive: bool) -> str:
        if any(field.conserved for field in self.fields.values()):
            return "Implicit"
        return ("ETDRK4" if grid.domain is None else "Implicit") if adaptive else "Strang"

    def _suits_explicit_steps(self, grid: Grid) -> bool:
        is_spectral, fields = grid.laplacian == "spectral", self.fields.values()
        # Rates may make waves, which need short explicit steps.
        return not (self.rates or any(x.operator or (x.conserved and is_spectral) for x in fields))


def _trace_density(density: Callable[..., object], like: _Shapes, grid: Grid) -> TracedFunction:
    with _naming_fields("density", like):
        traced = trace("density", "u", density, like)
    if not _is_real(result := traced.program.result, [grid.shape]):
        raise ValueError(
            f"density must give a field: reals of the grid's shape {grid.shape}, summed over any "
            f"stack but not over the grid. It gave {_described(result)}."
        )
    return traced


def _trace_rates(rates: Callable[..., object], like: _Shapes, dtype: np.dtype) -> FunctionOfTime:
    with _naming_fields("rates", like):
        traced = trace_in_time("rates", "t, u", rates, dtype, like)
    result = traced.function.program.result
    if not isinstance(result, Mapping) or not set(result) <= set(like):
        got = f"the keys {list(result)}" if isinstance(result, Mapping) else _described(result)
        raise ValueError(f"rates must give a dict with keys among {list(like)}. It gave {got}.")
    for name, entry in result.items():
        if not _is_real(entry, [(), like[name].shape]):
            raise ValueError(
                f"rates must give reals of shape () or {like[name].shape} for {name!r}. "
                f"It gave {_described(entry)}."
            )
    return traced


@contextlib.contextmanager
def _naming_fields(function: str, like: _Shapes) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        text = f"{function} fails on the key {error}. Its u has the fields {list(like)}."
        raise ValueError(text) from error


def _is_real(result: object, shapes: list[tuple[int, ...]]) -> bool:
    is_array = isinstance(result, jax.ShapeDtypeStruct)
    return is_array and result.shape in shapes and result.dtype.kind != "c"  # type: ignore[attr-defined]


def _described(result: object) -> str:
    if isinstance(result, jax.ShapeDtypeStruct):
        return f"{result.dtype} of shape {result.shape}"
    return type(result).__name__
