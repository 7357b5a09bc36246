"""The connected regions of a set of cells."""

import numpy as np

from jaxstrang._space.grid import Grid
from jaxstrang._space.walls import periodic_axes


def region_sizes(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """How many cells each has, largest first. Faces join cells, across periodic edges too."""
    from scipy import ndimage, sparse

    labels, count = ndimage.label(np.asarray(inside))
    faces = [np.moveaxis(labels, axis, 0)[[0, -1]].reshape(2, -1) for axis in periodic_axes(grid)]
    pairs = np.concatenate([np.zeros((2, 0), labels.dtype), *faces], axis=1)
    pairs = pairs[:, pairs.all(axis=0)] - 1
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    _, whole = sparse.csgraph.connected_components(links, directed=False)
    return -np.sort(-np.bincount(whole[labels[labels > 0] - 1]))
