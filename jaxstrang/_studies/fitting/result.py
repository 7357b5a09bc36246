"""The result of a fit."""

import dataclasses

import jax
import numpy as np

from jaxstrang._base import PyTree


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. Printing it gives a table.

    With more than 32 unknowns, `stderr`, `correlation` and `identifiable` are None, and
    `names` holds only the keys of `initial`.

    Attributes:
        params: The fitted values, a dict like `initial`.
        stderr: Their standard errors, from the Gauss-Newton matrix. Infinite for what cannot be
            determined, and NaN if the fit has not converged.
        names: The unknowns in order; the entries of an array are `"c[0]"`, `"c[1]"` and so on.
        correlation: The correlation matrix, in the order of `names`.
        identifiable: Whether the data separate all the unknowns.
        prediction: The model at `params`.
        residual: `prediction` less the data; NaN where nothing was measured.
        loss: The loss at `params`.
        history: The loss after each iteration.
        iterations: How many iterations were made.
        converged: Whether the search ended at a minimum, inside the bounds, that fits the data.
        message: The verdict in words, with every reason for doubt.

    Example:
        >>> result = js.fit(lambda p: p["mean"] * jnp.ones(4), {"mean": 1.0}, [1, 2, 3, 6], sigma=2)
        >>> print(result)  # doctest: +ELLIPSIS
        mean  3 ± 1
        ... iterations, loss 1.75
        Converged.
    """

    params: dict[str, jax.Array]
    stderr: dict[str, jax.Array] | None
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

    def __repr__(self) -> str:
        if self.stderr is None:
            cells = [_summary(value) for value in self.params.values()]
        else:
            values, errors = (
                np.concatenate([np.ravel(x) for x in part.values()])
                for part in (self.params, self.stderr)
            )
            cells = [_with_error(*pair) for pair in zip(values, errors, strict=True)]
        name_width, cell_width = max(map(len, self.names)), max(map(len, cells))
        lines = [
            f"{name:{name_width}}  {cell:{cell_width}}"
            for name, cell in zip(self.names, cells, strict=True)
        ]
        if self.correlation is not None and len(self.names) > 1:
            for row, numbers in enumerate(self.correlation):
                lines[row] += "".join(f"{number:7.2f}" for number in numbers[: row + 1])
            lines.insert(0, f"{'':{name_width}}  {'value ± error':{cell_width}}   correlation")
        effort = f"{self.iterations} iteration{'s' * (self.iterations != 1)}, loss {self.loss:.6g}"
        return "\n".join([*map(str.rstrip, lines), effort, self.message])


def _with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    digits = np.log10(abs(value) / error) + 3 if 0 < error < np.inf and value else 6
    return f"{value:.{int(np.clip(digits, 1, 16))}g} ± {error:.2g}"


def _summary(value: jax.Array) -> str:
    if value.ndim == 0:
        return f"{value:.6g}"
    return f"array {value.shape}, from {value.min():.4g} to {value.max():.4g}"
