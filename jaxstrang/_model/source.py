"""A user's source s(t, x)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstrang._space.grid import Grid, coordinates, shaped_like
from jaxstrang._tracing.clock import FunctionOfTime, Time, trace_in_time


def trace_source(source: Callable[..., ArrayLike], grid: Grid, dtype: np.dtype) -> FunctionOfTime:
    position = [shaped_like(grid, grid.shape, dtype)] * grid.ndim
    traced = trace_in_time("source", ", ".join("txyz"[: grid.ndim + 1]), source, dtype, *position)
    result = traced.function.program.result
    if getattr(result, "shape", None) not in ((), grid.shape) or result.dtype.kind == "c":
        raise ValueError(f"source must give reals of shape () or {grid.shape}, got {result}.")
    return traced


def source_at(source: FunctionOfTime, grid: Grid, t: Time) -> jax.Array:
    position = coordinates(grid, dtype := t.origin.dtype)
    return jnp.zeros_like(position[0]) + jnp.asarray(source(t, *position)).astype(dtype)
