"""Figures, on matplotlib. Each function accepts `ax=` and returns what it drew on."""

from jaxstrang.plot._animation import animate
from jaxstrang.plot._curves import convergence, diagnostics
from jaxstrang.plot._explorer import explore
from jaxstrang.plot._fields import field, snapshots
from jaxstrang.plot._fit import fit
from jaxstrang.plot._path import path
from jaxstrang.plot._surface import isosurface

__all__ = [
    "animate",
    "convergence",
    "diagnostics",
    "explore",
    "field",
    "fit",
    "isosurface",
    "path",
    "snapshots",
]
