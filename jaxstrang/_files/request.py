"""The argument, the result and the refusals that all readers of fields have in common."""

import dataclasses
import math
import pathlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

Frame = int | slice | tuple[int | slice, ...] | None

_TIMES = ("t", "ts", "tt", "time", "times", "frame", "frames", "step", "steps")
_CHANNELS = ("channel", "channels", "band", "component")


class Refusal(ValueError):
    """A file that can be read, but not as one field."""


class Stored(NamedTuple):
    """An array, and what the file says that its axes are where they are not of space."""

    array: np.ndarray
    marks: Mapping[int, str] = {}


def marks_of(names: Sequence[Sequence[str]]) -> dict[int, str]:
    """The axes that are time or channel, judged from all the names that each axis goes by."""
    kinds = dict.fromkeys(_TIMES, "time") | dict.fromkeys(_CHANNELS, "channel")
    return {i: kinds[x.lower()] for i, each in enumerate(names) for x in each if x.lower() in kinds}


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
