"""A picture of a fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxstrang._base import checks
from jaxstrang._base.pytree import replaced
from jaxstrang._space.grid import Grid, nodes, sample_of
from jaxstrang._studies.fitting.result import Fit, estimates
from jaxstrang.plot._canvas import Target, drawn, literal, panels
from jaxstrang.plot._fields import add_colour_bar, draw
from jaxstrang.plot._frames import frames

_TITLES = ("data", "model", "model − data")
_RADIUS_95 = np.sqrt(-2 * np.log(0.05))  # Holds 95% of a standard normal in two dimensions.


def fit(
    result: Fit,
    grid: Grid | None = None,
    *,
    key: str | int | None = None,
    index: int = -1,
    names: tuple[str, str] | None = None,
    truth: Mapping[str, float] | None = None,
    ax: Target = None,
) -> np.ndarray:
    """Draw the data, the model, the residual and the 95% confidence ellipse.

    Args:
        result: What `js.fit` returned.
        grid: The grid of the fields. Without one, the last two axes are drawn as an image.
        key: Which part of the data, if that is a dict or a list. By default the largest.
        index: Which snapshot. In 1-D all are drawn, and of a 3-D field its central slice.
        names: The two unknowns of the ellipse, by default the first two. With a single unknown,
            or no error bars, the last panel shows the fall of the loss.
        truth: Known values to mark, by name.
        ax: Four axes.

    Returns:
        The axes.

    Examples:
        >>> t = jnp.linspace(0, 1, 20)
        >>> data = t + np.random.default_rng(0).normal(0, 0.1, 20)
        >>> result = js.fit(lambda p: p["a"] + p["b"] * t, {"a": 1.0, "b": 0.5}, data)
        >>> js.plot.fit(result)[3].get_xlabel()
        'a'
    """
    checks.require_type("result", result, Fit, "the result of js.fit")
    if names is not None and (len(names) != 2 or not set(names) <= set(result.names)):
        raise ValueError(f"names must be two of {result.names}, got {names}.")
    model, residual = (
        np.asarray(max(jax.tree.leaves(part if key is None else part[key]), key=np.size))
        for part in (result.prediction, result.residual)
    )
    shape = grid.shape if grid else model.shape[-2:] or (1,)
    if grid and model.shape[-grid.ndim :] != shape:
        raise ValueError(f"The data has shape {model.shape}, but the grid's is {shape}.")
    stacks = [part.reshape(-1, *shape) for part in (model - residual, model, residual)]
    stacks = [np.where(sample_of(grid), x, np.nan) for x in stacks] if grid else stacks
    axes = panels(ax, 1, 4, (3.2, 3.0))
    if len(shape) == 1:
        _draw_lines(axes[0], stacks, nodes(grid)[0] if grid else None)
    else:
        _draw_images(axes[0], np.stack([stack[index] for stack in stacks]), grid)
    _draw_ellipse(axes[0, 3], result, names or result.names[:2], truth or {})
    return drawn(axes)


def _draw_lines(axes: np.ndarray, stacks: list[np.ndarray], x: np.ndarray | None) -> None:
    for ax, stack, title, style in zip(axes, stacks, _TITLES, ".-.", strict=False):
        ax.plot(np.arange(stack.shape[1]) if x is None else x, stack.T, style, markersize=2)
        ax.set(title=title, xlabel="index" if x is None else "x")
    axes[1].sharey(axes[0])


def _draw_images(axes: np.ndarray, fields: np.ndarray, grid: Grid | None) -> None:
    if grid and grid.ndim == 3:
        fields = fields[..., grid.shape[2] // 2]
        plane = None if grid.domain is None else sample_of(grid)[..., grid.shape[2] // 2]
        box = Grid(grid.shape[:2], bounds=grid.bounds[:2], boundary=grid.boundary[:2])
        grid = replaced(box, domain=plane)  # A slice may miss the sample.
    (shown,) = frames(fields, grid)
    largest = float(np.nanmax(abs(shown.us[2]), initial=0)) or 1.0
    scales = shown, shown, dataclasses.replace(shown, limits=(-largest, largest))
    for column, (scale, title) in enumerate(zip(scales, _TITLES, strict=True)):
        draw(axes[column : column + 1], scale, column)
        axes[column].set_title(title)
    add_colour_bar(axes[:2], "")
    add_colour_bar(axes[2:3], "")


def _draw_ellipse(ax: Axes, result: Fit, names: Sequence[str], truth: Mapping[str, float]) -> None:
    """The 95% confidence ellipse of two unknowns; without error bars, the loss by iteration."""
    if result.stderr is not None and result.correlation is not None and len(names) == 2:
        pair = [result.names.index(name) for name in names]
        centre, errors = (part[pair] for part in estimates(result))
        if np.isfinite(errors).all():
            angles = np.linspace(0, 2 * np.pi, 200)
            lag = np.arccos(result.correlation[pair[0], pair[1]])
            rim = centre + _RADIUS_95 * errors * np.cos(angles[:, None] + [0, lag])
            ax.fill(*rim.T, alpha=0.25, label="95%")
            ax.plot(*centre, "o", label="fit")
            if set(names) <= set(truth):
                ax.plot(*(truth[name] for name in names), "k*", label="truth")
            ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
            ax.locator_params(nbins=2)
            ax.ticklabel_format(useOffset=False)
            tight: dict[str, Any] = {"frameon": False, "handlelength": 1, "columnspacing": 1}
            ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **tight)
            return
    ax.plot(np.arange(1, result.iterations + 1), result.history, ".-")
    ax.set(xlabel="iteration", ylabel="loss", yscale="log" if result.loss > 0 else "linear")
