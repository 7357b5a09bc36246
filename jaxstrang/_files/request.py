"""The argument, the result and the refusals that all readers of fields have in common."""

import dataclasses
import math
import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

Frame = int | slice | tuple[int | slice, ...] | None

_TIMES = ("t", "ts", "tt", "time", "times", "frame", "frames", "step", "steps")
_CHANNELS = ("channel", "channels", "band", "component")


class Refusal(ValueError):
    """A file that can be read, but not as one field."""


class Stored(NamedTuple):
    """An array, what its axes are where they are not of space, and what to warn of."""

    array: np.ndarray
    marks: Mapping[int, str] = {}
    doubts: Sequence[str] = ()


def marks_of(names: Sequence[Sequence[str]]) -> dict[int, str]:
    """The axes that are time or channel, judged from all the names that each axis goes by."""
    kinds = dict.fromkeys(_TIMES, "time") | dict.fromkeys(_CHANNELS, "channel")
    return {i: kinds[x.lower()] for i, each in enumerate(names) for x in each if x.lower() in kinds}


def doubts_of_order(names: Sequence[Sequence[str]]) -> list[str]:
    """A doubt if axes are named x, y or z, as in `Y`, `ny` or `y_um`, but in another order."""
    found = (re.search(r"(?:^|[\W_])n?([xyz])(?![^\W\d_])", " ".join(x).lower()) for x in names)
    letters = [match[1] for match in found if match]
    if letters == sorted(letters):
        return []
    return [
        f"the axes of space are named {', '.join(letters)}, and stay in that order, but those of "
        "a grid are x, y, z. Transpose the field."
    ]


def nan_where(absent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values, with NaN in the cells that the file does not hold."""
    return np.where(absent, np.nan, values) if absent.any() else values


def time_beside(shape: Sequence[int], others: Mapping[str, Sequence[int]]) -> dict[int, str]:
    """The time axis of an array: its first or last, if the file has as long a list of times."""
    counts = [math.prod(x) for name, x in others.items() if name.split("/")[-1].lower() in _TIMES]
    ends = [0, len(shape) - 1] if len(shape) > 1 else []
    ends = [axis for axis in ends if shape[axis] in counts]
    return dict.fromkeys(ends, "time" if len(ends) == 1 else "perhaps time")


@dataclasses.dataclass(frozen=True)
class Request:
    path: pathlib.Path
    variable: str | None
    header: bool | None
    max_cells: int
    frame: Frame

    def allow(self, shape: Sequence[int]) -> None:
        """Refuse a declared shape before any of its data is read."""
        if (cells := math.prod(map(int, shape))) > self.max_cells:
            raise Refusal(
                f"it declares {cells:,} cells, more than max_cells = {self.max_cells:,}. Raise "
                "that if there is memory for them."
            )

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The variable asked for, or the only one that could be a field."""
        listing = ", ".join(f"{name!r} {tuple(shape)}" for name, shape in shapes.items()) or "none"
        arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
        if self.variable is None and len(arrays) > 1:
            raise Refusal(f"it holds several variables: {listing}. Name one with variable=.")
        name = (self.variable or "").lstrip("/") or next(iter(arrays or shapes), "")
        if name not in shapes:
            wanted = f"variable {name!r}" if name else "array"
            raise Refusal(f"it holds no numeric {wanted}; it has {listing}.")
        self.allow(shapes[name])
        return name
