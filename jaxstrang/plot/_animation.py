"""Moving pictures."""

import pathlib
from typing import Any

from matplotlib import animation

from jaxstrang._base import checks
from jaxstrang._host.storage import replacing
from jaxstrang._space.grid import Grid
from jaxstrang.plot._canvas import Target, detach
from jaxstrang.plot._fields import side_by_side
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
    data: Data,
    grid: Grid | None = None,
    *,
    ts: Times = None,
    fps: float = 10,
    key: str | None = None,
    ax: Target = None,
) -> animation.FuncAnimation:
    """Animate the fields, one frame each.

    Args:
        data: A `Solution`, or fields stacked along a leading axis.
        grid: For arrays, their grid.
        ts: For arrays, their times.
        fps: Frames per second.
        key: For a `System`, the name of the only field to draw.
        ax: The axes to draw on: one for each field, or three in 3-D.

    Returns:
        A matplotlib animation that plays inline in a notebook. Its `save` writes a .gif, or an
        .mp4 if ffmpeg is installed.

    Examples:
        >>> us = jnp.linspace(-1, 1, 3)[:, None, None] * jnp.ones((3, 8, 8))
        >>> js.plot.animate(us).save("fields.gif")
    """
    each, interval = frames(data, grid, ts, key), 1000 / checks.as_setting("fps", fps)
    axes, show = side_by_side(each, 0, ax)
    figure = axes[0, 0].figure
    if ax is None:
        detach(figure)

    def show_frame(index: int) -> tuple[()]:
        show(each, index, each[0].title(index))
        return ()

    return _Animation(figure, show_frame, frames=len(each[0].us), interval=interval)
