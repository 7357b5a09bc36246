"""The picture of a path between two minima."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxstrang._base import checks
from jaxstrang._equilibria.results import Transition
from jaxstrang.plot._canvas import Target, panels
from jaxstrang.plot._fields import add_colour_bar, draw
from jaxstrang.plot._frames import frames


def path(result: Transition, *, count: int = 5, key: str | None = None, ax: Target = None) -> Any:
    """Draw the energy along a path, and some of its images, with the saddle among them.

    Args:
        result: What `js.transition` returned.
        count: The most images to draw, at least 3. In 3-D each is one central slice.
        key: For a `System`, the name of the field to draw. By default it is the first.
        ax: One axes for the energy, and then one for each image.

    Returns:
        The axes, in that order.

    Examples:
        >>> result = js.transition(js.AllenCahn(eps=1.0), js.Grid(1), [-1.0], [1.0])
        >>> js.plot.path(result)[3].get_title()
        'saddle'
    """
    checks.require_type("result", result, Transition, "the result of js.transition")
    shown = frames(result.check(), None, key=key)[0]
    energies = np.asarray(result.energies - result.energies[0])
    top, count = int(energies.argmax()), checks.as_count("count", count, 3)
    sides = (0, top, (count + 1) // 2), (top, len(energies) - 1, count // 2 + 1)
    chosen = np.unique(np.concatenate([np.linspace(*x).round() for x in sides])).astype(int)
    if ax is None:
        layout: Any = [["energy"] * len(chosen), [str(i) for i in chosen]]
        size = 1.9 * len(chosen) + 1, 4.8
        ax = list(plt.subplot_mosaic(layout, figsize=size, layout="constrained")[1].values())
    (axes,) = panels(ax, 1, len(chosen) + 1, (0, 0))
    axes[0].plot(energies, "o-", markerfacecolor="white")
    axes[0].plot(chosen, energies[chosen], "o", color="C0")
    axes[0].set(xlabel="image", ylabel="energy above the start")
    axes[0].set_title(f"barrier {float(result.barrier):.5g}")
    axes[0].locator_params("x", integer=True)
    for own, index in zip(axes[1:], chosen, strict=True):
        draw(np.array([own]), shown, index)
        own.set_title("saddle" if index == top else f"image {index}")
    for inner in axes[2:]:
        inner.set(ylabel="", yticklabels=[])
    add_colour_bar(axes[1:], shown.label)
    return axes
