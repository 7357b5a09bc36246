"""A field from a table that has one row for each point: its coordinates, and values there."""

import math
import re

import numpy as np

from jaxstrang._files.request import Refusal, Request, Stored, doubts_of_order, marks_of

_AXES = {"x": 0, "y": 1, "z": 2, "points:0": 0, "points:1": 1, "points:2": 2}
_ROW_NUMBERS = {"", "id", "index", "node", "point id"}


def from_points(request: Request, names: list[str], table: np.ndarray) -> Stored | None:
    """The field, or None if the table is not of that kind. `names` may be empty."""
    plain = [re.sub(r"\s*[(\[].*[)\]]$", "", name) for name in names]  # Without units.
    lower = [name.lower() for name in plain]
    axes = sorted((i for i, x in enumerate(lower) if x in _AXES), key=lambda i: _AXES[lower[i]])
    if len(axes) < 2 and not (len(lower) == 2 and "x" in lower):
        return _by_lattice(plain, table)

    def numbers_rows(i: int) -> bool:
        return lower[i] in _ROW_NUMBERS and len(np.unique(table[:, i])) == len(table)

    values = [i for i in range(len(names)) if i not in axes and not numbers_rows(i)]
    if not values and len(axes) == 3 and np.ptp(table[:, axes[2]]):  # A height z over x and y.
        values = [axes.pop()]
    if not (values := values or [i for i in range(len(names)) if i not in axes]):
        return None
    columns = {names[i] if request.variable == names[i] else plain[i]: i for i in values}
    if len(columns) < len(values):
        raise Refusal(f"two of its columns have one name: {names}. Rename one.")
    indices = _grid_indices(table[:, axes])
    chosen = request.choose(dict.fromkeys(columns, (indices.max(0) + 1).tolist()))
    return Stored(_scattered(indices, table[:, columns[chosen]]))


def _by_lattice(names: list[str], table: np.ndarray) -> Stored | None:
    """The field if all columns but the last form a whole grid, which no field does by chance."""
    if table.shape[1] not in (3, 4) or len(table) < 9:
        return None
    try:
        indices = _grid_indices(table[:, :-1])
    except Refusal:
        return None
    if np.prod(shape := indices.max(0) + 1) != len(table) or (shape > 1).sum() < 2:
        return None
    axes = [[name] for name, n in zip(names, shape, strict=False) if n > 1]
    return Stored(_scattered(indices, table[:, -1]), marks_of(axes), doubts_of_order(axes))


def doubts_of_lattice(table: np.ndarray) -> list[str]:
    """A doubt if a table that stays one begins with columns that form a whole grid."""
    for count in range(2, min(table.shape[1], 4)):
        sizes = [len(np.unique(column)) for column in table.T[:count]]
        is_whole = min(sizes) > 1 and math.prod(sizes) == len(table) >= 9
        if is_whole and len(np.unique(table[:, :count], axis=0)) == len(table):
            return [
                f"the first {count} columns look like the coordinates of a grid of {tuple(sizes)}, "
                "but it is read as a table. For a field, name them x, y, z and give them equal "
                "steps with enough digits. For a table, say whether it has a header=."
            ]
    return []


def _grid_indices(coordinates: np.ndarray) -> np.ndarray:
    """The indices of each point in a uniform grid, of which they fill at least half."""
    advice = "Interpolate them to one, or pass header=True to read the table as it is."
    if (lacking := np.argwhere(~np.isfinite(coordinates))).size:
        raise Refusal(f"point {lacking[0, 0] + 1} lacks a coordinate. Mend or remove its row.")
    offsets, lengths = coordinates - coordinates.min(0), np.ptp(coordinates, axis=0)
    gaps = np.diff(np.sort(offsets, axis=0), axis=0)
    is_step = gaps > 0.01 * gaps.max(0, initial=0)  # The others are round-off.
    steps = np.round(gaps / gaps.min(0, where=is_step, initial=np.inf)).sum(0)
    positions = offsets * steps / np.where(steps, lengths, 1)
    indices = np.round(positions).astype(int)
    if abs(positions - indices).max() > 0.05 or np.prod(steps + 1) > 2 * len(indices):
        raise Refusal(f"its columns of coordinates do not form a uniform grid. {advice}")
    if len(np.unique(indices, axis=0)) < len(indices):
        raise Refusal("it gives some points more than once. Keep the rows of one time or run.")
    return indices


def _scattered(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values on their grid, with NaN at missing points and without axes of length 1."""
    field = np.full(indices.max(0) + 1, np.nan)
    field[tuple(indices.T)] = values
    return np.atleast_1d(field.squeeze())
