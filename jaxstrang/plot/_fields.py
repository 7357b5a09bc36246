"""Pictures of fields."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from jaxstrang._base import checks
from jaxstrang._space.grid import Grid, nodes, sample_of
from jaxstrang.plot._canvas import Target, drawn, literal, panels
from jaxstrang.plot._frames import Data, Frames, Times, frames

_COLOURS = mpl.colormaps["RdBu_r"].with_extremes(bad="0.6")
_SHADES = 32

_Show = Callable[[list[Frames], int, str], None]
_View = Callable[[Frames, int, str], None]


def field(
    data: Data,
    grid: Grid | None = None,
    *,
    index: int = -1,
    key: str | None = None,
    ax: Target = None,
) -> Any:
    """Draw one field: a line in 1-D, an image in 2-D, three central slices in 3-D.

    The fields of a `System` are drawn side by side. A stack is one picture: each point has the
    colour of its largest member, and is dark where Σ uᵢ² is small. In 1-D it is √Σ uᵢ².
    A mixture's rest is one more member, colours are blended, and in 1-D each fraction is a line.

    Args:
        data: A `Solution`, an `Equilibrium`, an array whose axis 0 is x, or a dict of them. NaN
            is drawn grey, and what lies outside a domain is left blank.
        grid: For an array, its grid. Without one the axes count cells.
        index: For a `Solution`, which of its fields.
        key: The name of the only field to draw.
        ax: The axes to draw on: one for each field, or three in 3-D.

    Returns:
        The axes.

    Examples:
        >>> grid = js.Grid((32, 32))
        >>> js.plot.field(jnp.sin(grid.coords()[0]), grid).get_xlabel()
        'x'
    """
    axes, _ = side_by_side(frames(data, grid, key=key, one=True), index, ax)
    return drawn(axes)


def snapshots(
    data: Data,
    grid: Grid | None = None,
    *,
    ts: Times = None,
    count: int = 6,
    key: str | None = None,
    ax: Target = None,
) -> Any:
    """Draw a row of fields on one colour scale, each with its time and largest magnitude.

    A `System` has a row for each of its fields.

    Args:
        data: A `Solution`, a `Transition`, or fields stacked along a leading axis.
        grid: For arrays, their grid.
        ts: For arrays, their times.
        count: The most fields to draw, evenly spaced from the first to the last.
        key: The name of the only field to draw.
        ax: One axes for each field drawn; in 3-D, three rows of them.

    Returns:
        The axes.

    Examples:
        >>> us = jnp.linspace(-1, 1, 9)[:, None, None] * jnp.ones((9, 8, 8))
        >>> js.plot.snapshots(us, ts=range(9), count=3)[1].get_title()
        't = 4\\nmax |u| = 0'
    """
    each = frames(data, grid, ts, key)
    views, count = view_count(each[0].grid), min(checks.as_count("count", count), len(each[0].us))
    axes = panels(ax, len(each) * views, count, (2.3, 3.0))
    indices = np.linspace(0, len(each[0].us) - 1, count).round().astype(int)
    for shown, rows in zip(each, np.split(axes, len(each)), strict=True):
        for column, index in zip(rows.T, indices, strict=True):
            draw(column, shown, index)
            magnitude = np.fmax.reduce(abs(shown.us[index]), None)
            largest = f"max |{literal(shown.label)}| = {magnitude:.5g}"
            title = f"{column[0].get_title()}\n{'' if shown.members else largest}"
            column[0].set_title(title.strip(), fontsize="medium")
        add_colour_bar(rows, shown.label, _member_names(shown))
    for inner in axes[:, 1:].flat:
        inner.set(ylabel="", yticklabels=[])
    return drawn(axes)


def side_by_side(each: list[Frames], index: int, ax: Target) -> tuple[np.ndarray, _Show]:
    """One frame of every field, and a function that puts others and a title in their place."""
    views = view_count(each[0].grid)
    shape = (1, len(each)) if views == 1 else (len(each), views)
    axes = panels(ax, *shape, (3.8 + 0.7 * (shape[1] > views), 3.5))
    updates = []
    for position, (shown, own) in enumerate(zip(each, axes.reshape(-1, views), strict=True)):
        updates += [(position, update) for update in draw(own, shown, index)]
        add_colour_bar(own, shown.label, _member_names(shown))

    def show(each: list[Frames], index: int, title: str) -> None:
        for position, update in updates:
            update(each[position], index, title)

    return axes, show


def view_count(grid: Grid) -> int:
    """How many axes one field takes."""
    return 3 if grid.ndim == 3 else 1


def draw(axes: np.ndarray, shown: Frames, index: int) -> list[_View]:
    """Draw one frame. For each of the axes, return a function that replaces its field and title."""
    views = []
    for ax, cut in zip(axes, (2, 1, 0) if shown.grid.ndim == 3 else (None,), strict=False):
        views.append(_line(ax, shown) if shown.grid.ndim == 1 else _image(ax, shown, cut))
        views[-1](shown, index, shown.title(index))
    return views


def add_colour_bar(axes: np.ndarray, label: str, members: Sequence[str] = ()) -> None:
    """One bar for all the axes, if they hold images."""
    first = axes.flat[0]
    if first.images:
        options = {"ax": list(axes.flat), "label": literal(label), "shrink": 0.8}
        bar = first.figure.colorbar(first.images[-1], **options)
        if members:
            every = -(-len(members) // 8)
            bar.set_ticks(np.arange(len(members))[::every] + 0.5, labels=members[::every])


def _member_colours(count: int) -> mpl.colors.Colormap:
    """For each member, a ramp from black to its own colour."""
    hues = mpl.colormaps["turbo"](np.linspace(0.1, 0.9, count))[:, None, :3]
    ramps = hues * np.linspace(0, 1, _SHADES)[:, None]
    return mpl.colors.ListedColormap(ramps.reshape(-1, 3), "members").with_extremes(bad="0.6")


def _member_names(shown: Frames) -> list[str]:
    if shown.fractions is None:
        return list(map(str, range(shown.members)))
    return [*map(str, range(shown.fractions.shape[1] - 1)), "rest"]


def _blended(fractions: np.ndarray) -> np.ndarray:
    """The mean of the components' colours, weighted by their fractions; grey for NaN."""
    colours = _member_colours(len(fractions))(np.arange(1, len(fractions) + 1) * _SHADES - 1)
    return np.nan_to_num(np.tensordot(colours[:, :3].T, fractions, 1), nan=0.6).clip(0, 1)


