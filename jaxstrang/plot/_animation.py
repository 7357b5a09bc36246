"""Moving pictures."""

import pathlib
from typing import Any

from matplotlib import animation

from jaxstrang._base import checks
from jaxstrang._base.storage import replacing
from jaxstrang._space.grid import Grid
from jaxstrang.plot._canvas import Target, detach, panels
from jaxstrang.plot._fields import add_colour_bar, draw, view_count
from jaxstrang.plot._frames import Data, Times, frames


class _Animation(animation.FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def save(self, filename: Any, writer: Any = None, *args: Any, **options: Any) -> None:
        path = pathlib.Path(filename)
        if writer is not None:
            return super().save(path, writer, *args, **options)
        writer = "pillow" if path.suffix.lower() == ".gif" else "ffmpeg"
        if not animation.writers.is_available(writer):
            raise ValueError(f"Saving {path.name} needs ffmpeg. Install it, or save a .gif.")
        with replacing(path, keep_suffix=True) as partial:
            return super().save(partial, writer, *args, **options)


def animate(
    data: Data, grid: Grid | None = None, *, ts: Times = None, fps: float = 10, ax: Target = None
) -> animation.FuncAnimation:
    """Animate the fields, one frame each.

    Args:
        data: A `Solution`, or fields stacked along a leading axis.
        grid: For arrays, their grid.
        ts: For arrays, their times.
        fps: Frames per second.
        ax: The axes to draw on; three of them in 3-D.

    Returns:
        A matplotlib animation that plays inline in a notebook. Its `save` writes a .gif, or an
        .mp4 if ffmpeg is installed.

    Example:
        >>> us = jnp.linspace(-1, 1, 3)[:, None, None] * jnp.ones((3, 8, 8))
        >>> js.plot.animate(us).save("fields.gif")
    """
    shown, interval = frames(data, grid, ts), 1000 / checks.as_setting("fps", fps)
    axes = panels(ax, 1, view_count(shown.grid), (3.8, 3.5))
    show, figure = draw(axes[0], shown, 0), axes[0, 0].figure
    add_colour_bar(axes)
    if ax is None:
        detach(figure)

    def show_frame(index: int) -> tuple[()]:
        show(shown.us[index], shown.title(index))
        return ()

    return _Animation(figure, show_frame, frames=len(shown.us), interval=interval)
