"""A pytree of observations as named arrays, and a JSON layout from which to rebuild it."""

import re
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from jaxstrang._base import PyTree
from jaxstrang._base.pytree import label_of


def flatten(tree: PyTree, taken: set[str]) -> tuple[PyTree, dict[str, np.ndarray]]:
    """The layout and the arrays, under names that NetCDF allows and that are not `taken`."""
    arrays: dict[str, np.ndarray] = {}

    def describe(node: PyTree, path: list[str]) -> PyTree:
        if node is None:
            return None
        if jax.tree_util.all_leaves([node]):
            name = re.sub(r"[^A-Za-z0-9]+", "_", "_".join(path)).strip("_")[:200]
            while not name[:1].isalpha() or name in {*taken, *arrays} or "_dim_" in name:
                name = f"observed_{name}".replace("_dim_", "_dim").rstrip("_")
            array = np.asarray(node)
            is_complex = array.dtype.kind == "c"
            array = np.stack([array.real, array.imag], axis=-1) if is_complex else array
            arrays[name] = array.astype(np.float32) if "float16" in array.dtype.name else array
            return {"complex" if is_complex else "array": name}
        children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        pairs = [(label_of(key), child) for (key,), child in children]
        described = [[label, describe(child, [*path, str(label)])] for label, child in pairs]
        if type(node) in (list, tuple):
            return {type(node).__name__: [layout for _, layout in described]}
        return {"dict": described}

    return describe(tree, []), arrays


def unflatten(layout: PyTree, arrays: Mapping[Hashable, object]) -> PyTree:
    """The inverse of `flatten`. A node that was neither list nor tuple comes back as a dict."""
    if layout is None:
        return None
    ((kind, content),) = layout.items()
    if kind == "array":
        return np.asarray(arrays[content])
    if kind == "complex":
        parts = np.ascontiguousarray(arrays[content])
        return parts.view(np.result_type(parts, np.complex64))[..., 0]
    if kind == "dict":
        return {label: unflatten(child, arrays) for label, child in content}
    return {"list": list, "tuple": tuple}[kind](unflatten(child, arrays) for child in content)
