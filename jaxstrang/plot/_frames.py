"""Fields to be drawn, from a `Solution` or from arrays."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxstrang._base import checks
from jaxstrang._equations.protocol import phases
from jaxstrang._solver.solution import Solution, require_single
from jaxstrang._space.grid import Grid

Data = Solution | ArrayLike
Times = ArrayLike | None


@dataclasses.dataclass(frozen=True)
class Frames:
    """Fields along a leading axis, with the range of values that the colours span."""

    us: np.ndarray
    ts: np.ndarray | None
    grid: Grid
    limits: tuple[float, float]

    def title(self, index: int) -> str:
        return "" if self.ts is None else f"t = {self.ts[index]:.6g}"


def frames(data: Data, grid: Grid | None, ts: Times = None, *, one_field: bool = False) -> Frames:
    """Without a grid, arrays are drawn against their indices."""
    if isinstance(data, Solution):
        require_single(data, "drawn")
        us, ends = np.asarray(data.us), phases(data.equation) or (-1.0, 1.0)
        return Frames(us, np.asarray(data.ts), data.grid, _limits(us, ends))
    us = np.asarray(checks.as_real("data", data))
    us = us[None] if one_field else us
    if not 2 <= us.ndim <= 4 or (grid is not None and us.shape[1:] != grid.shape):
        wanted = "a field" if one_field else "a stack of fields"
        shape = f"shape {grid.shape}" if grid else "1 to 3 dimensions"
        raise ValueError(f"data has shape {np.shape(data)}, but must be {wanted} of {shape}.")
    if ts is not None and np.shape(ts) != us.shape[:1]:
        raise ValueError(f"ts has shape {np.shape(ts)}, but there are {len(us)} fields.")
    grid = grid or Grid(us.shape[1:], bounds=[(0, n) for n in us.shape[1:]])
    return Frames(us, None if ts is None else np.asarray(ts), grid, _limits(us, (-1.0, 1.0)))


def _limits(us: np.ndarray, phases: tuple[float, float]) -> tuple[float, float]:
    """Centred between the phases, and wide enough for them and for the data."""
    centre, reach = sum(phases) / 2, (phases[1] - phases[0]) / 2
    if not np.isfinite(reach):
        centre, reach = 0.0, 1.0
    reach = np.max(abs(us - centre), where=np.isfinite(us), initial=reach)
    return float(centre - reach), float(centre + reach)
