"""A solution as a labelled dataset, and back."""

import json
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstrang._base.errors import Status
from jaxstrang._files import observations, settings
from jaxstrang._model.grid import nodes
from jaxstrang._solver.solution import Solution, require_single

if TYPE_CHECKING:
    import xarray

FORMAT = 1
FORMAT_KEY = "jaxstrang_format"
_RESERVED = {"u", "t", "x", "y", "z", "observed_t", "theta", "theta_c"}


def to_xarray(solution: Solution) -> "xarray.Dataset":
    """The solution as a dataset: u(t, x, y, z), the observations, and the settings as attributes.

    Args:
        solution: One run, not a batch.

    Example:
        >>> solution = js.solve(js.AllenCahn(eps=1.0), js.Grid(8), jnp.ones(8), [0, 1], dt=0.25)
        >>> js.to_xarray(solution)["u"].dims
        ('t', 'x')
    """
    import xarray

    require_single(solution, "stored")
    if not getattr(solution.us, "is_fully_addressable", True):
        raise ValueError("The fields are spread over several processes: gather them first.")
    axes = tuple("xyz"[: solution.grid.ndim])
    # `axis` is how readers such as ParaView know the time.
    coords: dict[str, Any] = {"t": ("t", np.asarray(solution.ts), {"axis": "T"})}
    coords |= dict(zip(axes, nodes(solution.grid), strict=True))
    variables: dict[str, Any] = {"u": (("t", *axes), np.asarray(solution.us))}
    attrs: dict[str, Any] = {FORMAT_KEY: FORMAT}
    for name, value in settings.describe_equation(solution.equation).items():
        if np.ndim(value):
            variables[name] = (axes, value)
        else:
            attrs[name] = value
    attrs |= {name: settings.to_json(getattr(solution, name)) for name in ("grid", "method")}
    numbers = {name: getattr(solution, name) for name in ("dt", "tol", "t_reached")}
    attrs |= {name: float(value) for name, value in numbers.items() if value is not None}
    attrs |= {"steps": int(solution.steps), "status": Status(int(solution.status)).name}
    if solution.observed_ts is not None:
        layout, arrays = observations.flatten(solution.observed, _RESERVED)
        coords["observed_t"], attrs["observed"] = (
            np.asarray(solution.observed_ts),
            json.dumps(layout),
        )
        for name, array in arrays.items():
            variables[name] = (
                ("observed_t", *(f"{name}_dim_{i}" for i in range(array.ndim - 1))),
                array,
            )
    return xarray.Dataset(variables, coords, attrs)


def from_xarray(dataset: "xarray.Dataset") -> Solution:
    """The inverse of `to_xarray`."""
    attrs, grid = dataset.attrs, settings.from_json(dataset.attrs["grid"])
    u, axes = dataset["u"], ("t", *"xyz"[: grid.ndim])
    if u.dims != axes or u.shape[1:] != grid.shape:
        raise ValueError(f"u has the axes {dict(u.sizes)}, not {axes} on a grid of {grid.shape}")
    fields = {name: dataset[name].values for name in ("theta", "theta_c") if name in dataset}
    observed = "observed" in attrs
    arrays = {
        "ts": dataset["t"].values,
        "us": u.values,
        "observed_ts": dataset["observed_t"].values if observed else None,
        "observed": observations.unflatten(json.loads(attrs["observed"]), dataset)
        if observed
        else None,
        "steps": np.int32(attrs["steps"]),
        "status": np.int32(Status[attrs["status"]]),
        "t_reached": dataset["t"].dtype.type(attrs["t_reached"]),
    }
    return Solution(
        **jax.tree.map(_on_device, arrays),
        equation=settings.rebuild_equation(attrs | fields),
        grid=grid,
        method=settings.from_json(attrs["method"]),
        dt=float(attrs["dt"]) if "dt" in attrs else None,
        tol=float(attrs["tol"]) if "tol" in attrs else None,
    )


def _on_device(array: Any) -> Any:
    return (
        jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
    )
