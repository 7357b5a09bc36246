"""The numbers to be fitted, picked out of a user's pytrees, with their bounds and their names."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, keystr

from jaxstrang._base import PyTree, checks
from jaxstrang._base.pytree import label_of
from jaxstrang._studies.fitting.variables import Variable

Params = dict[str, PyTree]
Leaves = list[jax.Array]  # One for each variable.

MOST_WITH_ERROR_BARS = 32
_UNBOUNDED = -math.inf, math.inf


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The variables of a fit. A vector has one entry for each of their numbers, in key order."""

    variables: list[Variable]
    labels: list[str]
    is_nuisance: list[bool]
    # For each key: its structure, and for each leaf a variable's index or else what is held fixed.
    layout: dict[str, tuple[Any, list[tuple[int | None, object]]]]

    @property
    def start(self) -> Leaves:
        return [variable.start for variable in self.variables]

    @property
    def count(self) -> int:
        return sum(value.size for value in self.start)

    @functools.cached_property
    def nuisance(self) -> np.ndarray:
        return self.each_entry(self.is_nuisance)

    @functools.cached_property
    def reported(self) -> np.ndarray:
        """The mask of the entries that get error bars."""
        return ~self.nuisance & ((~self.nuisance).sum() <= MOST_WITH_ERROR_BARS)

    def names(self, chosen: np.ndarray) -> list[str]:
        parts = zip(self.labels, self.split(chosen), strict=True)
        return [f"{label}{i or ''}" for label, part in parts for i in np.argwhere(part).tolist()]

    def params(self, leaves: PyTree, *, whole: bool = True) -> Params:
        """A dict like `initial`. Unless `whole`, what is held fixed is None."""
        params = {}
        for key, (tree, slots) in self.layout.items():
            filled = (leaves[i] if i is not None else x if whole else None for i, x in slots)
            params[key] = tree.unflatten(filled)
        return params

    def leaves(self, params: Params) -> Leaves:
        """The inverse of `params`, where that was not whole."""
        return [leaf for key in self.layout for leaf in jax.tree.leaves(params[key])]

    def to_unconstrained(self, values: Leaves) -> np.ndarray:
        return flat(_each(Variable.to_unconstrained, self.variables, values))

    def from_unconstrained(self, z: Leaves) -> Leaves:
        return _each(Variable.from_unconstrained, self.variables, z)

    def slopes(self, z: Leaves) -> np.ndarray:
        return flat(_each(Variable.slope, self.variables, z))

    def each_entry(self, of_variables: list[Any]) -> np.ndarray:
        return np.repeat(of_variables, [value.size for value in self.start], axis=0)

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bound of each entry, as two rows."""
        return self.each_entry([(variable.low, variable.high) for variable in self.variables]).T

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        """The vectors split along their last axis into the shapes of the variables."""
        parts = np.split(vectors, np.cumsum([value.size for value in self.start])[:-1], -1)
        return [x.reshape(x.shape[:-1] + y.shape) for x, y in zip(parts, self.start, strict=True)]

    def unflatten(self, vectors: np.ndarray) -> PyTree:
        """The vectors split into the shapes of the variables, and cast to their types."""
        with np.errstate(over="ignore"):
            return [x.astype(y.dtype) for x, y in zip(self.split(vectors), self.start, strict=True)]


def flat(leaves: PyTree) -> np.ndarray:
    """The leaves joined into one float64 vector."""
    return np.concatenate([np.asarray(x, float).ravel() for x in leaves])


@jax.jit(static_argnums=0)
def _each(method: Any, variables: list[Variable], leaves: Leaves) -> Leaves:
    return list(map(method, variables, leaves))


def unknowns(initial: Mapping[str, PyTree], bounds: PyTree, nuisance: Collection[str]) -> Unknowns:
    """Check the user's start and bounds."""
    checks.require_type("initial", initial, Mapping, '{"eps": 0.1}')
    checks.require_type("bounds", bounds, Mapping | None, '{"eps": (0, 1)}')
    nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance or ())
    if absent := [key for key in nuisance if key not in initial]:
        raise ValueError(f"nuisance names {absent}, but initial has only {list(initial)}.")
    if not initial:
        raise ValueError("initial is empty, so there is nothing to fit.")
    intervals, found = _intervals(bounds or {}), Unknowns([], [], [], {})
    unused = set(intervals)
    for key, given in initial.items():
        leaves, tree = jax.tree.flatten_with_path(given, functools.partial(_is_array, given))
        slots: list[tuple[int | None, object]] = []
        for path, leaf in leaves:
            if path and not _is_fitted(path, leaf):
                slots.append((None, leaf))
                continue
            place = (key, *map(label_of, path))
            above = [x for x in intervals if place[: len(x)] == x]
            unused -= set(above)
            interval = intervals[above[0]] if above else _UNBOUNDED
            slots.append((len(found.variables), None))
            found.variables.append(_variable(f"initial[{key!r}]{keystr(path)}", leaf, *interval))
            found.labels.append(f"{key}{keystr(path)}")
            found.is_nuisance.append(key in nuisance)
        if all(index is None for index, _ in slots):
            raise ValueError(f"initial[{key!r}] holds no floating-point number, so nothing to fit.")
        found.layout[key] = tree, slots
    if unused:
        names = sorted("/".join(map(str, place)) for place in unused)
        raise ValueError(f"bounds names {names}, but initial has only the arrays {found.labels}.")
    return found