def _names(grid: Grid) -> str:
    return "rz" if grid.symmetry else "xyz"


def _line(ax: Axes, shown: Frames) -> _View:
    (x,), (low, high) = nodes(shown.grid), shown.limits
    count = 1 if shown.fractions is None else shown.fractions.shape[1]
    lines = ax.plot(x, np.zeros((len(x), count)))
    if shown.fractions is not None:
        ax.legend(lines, _member_names(shown), frameon=False)
    margin = (high - low) / 20
    ax.set(xlabel=_names(shown.grid)[0], xlim=shown.grid.bounds[0])
    ax.set(ylabel=literal(shown.label), ylim=(low - margin, high + margin))

    def show(shown: Frames, index: int, title: str) -> None:
        rows = [shown.us[index]] if shown.fractions is None else shown.fractions[index]
        for line, row in zip(lines, rows, strict=True):
            line.set_ydata(row)
        ax.set_title(title)

    return show


def _image(ax: Axes, shown: Frames, cut: int | None) -> _View:
    grid, positions = shown.grid, nodes(shown.grid)
    plane = [axis for axis in range(grid.ndim) if axis != cut]
    x, y = ((positions[a][[0, -1]] + np.array([-1, 1]) * grid.spacing[a] / 2) for a in plane)
    image = ax.imshow(
        np.zeros([grid.shape[axis] for axis in reversed(plane)]),
        origin="lower",
        extent=(x[0], x[1], y[0], y[1]),
        cmap=_member_colours(shown.members) if shown.members else _COLOURS,
        interpolation_stage="rgba" if shown.members or grid.domain is not None else None,
        norm=mpl.colors.Normalize(*shown.limits),
        aspect="equal" if 0.1 <= np.ptp(x) / np.ptp(y) <= 10 else "auto",
    )
    ax.set(xlabel=_names(grid)[plane[0]], ylabel=_names(grid)[plane[1]])

    def show(shown: Frames, index: int, title: str) -> None:
        u = shown.us[index] if shown.fractions is None else _blended(shown.fractions[index])
        inside = sample_of(grid)
        if cut is not None:
            node = shown.cuts[cut] if shown.cuts else grid.shape[cut] // 2
            u, inside = u.take(node, cut - 3), inside.take(node, cut)
            title = f"{title}, {'xyz'[cut]} = {positions[cut][node]:.3g}".lstrip(", ")
        if shown.fractions is not None:
            image.set_data(np.concatenate([u, inside[None]]).T)
        else:
            image.set_data(u.T)
            image.set_alpha(None if grid.domain is None else inside.T.astype(float))
        ax.set_title(title)

    return show
