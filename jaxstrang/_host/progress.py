"""Progress bars, for a terminal or a notebook."""

import functools
import threading
import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxstrang._numerics.batching import batch_max

if TYPE_CHECKING:
    from tqdm import tqdm

_TICKS = 1000
_OPEN: list["tqdm"] = []  # The bar of the run in progress. A compiled program outlives any one bar.
_LOCK = threading.Lock()


def progress_bar(description: str, total: int, *, show: bool = True, **options: object) -> "tqdm":
    """A tqdm bar: a widget in a notebook that has ipywidgets, text elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns when it has to fall back on text.
        from tqdm.auto import tqdm

    return tqdm(desc=description, total=total, disable=not show, **options)


def report(fraction: jax.Array, *, first: str = "") -> None:
    """From compiled code, show how far the slowest member of a batch has come.

    The `first` report of a run opens a bar of that name, and a `fraction` of 1 closes it.
    """
    remaining = jnp.ceil((1 - jax.lax.stop_gradient(fraction)) * _TICKS).astype(jnp.int32)
    jax.debug.callback(functools.partial(_show, first), batch_max(remaining))


def _show(first: str, remaining: jax.Array) -> None:
    with _LOCK:
        while first and _OPEN:
            _OPEN.pop().close()
        if first:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            _OPEN.append(progress_bar(first, _TICKS, bar_format=layout))
        for bar in _OPEN:
            bar.update(max(_TICKS - int(remaining) - bar.n, 0))
        while remaining <= 0 and _OPEN:
            _OPEN.pop().close()