def _is_array(root: object, node: object) -> bool:
    """Whether a node is one array: a list of numbers, or of like arrays directly under a key."""
    if type(node) not in (list, tuple) or not (leaves := jax.tree.leaves(node)):
        return False
    if node is not root and not all(isinstance(leaf, numbers.Real) for leaf in leaves):
        return False
    try:
        return np.asarray(node).dtype != object
    except (TypeError, ValueError):
        return False


def _is_fitted(path: tuple[object, ...], leaf: object) -> bool:
    """Whether a leaf is an unknown. A network may also hold functions, flags, sizes and keys."""
    if checks.is_float(leaf) or type(leaf) in (list, tuple):
        return True
    is_integer = type(leaf) is int or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i")
    return is_integer and not any(isinstance(key, GetAttrKey) for key in path)


def _variable(name: str, given: object, low: float, high: float) -> Variable:
    value = checks.as_array(name, given)
    if checks.is_traced(value):
        raise ValueError("fit steers its search from Python: call it outside jit and vmap.")
    if not (inside := np.asarray((low < value) & (value < high))).all() or value.size == 0:
        raise ValueError(
            f"{name} must be finite and strictly inside its bounds ({low:g}, {high:g}), got "
            f"{np.asarray(value)[~inside][0] if value.size else given}."
        )
    return Variable(low, high, jnp.asarray(checks.cast(value, value.dtype)))


def _intervals(bounds: Mapping[str, PyTree]) -> dict[tuple[object, ...], tuple[float, float]]:
    """The pairs (low, high), by the labels of the path to each."""

    def is_interval(node: object) -> bool:
        parts = node if type(node) in (list, tuple) else ()
        return bool(parts) and all(x is None or jax.tree_util.all_leaves([x]) for x in parts)  # type: ignore[attr-defined]

    return {
        (key, *map(label_of, path)): _interval(f"bounds[{key!r}]{keystr(path)}", bound)
        for key, tree in bounds.items()
        for path, bound in jax.tree.leaves_with_path(tree, is_interval)
    }


def _interval(name: str, bound: object) -> tuple[float, float]:
    if isinstance(bound, list | tuple) and len(bound) == 2:
        bound = [x if x is not None else inf for x, inf in zip(bound, _UNBOUNDED, strict=True)]
    pair = np.asarray(checks.as_real(name, bound))
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"{name} must be (low, high) with low < high, got {bound}.")
    return float(pair[0]), float(pair[1])
