"""Users' functions as data: traced on every call, compiled only when the program changes."""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend import core

from jaxstrang._base import Number, PyTree, T
from jaxstrang._base.checks import is_float
from jaxstrang._base.errors import warn
from jaxstrang._base.pytree import pytree
from jaxstrang._tracing import programs
from jaxstrang._tracing.doubts import Doubts, raised

# Every trace wraps a custom rule in a new object, so rules are compared by what they compute.
_RULE_HOLDERS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
# A new trace holds the same jaxpr for every jitted function that it calls.
_DESCRIBED: WeakKeyDictionary[core.Jaxpr, tuple[Hashable, list[str]]] = WeakKeyDictionary()
_SINGULAR = {"log", "log1p", "atanh", "div", "pow", "sqrt", "rsqrt", "cbrt", "tan", "lgamma"}
_TRACING_NOTE = (
    "jaxstrang traces the functions that it is given. Treat their arguments with jax.numpy, not "
    "with NumPy, math or Python's if (use jnp.where), and take no shape from them."
)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that compares equal to any other that computes the same."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    result: PyTree = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)


@pytree("program", eq=False)
class TracedFunction:
    """A user's function as a pytree, whose leaves are the arrays and floats that it read."""

    program: Program
    constants: list[PyTree]

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = programs.evaluate(self.program.jaxpr, self.constants + jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.result), outputs)

    def doubts(self, *args: PyTree) -> Doubts:
        """The doubts that a call would warn of, if its arguments were not traced."""
        return raised(self.program.jaxpr, self.constants + jax.tree.leaves(args))

    def fingerprint(self) -> str:
        """A digest of the program and its arrays, which is the same in every process."""
        arrays = [x for x in jax.tree.leaves(self) if getattr(x, "is_fully_addressable", True)]
        text = repr((self.program.key, _describe(arrays, [])))
        return hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).hexdigest()


def as_partial(function: Callable[..., T]) -> Callable[..., T]:
    """A function in a form that a pytree can hold."""
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


class WrongArguments(ValueError, TypeError):
    """A user's function cannot be called as it must be."""


def trace(name: str, usage: str, function: Callable[..., T], *args: PyTree) -> TracedFunction:
    """Trace `function` now, for arguments of the shapes and types of `args`.

    `name` and `usage`, the names of those arguments, are for messages.
    """
    return as_data(*program_of(name, usage, function, *args))


def trace_pointwise(
    name: str, function: Callable[..., T], dtype: np.dtype, usage: str = "u"
) -> TracedFunction:
    """Trace a function from numbers, whose names are in `usage`, to one number."""
    numbers = [jax.ShapeDtypeStruct((), dtype) for _ in usage.split()]
    jaxpr, result, own_leaves = program_of(name, usage, function, *numbers)
    if getattr(result, "shape", None) != () or result.dtype.kind == "c":
        raise ValueError(
            f"{name} must map one number to one number, but gave {result}. "
            f"It cannot depend on position, only on {usage}."
        )
    reductions = programs.reductions_of_one_number(jaxpr.jaxpr, len(numbers))
    advice = (
        f"{name} is called with one number at a time, so a {min(reductions, default='')} in it is "
        "not taken over a field. Such a term can go in the density or the rates of a System."
    )
    if reductions - {"sum"}:
        raise ValueError(advice)
    if reductions:  # It may only be there to make a number of what a network returns.
        warn(advice)
    return as_data(jaxpr, result, own_leaves)


def can_diverge(function: TracedFunction) -> bool:
    """Whether a program has an operation with a pole or a branch point."""

    def is_singular(equation: core.JaxprEqn) -> bool:
        return equation.primitive.name in _SINGULAR or equation.params.get("y", 0) < 0

    return any(map(is_singular, programs.all_equations(function.program.jaxpr)))


def at_every_point(function: Callable[..., T], *arrays: jax.Array) -> T:
    """Apply a function of numbers to each entry."""
    for _ in range(arrays[0].ndim):
        function = jax.vmap(function)
    return function(*arrays)


def require_arguments(
    name: str, usage: str, function: Callable[..., T], /, *args: object, **named: object
) -> None:
    """After a call has failed, say so if the cause was the function's signature."""
    try:
        inspect.signature(function).bind(*args, **named)
    except TypeError as error:
        message = f"{name} is called as {name}({usage}), which fails: {error}."
        raise WrongArguments(message) from None
    except ValueError:
        return  # It has no signature to go by.


def program_of(
    name: str, usage: str, function: Callable[..., T], *args: PyTree
) -> tuple[programs.Jaxpr, PyTree, list[Number]]:
    """The program, the shapes of its result, and the function's own leaves: its first inputs."""
    leaves, tree = jax.tree.flatten(function)
    numeric = jax.Array | np.ndarray | np.number | complex | float | int
    indices = [i for i, leaf in enumerate(leaves) if isinstance(leaf, numeric)]
    own_leaves = [leaves[i] for i in indices]

    # A new function on every call: JAX would reuse its trace of one that it has seen.
    def call(own_leaves: list[Number], *args: PyTree) -> PyTree:
        values = dict(zip(indices, own_leaves, strict=True))
        return jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)])(*args)

    try:
        closed, result = jax.make_jaxpr(call, return_shape=True)(own_leaves, *args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(_TRACING_NOTE)
        raise
    except TypeError:
        require_arguments(name, usage, function, *args)
        raise
    return closed, result, own_leaves


def as_data(
    jaxpr: core.Jaxpr, result: PyTree, first: list[Number], ruled: bool = True
) -> TracedFunction:
    """The jaxpr as a function, its `first` inputs bound. `ruled` compares derivatives too."""
    jaxpr, numbers = programs.lifted(jaxpr)
    # While JAX's float32 form of a NumPy array lives, later traces miss changes made in place.
    # So keep only a copy.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in [*numbers, *first]]
    rules: list[str] = []
    key = (jax.tree.structure(result), _describe_jaxpr(jaxpr, rules))
    derivative = _describe_derivative(jaxpr) if rules and ruled else None
    return TracedFunction(Program(jaxpr, result, (key, derivative)), constants)


def _describe_derivative(jaxpr: core.Jaxpr) -> Hashable:
    def pull_back(inputs: list[jax.Array]) -> list[jax.Array]:
        outputs, back = jax.vjp(
            lambda x: list(filter(is_float, programs.evaluate(jaxpr, x))), inputs
        )
        return list(filter(is_float, jax.tree.leaves(back(outputs))))

    try:
        return _describe(jax.make_jaxpr(pull_back)([x.aval for x in jaxpr.invars]), [])
    except Exception:
        return None  # It has no derivative, so none can go stale.


def _describe_jaxpr(jaxpr: core.Jaxpr, rules: list[str]) -> Hashable:
    """A hashable description of a jaxpr. The kinds of its custom rules are added to `rules`."""
    if jaxpr not in _DESCRIBED:
        found: list[str] = []
        _DESCRIBED[jaxpr] = _describe_equations(jaxpr, found), found
    description, found = _DESCRIBED[jaxpr]
    rules += found
    return description


def _describe_equations(jaxpr: core.Jaxpr, rules: list[str]) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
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
