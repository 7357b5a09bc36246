"""The axes of a stored array that are not of space."""

import operator

import numpy as np

from jaxstrang._base.errors import warn
from jaxstrang._files.request import Frame, Refusal, Stored


def picked(stored: Stored, frame: Frame, name: object) -> tuple[np.ndarray, int]:
    """The frames that are asked for, and how many axes of them stand before those of space."""
    array, marks = stored.array, dict(stored.marks)
    # A last axis of one is the component of a scalar, where the field has no room for it.
    taken = set() if frame is None else set(marks)
    if array.ndim - len(taken) > 3 and array.shape[-1] == 1 and array.ndim - 1 not in taken:
        array = array[..., 0]
        marks.pop(array.ndim, None)
    listing = ", and ".join(f"axis {i} is {x}, of size {array.shape[i]}" for i, x in marks.items())
    if frame is None:
        if marks and array.ndim > 3:
            raise Refusal(f"it has shape {array.shape}, where {listing}. Pick with frame=.")
        if marks:
            warn(f"In {name}, {listing}: it is not of space. Pick a frame with frame=.")
        return array, 0
    if not marks:
        raise Refusal("it marks no axis as time or channel, so frame has no meaning. Index it.")
    choices = frame if isinstance(frame, tuple) else (frame,)
    if len(choices) != len(marks):
        raise Refusal(f"frame needs one index or slice for each of these: {listing}.")
    array = np.moveaxis(array, list(marks), range(len(marks)))
    try:
        array = array[tuple(x if isinstance(x, slice) else operator.index(x) for x in choices)]
    except (IndexError, TypeError):
        raise Refusal(f"frame = {frame!r} is no index or slice of it: {listing}.") from None
    return array, sum(isinstance(x, slice) for x in choices)
