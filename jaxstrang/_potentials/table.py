"""A reaction's map S, solved at a few thousand points and interpolated by piecewise polynomials.

Derivatives go through the table, at a cost that does not depend on the number of parameters. In
reverse that is a slow scatter, so with few parameters the first derivatives have tables of their
own, and higher ones come from the pointwise map.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.chebyshev import chebvander

from jaxstrang._base import Number, PyTree
from jaxstrang._base.pytree import pytree
from jaxstrang._base.quirks import preserving_rules
from jaxstrang._base.vectors import total
from jaxstrang._numerics.derivatives import derivative_tolerance, nonzero_tangents, sparse_jvp
from jaxstrang._potentials.pieces import DEGREE, EvenPieces, Pieces
from jaxstrang._potentials.reaction import ExactFlow, ReactionMap
from jaxstrang._potentials.sampling import sampled

_LAST_XI = 0.999  # Not 1, which in an odd map's last piece is v = 0.
# On a field with fewer points than this, one use does not repay the building of a table.
BREAK_EVEN_POINTS = {"float32": 6144, "float64": 15360}


@pytree()
class Table:
    """The polynomials of S v − v, and those of ∂S/∂p for each leaf p, followed by ∂S/∂v."""

    pieces: Pieces
    gaps: jax.Array
    change: jax.Array
    partials: list[jax.Array]
    partial_gaps: jax.Array


@pytree("reaction")
class TabulatedMap(ReactionMap):
    """A reaction's map that reads S v from a table, and solves for it if the table misses v."""

    table: Table

    def __call__(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        table, react = self.table, ReactionMap(self.reaction, self.bulk, self.tau)
        if not table.partials:
            return _look_up(table, react, v)
        return preserving_rules(lambda: _look_up_with_rule(table, react, v), (react, v))


def tabulated(react: ReactionMap) -> ReactionMap:
    """The map with a table, if its reaction allows one and one can serve."""
    if not react.reaction.tabulate or react.is_closed_form() or react.bulk.varies_in_space():
        return react
    return TabulatedMap(react.reaction, react.bulk, react.tau, _tabulate(react))


def _tabulate(react: ReactionMap) -> Table:
    """Build the table, and find out where it meets the map's tolerances."""
    frozen = lax.stop_gradient(react)
    pieces = frozen.bulk.pieces(frozen.tau, exact=isinstance(react.reaction, ExactFlow))
    points = pieces.points(_nodes(pieces.nodes[react.tau.dtype.name]))
    (unit, size), rtol = pieces.scales(points), derivative_tolerance(react.tol)

    def fit(samples: jax.Array, allowed: Number) -> tuple[jax.Array, jax.Array]:
        solved = jnp.isfinite(samples)
        coefficients, misfit = _interpolate(jnp.where(solved, samples, 0), pieces)
        close = misfit <= jnp.broadcast_to(allowed, solved.shape)[-4:]
        # A member that has already failed does not send the others down the slow path.
        return coefficients, (solved.all(axis=0) & close.all(axis=0)) | jnp.isnan(react.tau)

    def fit_partial(samples: jax.Array, unit: Number) -> tuple[jax.Array, jax.Array]:
        largest = jnp.max(abs(samples), where=jnp.isfinite(samples), initial=0)
        if pieces.parts > 1:  # At a kink, allow for the error in the kink's position.
            nearness = points / (jnp.ptp(points, 0, keepdims=True) + np.finfo(points.dtype).tiny)
            largest += jnp.ptp(samples, 0, keepdims=True) * nearness
        return fit(samples / unit, rtol * largest / unit)

    partials: list[jax.Array] = []
    smooth = jnp.array(True)
    if react.bulk.has_few_parameters:
        react = frozen
        # Apart from the values, so that XLA drops them from a run that needs none.
        *by_leaf, by_v = _solved_partials(range(len(jax.tree.leaves(react)) + 1), react, points)
        for partial, usable in [*(fit_partial(x, unit) for x in by_leaf), fit_partial(by_v, 1.0)]:
            partials, smooth = [*partials, partial], smooth & usable.all()
        changes, tangents = react.pointwise(points) - points, list[jax.Array]()
    else:
        changes, *tangents = sampled(react, points, react.tol * size, rtol)
    change, usable = fit(changes / unit, react.tol * size / unit)
    for tangent in tangents:
        usable &= fit_partial(lax.stop_gradient(tangent), unit)[1]
    return Table(pieces, pieces.gaps(usable), change, partials, pieces.gaps(usable & smooth))


def _look_up(table: Table, react: ReactionMap, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S v and whether it succeeded: from the table if that covers v, else from `react`."""

    def from_table() -> tuple[jax.Array, jax.Array]:
        w = react.bulk.confine(v)  # Here it shares a pass over the field with the look-up.
        change = _evaluate(table.change, *table.pieces.locate(w))
        return w + table.pieces.scales(w)[0] * change, jnp.array(True)

    # Checkpointed, or reverse mode would set memory aside for it at every step.
    pointwise = jax.checkpoint(lambda: react(v))
    return lax.cond(table.pieces.misses(table.gaps, v), pointwise, from_table)


_look_up_with_rule = jax.custom_jvp(_look_up)


@functools.partial(_look_up_with_rule.defjvp, symbolic_zeros=True)
def _look_up_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    active = nonzero_tangents(tangents[1:])
    partials = _partials(tuple(active), *primals)
    terms = [partial * tangent for partial, tangent in zip(partials, active.values(), strict=True)]
    tangent = total(terms) if terms else jnp.zeros_like(primals[-1])
    return _look_up_with_rule(*primals), (tangent, np.zeros((), jax.dtypes.float0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _partials(which: Sequence[int], table: Table, react: ReactionMap, v: jax.Array) -> PyTree:
    def from_table() -> list[jax.Array]:
        w, dw_dv = jax.jvp(react.bulk.confine, (v,), (jnp.ones_like(v),))
        factors = [*[table.pieces.scales(w)[0]] * (len(table.partials) - 1), dw_dv]
        location = table.pieces.locate(w)
        return [_evaluate(table.partials[i], *location) * factors[i] for i in which]

    pointwise = functools.partial(_solved_partials, which, react, v)
    return lax.cond(table.pieces.misses(table.partial_gaps, v), pointwise, from_table)


@functools.partial(_partials.defjvp, symbolic_zeros=True)
def _partials_jvp(which: Sequence[int], primals: PyTree, tangents: PyTree) -> PyTree:
    return sparse_jvp(functools.partial(_solved_partials, which), primals[1:], tangents[1:])


def _solved_partials(which: Sequence[int], react: ReactionMap, v: jax.Array) -> list[jax.Array]:
    """The partial derivatives of S in the chosen leaves of (react, v)."""
    leaves, tree = jax.tree.flatten((react, v))
    _, linear = jax.linearize(ReactionMap.pointwise, react, v)
    seeds = ([jnp.full_like(leaf, i == k) for i, leaf in enumerate(leaves)] for k in which)
    return [linear(*jax.tree.unflatten(tree, seed)) for seed in seeds]


def _nodes(count: int) -> np.ndarray:
    """Chebyshev nodes to interpolate at, followed by four extrema of the error to check at."""
    checks = [-1.0, _LAST_XI, np.cos(np.pi / count), 0.0]
    return np.append(np.cos(np.pi * (np.arange(count) + 0.5) / count), checks)


def _interpolate(samples: jax.Array, pieces: Pieces) -> tuple[jax.Array, jax.Array]:
    """The coefficients, highest power first, and the misfits, from values at the `_nodes`."""
    centre = samples[-1:]
    matrices = _fit_matrices(len(samples) - 4, pieces.parts, DEGREE[samples.dtype.name])
    # Only the variation within a panel goes through the ill-conditioned matrices.
    variation = samples - centre
    product = functools.partial(jnp.tensordot, axes=1, precision="highest")
    rows, checked = (product(x.astype(samples.dtype), variation[:-4]) for x in matrices)
    constant = (np.arange(len(rows)) == len(rows) - 1)[:, None, None]
    if isinstance(pieces, EvenPieces):  # Exact at the centre of each piece.
        rows, checked = jnp.where(constant, 0, rows), checked - checked[-1:]
    rows = jnp.where(constant, rows + centre[None], rows)
    return rows.swapaxes(1, 2).reshape(len(rows), -1), abs(checked - variation[-4:])


@functools.cache
def _fit_matrices(nodes: int, parts: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from a panel's values to its pieces' coefficients, and to their checks."""
    xi, in_piece = _nodes(nodes), _nodes(degree + 1)[:-4]
    in_panel = (in_piece[:, None] + 2 * np.arange(parts) + 1) / parts - 1
    series = np.linalg.inv(chebvander(xi[:-4], nodes - 1))
    at_pieces = chebvander(in_panel, nodes - 1) @ series
    rows = np.tensordot(np.linalg.inv(np.vander(in_piece)), at_pieces, 1)
    piece, offset = np.divmod((xi[-4:] + 1) * parts, 2)
    powers = np.vander(offset - 1, degree + 1)
    return rows, np.einsum("cp,pcn->cn", powers, rows[:, piece.astype(int)])


def _evaluate(coefficients: jax.Array, piece: jax.Array, xi: jax.Array) -> jax.Array:
    """The polynomial of each point's piece at its ξ, by Horner's rule."""
    rows = (row.at[piece] for row in coefficients)
    known = [row.get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows]
    return functools.reduce(lambda value, row: value * xi + row, known)
