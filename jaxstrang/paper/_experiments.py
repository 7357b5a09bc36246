"""The three experiments, with the values that the paper prints."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from jaxstrang.paper import _functions
from jaxstrang.paper._report import ErrorTable, Report

_DOUBLE_WELL = (9.367e-4, 2.345e-4, 5.865e-5, 1.466e-5, 3.665e-6)
_LOGARITHMIC = (2.245e-2, 4.935e-3, 1.160e-3, 2.815e-4, 6.933e-5)
_THIRD_ORDER = (9.440e-5, 1.132e-5, 1.392e-6, 1.750e-7, 2.286e-8, 3.302e-9)
# x, y and radius, in units of π
_CIRCLES = (
    (1 / 2, 1 / 2, 1 / 5),
    (1 / 4, 3 / 4, 2 / 15),
    (1 / 2, 5 / 4, 2 / 15),
    (1, 1 / 4, 1 / 10),
    (3 / 2, 1 / 4, 1 / 10),
    (1, 1, 1 / 4),
    (3 / 2, 3 / 2, 1 / 4),
)
_FIGURE_STEP = 0.01
_Final = Callable[[float], jax.Array]  # The last field, for a step length.
_Run = functools.partial[js.Solution]


def double_well(size: int = 512, *, progress: bool = False) -> Report:
    """The double well with ε = 0.1, from u = 0.05 sin x sin y to t = 20.

    Args:
        size: The nodes along each side of [0, 2π]².
        progress: Whether to show progress bars.

    Examples:
        >>> [round(order, 1) for order in js.paper.double_well(48).tables[0].orders]
        [2.0, 2.0, 2.0, 2.0]
    """
    with jax.enable_x64(True):
        grid = js.Grid((size, size))
        x, y = grid.coords()
        u0 = 0.05 * jnp.sin(x) * jnp.sin(y)
        run = functools.partial(js.solve, js.AllenCahn(eps=0.1), grid, u0, progress=progress)
        final = _final_fields(run, 20, js.Strang())
        table = _table("Double well, t = 20", grid, final, _reference(final), _DOUBLE_WELL)
        solution = _observed_run(run, [0, 2, 4, 6, 20])
    return _report("double-well", [table], solution, potential=_functions.modified_potential)


def logarithmic(size: int = 512, *, progress: bool = False) -> Report:
    """The logarithmic potential with ε = 0.01 and θ = ¼, from a disc of ¼ in a field of −¼.

    Args:
        size: The nodes along each side of [0, 2π]². Much below 512 the interface is too thin
            for the grid, and a warning says so.
        progress: Whether to show progress bars.

    Examples:
        >>> print(js.paper.logarithmic().tables[0])  # doctest: +SKIP
    """
    with jax.enable_x64(True):
        grid = js.Grid((size, size))
        x, y = grid.coords()
        u0 = jnp.where((x - math.pi) ** 2 + (y - math.pi) ** 2 <= 1.2, 0.25, -0.25)
        equation = js.AllenCahn(eps=0.01, potential=js.Logarithmic(theta=0.25))
        run = functools.partial(js.solve, equation, grid, u0, progress=progress)
        default = _final_fields(run, 1, js.Strang())
        third_order = _final_fields(run, 1, js.Strang(reaction=js.PRRK(a=0.5 + math.sqrt(3) / 6)))
        exact = _final_fields(run, 1, js.Strang(reaction=js.ExactFlow()))
        reference = _reference(exact)
        title = "Logarithmic, t = 1, "
        tables = [
            _table(title + "a = 1 + sqrt(2)/2", grid, default, reference, _LOGARITHMIC),
            _table(title + "a = 1/2 + sqrt(3)/6", grid, third_order, reference, _THIRD_ORDER),
            _table(title + "exact flow (not in the paper)", grid, exact, reference),
        ]
        solution = _observed_run(run, [0, 1, 2, 3, 10])
    return _report("logarithmic", tables, solution, functions=_functions.force_and_stage)


def seven_circles(size: int = 512, *, progress: bool = False) -> Report:
    """Seven circles that shrink until they are gone: logarithmic, ε = 0.1 and θ = ¼.

    Args:
        size: The nodes along each side of [0, 2π]².
        progress: Whether to show a progress bar.

    Examples:
        >>> bool(js.paper.seven_circles(64).solution.us[0].max() > 0.9)
        True
    """
    with jax.enable_x64(True):
        grid, eps = js.Grid((size, size)), 0.1
        x, y = map(np.asarray, grid.coords())
        u0 = np.full(grid.shape, -1.0)
        for centre_x, centre_y, radius in math.pi * np.array(_CIRCLES):
            distance = np.hypot(x - centre_x, y - centre_y) - radius
            u0[distance < 0] += 2 * np.exp(-((eps / distance[distance < 0]) ** 2))
        equation = js.AllenCahn(eps=eps, potential=js.Logarithmic(theta=0.25))
        run = functools.partial(js.solve, equation, grid, u0, progress=progress)
        solution = _observed_run(run, [0, 2, 5, 10, 18, 25])
    return _report("seven-circles", [], solution)


def _final_fields(run: _Run, end: float, method: js.Strang) -> _Final:
    return functools.cache(lambda dt: run([0, end], dt=dt, method=method).check().final)


def _reference(final: _Final) -> jax.Array:
    """Richardson's extrapolation of two runs of a symmetric second-order method."""
    coarse, fine = final(1 / 160), final(1 / 320)
    return fine + (fine - coarse) / 3


def _table(
    title: str, grid: js.Grid, final: _Final, reference: jax.Array, published: Sequence[float] = ()
) -> ErrorTable:
    dts = tuple(1 / (10 * 2**row) for row in range(len(published) or 6))
    errors = tuple(math.sqrt(grid.integrate((final(dt) - reference) ** 2)) for dt in dts)
    return ErrorTable(title=title, dts=dts, errors=errors, published=tuple(published) or None)


def _observed_run(run: _Run, ts: Sequence[float]) -> js.Solution:
    equation, grid, _ = run.args

    def observe(t: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
        return {
            "energy": js.energy(equation, grid, u),
            "modified_energy": js.modified_energy(equation, grid, u, _FIGURE_STEP),
            "max_abs": abs(u).max(),
        }

    observe_ts = np.linspace(0, ts[-1], 101)
    return run(ts, dt=_FIGURE_STEP, observe=observe, observe_ts=observe_ts).check()


def _report(
    name: str, tables: list[ErrorTable], solution: js.Solution, **extra: Callable[[], object]
) -> Report:
    drawings = {
        "snapshots": lambda: js.plot.snapshots(solution),
        "energy": lambda: js.plot.diagnostics(solution),
        **extra,
    }
    if tables:
        dts = max((table.dts for table in tables), key=len)
        padded = {x.title: [*x.errors, *[np.nan] * (len(dts) - len(x.dts))] for x in tables}
        curves = {title.split(", ")[-1]: errors for title, errors in padded.items()}
        drawings["errors"] = lambda: js.plot.convergence(dts, curves)
    return Report(name=name, tables=tuple(tables), solution=solution, _drawings=drawings)
