"""A field from a table that has one row for each point: its coordinates, and values there."""

import re

import numpy as np

from jaxstrang._files.request import Refusal, Request

_AXES = {"x": 0, "y": 1, "z": 2, "points:0": 0, "points:1": 1, "points:2": 2}
_ROW_NUMBERS = {"", "id", "index", "i", "j", "k", "node", "point id"}


def from_points(request: Request, names: list[str], table: np.ndarray) -> np.ndarray | None:
    """The field, or None if the table is not of that kind. `names` may be empty."""
    if not names:
        return _unnamed(table)
    plain = [re.sub(r"\s*[(\[].*[)\]]$", "", name).lower() for name in names]
    axes = sorted(
        (i for i, name in enumerate(plain) if name in _AXES), key=lambda i: _AXES[plain[i]]
    )
    values = [i for i, name in enumerate(plain) if i not in axes and name not in _ROW_NUMBERS]
    if not values and len(axes) == 3:  # A height z over x and y.
        values = [axes.pop()]
    if not values or len(axes) < 2:
        return None
    spelt = {
        names[i]
        if plain.count(plain[i]) > 1 or request.variable == names[i]
        else names[i][: len(plain[i])]: i
        for i in values
    }
    try:
        places = _places(table[:, axes])
    except Refusal:
        if request.header:
            return None
        raise
    shape = places.max(0) + 1
    return _scattered(
        places, table[:, spelt[request.choose(dict.fromkeys(spelt, tuple(shape.tolist())))]]
    )


def _unnamed(table: np.ndarray) -> np.ndarray | None:
    """Only a whole lattice in all columns but the last, which no field is by chance."""
    if table.shape[1] not in (3, 4) or len(table) < 9:
        return None
    try:
        places = _places(table[:, :-1])
    except Refusal:
        return None
    is_whole = np.prod(shape := places.max(0) + 1) == len(table) and (shape > 1).sum() > 1
    return _scattered(places, table[:, -1]) if is_whole else None


def _places(coordinates: np.ndarray) -> np.ndarray:
    """The indices of each point in a uniform grid."""
    advice = "Interpolate them to one, or pass header=True to read the table as it is."
    uneven = Refusal(f"its columns of coordinates do not form a uniform grid. {advice}")
    if not np.isfinite(coordinates).all():
        raise uneven
    offsets, lengths = coordinates - coordinates.min(0), np.ptp(coordinates, axis=0)
    gaps = np.diff(np.sort(offsets, axis=0), axis=0)
    steps = (gaps > 0.25 * gaps.max(0, initial=0)).sum(0)  # The others are round-off.
    positions = offsets * steps / np.where(steps, lengths, 1)
    places = np.round(positions).astype(int)
    if abs(positions - places).max() > 0.05 or np.prod(steps + 1.0) > 4 * len(places):
        raise uneven
    if len(np.unique(places, axis=0)) < len(places):
        raise Refusal("it gives some points more than once. Keep the rows of one time or run.")
    return places


def _scattered(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Points that are left out were not measured. An axis of one point is no axis."""
    field = np.full(places.max(0) + 1, np.nan)
    field[tuple(places.T)] = values
    return np.atleast_1d(field.squeeze())
