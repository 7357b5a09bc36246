"""Pictures of fields."""

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from jaxstrang._base import checks
from jaxstrang._space.grid import Grid, nodes
from jaxstrang.plot._canvas import Target, drawn, panels
from jaxstrang.plot._frames import Data, Frames, Times, frames

_COLOURS = mpl.colormaps["RdBu_r"].with_extremes(bad="0.6")
_NAMES = "xyz"


def field(data: Data, grid: Grid | None = None, *, index: int = -1, ax: Target = None) -> Any:
    """Draw one field: a line in 1-D, an image in 2-D, three central slices in 3-D.

    Args:
        data: A `Solution`, or an array whose axis 0 is x. NaN is drawn grey.
        grid: For an array, its grid. Without one the axes count cells.
        index: For a `Solution`, which of its fields.
        ax: The axes to draw on; three of them in 3-D.

    Returns:
        The axes.

    Example:
        >>> grid = js.Grid((32, 32))
        >>> js.plot.field(jnp.sin(grid.coords()[0]), grid).get_xlabel()
        'x'
    """
    shown = frames(data, grid, one_field=True)
    axes = panels(ax, 1, view_count(shown.grid), (3.8, 3.5))
    draw(axes[0], shown, index)
    add_colour_bar(axes)
    return drawn(axes)


def snapshots(
    data: Data, grid: Grid | None = None, *, ts: Times = None, count: int = 6, ax: Target = None
) -> Any:
    """Draw a row of fields on one colour scale, each with its time and largest magnitude.

    Args:
        data: A `Solution`, or fields stacked along a leading axis.
        grid: For arrays, their grid.
        ts: For arrays, their times.
        count: The most fields to draw, spread evenly from the first to the last.
        ax: One axes for each field drawn; in 3-D, three rows of them.

    Returns:
        The axes.

    Example:
        >>> us = jnp.linspace(-1, 1, 9)[:, None, None] * jnp.ones((9, 8, 8))
        >>> js.plot.snapshots(us, ts=range(9), count=3)[1].get_title()
        't = 4\\nmax |u| = 0'
    """
    shown = frames(data, grid, ts)
    count = min(checks.as_count("count", count), len(shown.us))
    axes = panels(ax, view_count(shown.grid), count, (2.3, 3.0))
    for column, index in enumerate(np.linspace(0, len(shown.us) - 1, count).round().astype(int)):
        draw(axes[:, column], shown, index)
        top = axes[0, column]
        title = f"{top.get_title()}\nmax |u| = {np.fmax.reduce(abs(shown.us[index]), None):.5g}"
        top.set_title(title.strip(), fontsize="medium")
    for inner in axes[:, 1:].flat:
        inner.set(ylabel="", yticklabels=[])
    add_colour_bar(axes)
    return drawn(axes)


def view_count(grid: Grid) -> int:
    """How many axes one field takes."""
    return 3 if grid.ndim == 3 else 1


def draw(axes: np.ndarray, shown: Frames, index: int) -> Callable[[np.ndarray, str], None]:
    """Draw one frame, and return a function that puts another field and title in its place."""
    across = (2, 1, 0) if shown.grid.ndim == 3 else (None,)
    views = [
        _line(ax, shown) if shown.grid.ndim == 1 else _image(ax, shown, cut)
        for ax, cut in zip(axes, across, strict=True)
    ]

    def show(u: np.ndarray, title: str) -> None:
        for view in views:
            view(u, title)

    show(shown.us[index], shown.title(index))
    return show


def add_colour_bar(axes: np.ndarray, label: str = "u") -> None:
    """One bar for all the axes, if they hold images."""
    first = axes.flat[0]
    if first.images:
        first.figure.colorbar(first.images[-1], ax=list(axes.flat), label=label, shrink=0.8)


def _line(ax: Axes, shown: Frames) -> Callable[[np.ndarray, str], None]:
    (x,), (low, high) = nodes(shown.grid), shown.limits
    (line,) = ax.plot(x, np.zeros_like(x))
    margin = (high - low) / 20
    ax.set(xlabel="x", ylabel="u", xlim=shown.grid.bounds[0], ylim=(low - margin, high + margin))

    def show(u: np.ndarray, title: str) -> None:
        line.set_ydata(u)
        ax.set_title(title)

    return show


def _image(ax: Axes, shown: Frames, cut: int | None) -> Callable[[np.ndarray, str], None]:
    grid, positions = shown.grid, nodes(shown.grid)
    plane = [axis for axis in range(grid.ndim) if axis != cut]
    x, y = ((positions[a][[0, -1]] + np.array([-1, 1]) * grid.spacing[a] / 2) for a in plane)
    image = ax.imshow(
        np.zeros([grid.shape[axis] for axis in reversed(plane)]),
        origin="lower",
        extent=(x[0], x[1], y[0], y[1]),
        cmap=_COLOURS,
        norm=mpl.colors.Normalize(*shown.limits),
        aspect="equal" if 0.1 <= np.ptp(x) / np.ptp(y) <= 10 else "auto",
    )
    ax.set(xlabel=_NAMES[plane[0]], ylabel=_NAMES[plane[1]])

    def show(u: np.ndarray, title: str) -> None:
        if cut is not None:
            middle = grid.shape[cut] // 2
            u = u.take(middle, cut)
            title = f"{title}, {_NAMES[cut]} = {positions[cut][middle]:.3g}".lstrip(", ")
        image.set_data(u.T)
        ax.set_title(title)

    return show
