"""What every figure needs: axes to draw on, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Target = Axes | Sequence[Axes] | np.ndarray | None  # Where to draw; None for a new figure.


def panels(ax: Target, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """The caller's axes or new ones, as a rows × columns array. `size` is that of one panel."""
    if ax is None:
        figsize = (size[0] * columns + 0.9, size[1] * rows)
        return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")[1]
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns:
        raise ValueError(f"This figure needs {rows * columns} axes, but ax holds {axes.size}.")
    return axes.reshape(rows, columns)


def drawn(axes: np.ndarray) -> Any:
    """One Axes, or an array of them, as `plt.subplots` gives."""
    return axes.item() if axes.size == 1 else axes.squeeze()


def literal(text: object) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def detach(figure: Figure) -> None:
    """Ready a figure for redrawing: laid out once, and hidden from a notebook's own display."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    plt.close(figure)
