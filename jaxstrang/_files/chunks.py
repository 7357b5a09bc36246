"""The cells of an HDF5 dataset for which its file has no storage."""

import math

import h5py
import numpy as np


def unwritten(dataset: h5py.Dataset) -> np.ndarray:
    """A mask of those cells. The library gives them a fill value, 0 or unset memory."""
    if not dataset.id.get_storage_size():
        return np.ones(dataset.shape, bool)
    absent = np.zeros(dataset.shape, bool)
    if dataset.chunks is None:
        return absent
    counts = (-(-n // size) for n, size in zip(dataset.shape, dataset.chunks, strict=True))
    if dataset.id.get_num_chunks() == math.prod(counts):
        return absent
    # Each is asked for, as HDF5's list of chunks misplaces them if only a later axis is unlimited.
    for cells in dataset.iter_chunks():
        try:
            dataset.id.read_direct_chunk(tuple(axis.start for axis in cells))
        except (OSError, RuntimeError):
            absent[cells] = True
    return absent
