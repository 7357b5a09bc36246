"""Evaluation and rewriting of jaxprs. Here an equation is one operation of a jaxpr."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxstrang._base import Array, PyTree, T, quirks
from jaxstrang._base.checks import is_float
from jaxstrang._base.compiling import bounded_jit

# JAX's own classes for these change from one release to the next, and their stubs say little.
Jaxpr = Any
Atom = Any  # A variable or a literal.
# An inner program, its inputs and something extra → its outputs and the next extra.
Call = Callable[[Jaxpr, Sequence[Array], PyTree], tuple[list[jax.Array], PyTree]]


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[jax.Array]:
    closed = jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())
    return core.jaxpr_as_fun(closed)(*inputs)


def assembled(
    like: Jaxpr, inputs: list[core.Var], equations: list[core.JaxprEqn], outputs: list[Atom]
) -> Jaxpr:
    """A jaxpr of these parts, with no constants, and with the effects of `like`."""
    origin = like.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, outputs, equations, like.effects, origin)


def spliced(
    function: Callable[..., PyTree], inputs: list[Atom], outputs: list[core.Var]
) -> core.JaxprEqn:
    """The equation `outputs = function(*inputs)`."""
    (equation,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in inputs)).eqns
    return equation.replace(invars=inputs, outvars=outputs)


def inner_programs(equation: core.JaxprEqn) -> list[Jaxpr]:
    values = (x for p in equation.params.values() for x in (p if type(p) is tuple else [p]))
    return [value for value in values if hasattr(value, "eqns")]


def all_equations(jaxpr: Jaxpr) -> Iterator[core.JaxprEqn]:
    """The equations of a program and of every program within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def reductions_of_one_number(jaxpr: Jaxpr, count: int) -> set[str]:
    """The kinds of reduction that a program takes of a number which depends on its last inputs.

    A sum that is simply the program's result is left out, since that sums a density.
    """
    names = {"reduce_sum": "sum", "reduce_max": "maximum", "reduce_min": "minimum"}
    varying, equations, found = set(map(id, jaxpr.invars[-count:])), [], {}
    for outer in jaxpr.eqns:
        if varying.intersection(map(id, outer.invars)):
            varying.update(map(id, outer.outvars))
            equations += [outer, *(e for x in inner_programs(outer) for e in all_equations(x))]
    for e in equations:
        if e.primitive.name in names and not e.params["axes"]:
            found[id(e.outvars[0])] = names[e.primitive.name]
        is_count = e.primitive.name == "div" and getattr(e.invars[1], "val", None) == 1
        if is_count and id(e.invars[0]) in found:
            found[id(e.invars[0])] = "mean"
    return {kind for key, kind in found.items() if (key, kind) != (id(jaxpr.outvars[0]), "sum")}


def is_control_flow(equation: core.JaxprEqn) -> bool:
    per_platform = equation.params.get("branches_platforms")
    return equation.primitive.name in ("scan", "while", "cond", "remat2") and not per_platform


def replay(
    equation: core.JaxprEqn, inputs: Sequence[PyTree], call: Call, extra: PyTree = ()
) -> tuple[list[jax.Array], PyTree]:
    """Run a piece of control flow, with `call` for its inner programs and `extra` carried along."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(call, branch) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, inputs[1:], extra)
    if name == "remat2":
        options = {"prevent_cse": bool(np.any(params["prevent_cse"])), "policy": params["policy"]}
        return jax.checkpoint(functools.partial(call, params["jaxpr"]), **options)(inputs, extra)
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda c: call(params["cond_jaxpr"], [*inputs[:first], *c[0]], c[1])[0][0],
            lambda c: call(params["body_jaxpr"], [*inputs[first:second], *c[0]], c[1]),
            (list(map(jnp.asarray, inputs[second:])), extra),
        )
    fixed, carried = quirks.scan_layout(params)

    def body(carry: PyTree, items: list[jax.Array]) -> tuple[PyTree, list[jax.Array]]:
        outputs, extra = call(params["jaxpr"], [*inputs[:fixed], *carry[0], *items], carry[1])
        return (outputs[:carried], extra), outputs[carried:]

    start, items = list(inputs[fixed : fixed + carried]), list(inputs[fixed + carried :])
    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    (end, extra), stacked = lax.scan(body, (start, extra), items, **options)
    return [*end, *stacked], extra


def with_quick_sums(function: Callable[..., T]) -> Callable[..., T]:
    """The function, rewritten so that on a CPU its sums over a stack use `sum_of_rows`."""

    def is_over_rows(equation: Any) -> bool:
        axes = equation.params["axes"] if equation.primitive.name == "reduce_sum" else ()
        is_leading = 0 < len(axes) == max(axes, default=0) + 1
        return is_leading and equation.outvars[0].aval.ndim and is_float(equation.invars[0].aval)

    def rewritten(equation: Any) -> core.JaxprEqn:
        params, ends = equation.params, (equation.invars, equation.outvars)
        if is_over_rows(equation):
            count = len(params["axes"])
            return spliced(lambda x: quirks.sum_of_rows(lax.collapse(x, 0, count)), *ends)
        if equation.primitive.name == "jit" and any(map(is_over_rows, params["jaxpr"].eqns)):
            return spliced(functools.partial(run, params["jaxpr"]), *ends)
        return equation

    def run(closed: Jaxpr, *inputs: jax.Array) -> list[jax.Array]:
        jaxpr, equations = closed.jaxpr, list(map(rewritten, closed.eqns))
        faster = assembled(jaxpr, [*jaxpr.constvars, *jaxpr.invars], equations, jaxpr.outvars)
        return evaluate(faster, [*closed.consts, *inputs])

    def call(*arguments: PyTree) -> T:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = run(closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return bounded_jit(lambda *x: (call if jax.default_backend() == "cpu" else function)(*x))


def lifted(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Array]]:
    """The program with its constants and floats lifted to be its first inputs, and their values.

    It then serves for any values of them. Calls of `jax.jit` within it are left as they are.
    """
    taken = dict(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True))

    def as_input(value: Array, aval: Any) -> core.Var:
        taken[variable := core.Var(aval)] = value
        return variable

    def lift(atom: Atom) -> Atom:
        if hasattr(atom, "val") and jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return as_input(np.asarray(atom.val, atom.aval.dtype), atom.aval)
        return atom

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        inputs = equation.invars
        if equation.primitive.name == "pow" and 2 * getattr(inputs[1], "val", np.nan) % 1 == 0:
            return equation.replace(invars=[lift(inputs[0]), inputs[1]])  # XLA has faster ways.
        inputs = list(map(lift, inputs))
        inner = {x: lifted(x) for x in inner_programs(equation) if is_control_flow(equation)}
        values = [numbers for _, numbers in inner.values()]
        if not any(values):
            return equation.replace(invars=inputs)

        def run(*operands: jax.Array) -> list[jax.Array]:
            numbers = jax.tree.unflatten(jax.tree.structure(values), operands[len(inputs) :])
            given = dict(zip(inner, numbers, strict=True))

            def call(x: Jaxpr, arguments: Sequence[Array], extra: PyTree) -> PyTree:
                return evaluate(inner[x][0], [*given[x], *arguments]), extra

            return replay(equation, operands[: len(inputs)], call)[0]

        avals = (v.aval for body, numbers in inner.values() for v in body.invars[: len(numbers)])
        more = map(as_input, jax.tree.leaves(values), avals)
        return spliced(run, [*inputs, *more], equation.outvars)

    equations, outputs = list(map(rewritten, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    return assembled(jaxpr, [*taken, *jaxpr.invars], equations, outputs), list(taken.values())
