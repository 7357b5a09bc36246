"""Surfaces within 3-D fields."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxstrang._base import checks
from jaxstrang._base.errors import warn
from jaxstrang._space.grid import Grid, nodes
from jaxstrang.plot._canvas import literal
from jaxstrang.plot._frames import Data, frames


def isosurface(
    data: Data,
    grid: Grid | None = None,
    *,
    level: float | None = None,
    index: int = -1,
    key: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw the surface on which a 3-D field has one value, by scikit-image's marching cubes.

    It needs the extra `3d`. Cells next to NaN are left out.

    Args:
        data: A `Solution`, an array whose axis 0 is x, or a dict of them.
        grid: For an array, its grid. Without one the axes count cells.
        level: The value. By default it is midway between the phases: 0 for an array, and the
            middle of its range for a field of a `System`.
        index: For a `Solution`, which of its fields.
        key: The name of the field, if there are several.
        ax: The axes to draw on, made with `projection="3d"`.

    Returns:
        The axes.

    Examples:
        >>> grid = js.Grid((16, 16, 16))
        >>> js.plot.isosurface(sum(map(jnp.cos, grid.coords())), grid).get_title()
        'u = 0'
    """
    try:
        from skimage.measure import marching_cubes
    except ImportError:
        message = "isosurface needs the extra jaxstrang[3d]: pip install scikit-image"
        raise ImportError(message) from None

    shown, *others = frames(data, grid, key=key, one=True)
    if others:
        raise ValueError(f"Choose one of the fields {[x.label for x in (shown, *others)]} by key.")
    if shown.members:
        raise ValueError(f"{shown.label} is a stack. Give one member, as an array with its grid.")
    grid, u = shown.grid, shown.us[index]
    if grid.ndim != 3 or min(grid.shape) < 2:
        raise ValueError(f"isosurface needs a 3-D field, but this has shape {grid.shape}.")
    if ax is not None and ax.name != "3d":
        raise ValueError('ax must be made with projection="3d".')
    level = sum(shown.limits) / 2 if level is None else float(checks.as_scalar("level", level))
    axes: Any = ax or plt.figure(layout="constrained").add_subplot(projection="3d")
    known = u[np.isfinite(u)]
    if known.size and known.min() < level < known.max():
        # Scaled, as the library works in float32.
        cells, faces, *_ = marching_cubes((u - level) / np.ptp(known), 0)
        triangles = (cells * grid.spacing + [line[0] for line in nodes(grid)])[faces]
        look = {"facecolors": "salmon", "antialiased": False, "lightsource": LightSource(315, 40)}
        triangles = triangles[np.isfinite(triangles).all(axis=(1, 2))]
        axes.add_collection3d(Poly3DCollection(triangles, shade=True, **look))
    else:
        found = f"lies from {known.min():.3g} to {known.max():.3g}" if known.size else "is NaN"
        warn(f"There is no surface at level = {level:.3g}: the field {found}.")
    for name, ends in zip("xyz", grid.bounds, strict=True):
        axes.set(**{f"{name}label": name, f"{name}lim": ends})
    axes.set_box_aspect(np.ptp(grid.bounds, axis=1), zoom=0.9)
    axes.set_title(f"{shown.title(index)}, {literal(shown.label)} = {level:.3g}".lstrip(", "))
    return axes
