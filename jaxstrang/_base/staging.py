"""Users' functions as data: traced on every call, compiled only when the program changes."""

import dataclasses
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxstrang._base.checks import is_float
from jaxstrang._base.pytree import pytree

# Every trace wraps a custom rule in a new object, so rules are compared by what they compute.
_RULE_HOLDERS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
# A new trace holds the same jaxpr for every jitted function that it calls.
_DESCRIBED: weakref.WeakKeyDictionary[Any, tuple[Hashable, list[str]]] = weakref.WeakKeyDictionary()
_TRACING_NOTE = (
    "jaxstrang traces the functions that it is given. Treat their arguments with jax.numpy, not "
    "with NumPy, math or Python's if, and take no shape from them."
)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that equals any other that does the same."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    result: Any = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)


@pytree("program")
@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A traced function. Its leaves are the arrays that it closed over or had bound."""

    program: Program
    constants: list[Any]
    bound: list[Any]

    def __call__(self, *args: Any) -> Any:
        inputs = self.bound + jax.tree.leaves(args)
        outputs = _evaluate(self.program.jaxpr, self.constants, inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.result), outputs)

    def fingerprint(self) -> str:
        """A digest of the program and its arrays, which other processes arrive at too."""
        arrays = [x for x in jax.tree.leaves(self) if getattr(x, "is_fully_addressable", True)]
        text = repr((self.program.key, _describe(arrays, [])))
        return hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).hexdigest()


def as_partial(function: Callable[..., Any]) -> Any:
    """A function in a form that a pytree can hold."""
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


def stage(function: Callable[..., Any], *args: Any, differentiable: bool = True) -> Staged:
    """Trace `function` now, for arguments of the shapes and types of `args`."""
    leaves, tree = jax.tree.flatten(function)
    numeric = jax.Array | np.ndarray | np.number | float | int
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, numeric)]
    bound = [leaves[i] for i in places]

    # A new function on every call: JAX would reuse its trace of one that it has seen.
    def call(bound: list[Any], *args: Any) -> Any:
        values = dict(zip(places, bound, strict=True))
        return jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)])(*args)

    try:
        closed, result = jax.make_jaxpr(call, return_shape=True)(bound, *args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(_TRACING_NOTE)
        raise
    # While JAX's float32 form of a NumPy array lives, later traces miss changes made in place.
    # So keep a copy, and take the original out of the jaxpr, where JAX 0.12 stores it too.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
    jaxpr = core.ClosedJaxpr(closed.jaxpr, [None] * len(constants)).jaxpr
    rules: list[str] = []
    key = (jax.tree.structure(result), _describe_jaxpr(jaxpr, rules))
    derivative = _describe_derivative(jaxpr, constants) if rules and differentiable else None
    return Staged(Program(jaxpr, result, (key, derivative)), constants, bound)


def _evaluate(jaxpr: Any, constants: list[Any], inputs: list[Any]) -> list[jax.Array]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, constants))(*inputs)


def _describe_derivative(jaxpr: Any, constants: list[Any]) -> Hashable:
    def pull_back(constants: list[Any], inputs: list[Any]) -> Any:
        def floats(constants: list[Any], inputs: list[Any]) -> list[jax.Array]:
            return list(filter(is_float, _evaluate(jaxpr, constants, inputs)))

        outputs, back = jax.vjp(floats, constants, inputs)
        return list(filter(is_float, jax.tree.leaves(back(outputs))))

    inputs = [variable.aval for variable in jaxpr.invars]
    try:
        return _describe(jax.make_jaxpr(pull_back)(constants, inputs), [])
    except Exception:
        return None  # It has no derivative, so none can go stale.


def _describe_jaxpr(jaxpr: Any, rules: list[str]) -> Hashable:
    """What a jaxpr does. The kinds of custom rule that it holds are added to `rules`."""
    if jaxpr not in _DESCRIBED:
        found: list[str] = []
        _DESCRIBED[jaxpr] = _describe_equations(jaxpr, found), found
    description, found = _DESCRIBED[jaxpr]
    rules += found
    return description


def _describe_equations(jaxpr: Any, rules: list[str]) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _describe(np.asarray(atom.val), rules)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    lines: list[Hashable] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _RULE_HOLDERS:
            rules.append(equation.primitive.name)
            params = {k: v for k, v in params.items() if hasattr(v, "eqns")}
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        lines.append((equation.primitive, atoms, _describe(sorted(params.items()), rules)))
    return (*lines, tuple(map(name, jaxpr.outvars)))


def _describe(value: Any, rules: list[str]) -> Hashable:
    if hasattr(value, "eqns"):
        constants = _describe(list(getattr(value, "consts", ())), rules)
        return _describe_jaxpr(getattr(value, "jaxpr", value), rules), constants
    if isinstance(value, list | tuple):
        return tuple(_describe(item, rules) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    # What cannot be compared is taken to differ, which costs only a compilation.
    return value if isinstance(value, Hashable) else object()
