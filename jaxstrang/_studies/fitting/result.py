"""The result of a fit."""

import dataclasses

import jax
import numpy as np

from jaxstrang._base import PyTree, checks


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing that `fit` has to say: a name for programs, and a message for people."""

    name: str
    message: str


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. Printing it gives a table.

    With more than 32 unknowns that are no nuisance, `stderr`, `correlation` and `identifiable`
    are None, and `names` holds only the keys of `initial`.

    Attributes:
        params: The fitted values, a dict like `initial`: the best that the search met.
        stderr: Their standard errors, from the Gauss-Newton matrix. Infinite for what cannot be
            determined, and NaN if the fit has not converged. None for a nuisance.
        names: The unknowns that have error bars, in order. The entries of an array are `"c[0]"`,
            `"c[1]"` and so on.
        correlation: The correlation matrix, in the order of `names`.
        identifiable: Whether the data separate all the unknowns.
        prediction: The model at `params`.
        residual: `prediction` less the data; NaN where nothing was measured.
        loss: The loss at `params`.
        history: The loss after each iteration.
        iterations: How many iterations were made.
        converged: Whether the search ended at a minimum, inside the bounds, that fits the data.
        message: The verdict in words, with every reason for doubt.
        findings: Those reasons one by one, each with a `name` and a `message`. Empty if there is
            none. The manual's page "Judge a fit" lists the names.

    Examples:
        >>> result = js.fit(lambda p: p["mean"] * jnp.ones(4), {"mean": 1.0}, [1, 2, 3, 6], sigma=2)
        >>> print(result)  # doctest: +ELLIPSIS
        mean  3 ± 1
        ... iterations, loss 1.75
        Converged.
        >>> alone = js.fit(lambda p: p["mean"], {"mean": 1.0}, 3)
        >>> [finding.name for finding in alone.findings]
        ['too_few_data']
    """

    params: dict[str, PyTree]
    stderr: dict[str, PyTree] | None
    names: tuple[str, ...]
    correlation: np.ndarray | None
    identifiable: bool | None
    prediction: PyTree
    residual: PyTree
    loss: float
    history: np.ndarray
    iterations: int
    converged: bool
    message: str
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        cells = map(_with_error, *estimates(self))
        rows = [] if self.stderr is None else list(zip(self.names, cells, strict=True))
        cell_width = max((len(cell) for _, cell in rows), default=0)
        others = (key for key in self.params if self.stderr is None or self.stderr[key] is None)
        rows += [(key, _summary(self.params[key])) for key in others]
        name_width = max(len(name) for name, _ in rows)
        lines = [f"{name:{name_width}}  {cell:{cell_width}}" for name, cell in rows]
        if self.correlation is not None and len(self.names) > 1:
            for row, numbers in enumerate(self.correlation):
                lines[row] += "".join(f"{number:7.2f}" for number in numbers[: row + 1])
            lines.insert(0, f"{'':{name_width}}  {'value ± error':{cell_width}}   correlation")
        effort = f"{self.iterations} iteration{'s' * (self.iterations != 1)}, loss {self.loss:.6g}"
        return "\n".join([*map(str.rstrip, lines), effort, self.message])


def estimates(result: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The values and standard errors of the unknowns with error bars, in the order of `names`."""
    pairs = [np.empty((2, 0))]

    def note(error: jax.Array | None, value: jax.Array) -> None:
        if error is not None:
            pairs.append(np.reshape([value, error], (2, -1)))

    for key, errors in (result.stderr or {}).items():
        jax.tree.map(note, errors, result.params[key], is_leaf=lambda node: node is None)
    values, errors = np.concatenate(pairs, 1)
    return values, errors


def _with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    digits = np.log10(abs(value) / error) + 3 if 0 < error < np.inf and value else 6
    return f"{value:.{int(np.clip(digits, 1, 16))}g} ± {error:.2g}"


def _summary(value: PyTree) -> str:
    if not isinstance(value, jax.Array):
        count = sum(leaf.size for leaf in jax.tree.leaves(value) if checks.is_float(leaf))
        return f"{type(value).__name__} of {count} numbers"
    if value.ndim == 0:
        return f"{value:.6g}"
    return f"array {value.shape}, from {value.min():.4g} to {value.max():.4g}"
