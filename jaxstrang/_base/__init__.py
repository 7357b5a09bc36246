"""Pytrees, input checks and statuses, and the types that every layer passes around."""

from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# An array stays in NumPy while it is known, so that a check on it can raise even under jit.
Array = np.ndarray | jax.Array
Number = float | Array  # A plain float takes the precision of whatever field it meets.
Parameter = Any  # One number of the state's type: in NumPy while known, else a JAX array.
Bool = bool | jax.Array  # An array where only run time can tell.
Arrays = tuple[jax.Array, ...]
PyTree = Any  # Arrays in any nesting of containers, which no static type describes.
State = PyTree  # What an equation evolves: one field, or a pytree of them.
