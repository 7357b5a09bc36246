"""The flags of `jaxstrang run`, and the problem that they describe."""

import argparse
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxstrang as js

Settings = dict[str, Any]
Problem = tuple[Any, js.Grid, Any, Any]  # The equation, the grid, the start and the method.

_METHODS: dict[str, Callable[..., object]] = {
    "strang": js.Strang,
    "exact": lambda: js.Strang(reaction=js.ExactFlow()),
    "extrapolated": js.Extrapolated,
    "etdrk4": js.ETDRK4,
    "implicit": js.Implicit,
    "rkc": js.RKC,
}
_EQUATIONS = {"allen-cahn": js.AllenCahn, "cahn-hilliard": js.CahnHilliard}
_BOUNDARIES = "periodic, neumann or dirichlet:LOW,HIGH"
_MOST_SNAPSHOTS = 10**5  # Their names have five digits.
_NOISE = {"shape": [128, 128], "seed": 0, "amplitude": 0.05, "correlation_length": 0.0, "mean": 0.0}
_FILE = dict.fromkeys(["variable", "value_range", "header", "frame"])
DEFAULTS: Settings = {
    **_NOISE,
    **_FILE,
    **dict.fromkeys(["file", "theta", "theta_c", "bounds", "conserve", "domain"]),
    **dict.fromkeys(["contact_angle", "method", "order", "dt", "tol"]),
    "equation": "allen-cahn",
    "noise": 0.0,
    "eps": 0.1,
    "mobility": 1.0,
    "boundary": ["periodic"],
    "laplacian": "finite_difference",
    "end": 10.0,
    "snapshots": 10,
    "float32": False,
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags. One that is not given stays out of the namespace, so `--resume` can tell."""

    def group(title: str) -> Callable[..., argparse.Action]:
        return parser.add_argument_group(title, argument_default=argparse.SUPPRESS).add_argument

    add = group("starting from a file")
    add("file", nargs="?", help="an array, image or table; without one, noise")
    add("--variable", help="which array of the file")
    add("--value-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="map these to -1 and 1")
    add("--header", action=argparse.BooleanOptionalAction, help="the table's first row is labels")
    add("--frame", type=int, metavar="N", help="which time or channel of the file")
    add = group("starting from noise")
    add("--shape", nargs="+", type=int, metavar="N", help="nodes per axis (128 128)")
    add("--seed", type=int, help="(0)")
    add("--amplitude", type=float, help="the standard deviation (0.05)")
    add("--correlation-length", type=float, metavar="L", help="(0)")
    add("--mean", type=float, help="(0)")
    add = group("equation")
    add("--equation", choices=list(_EQUATIONS), help="(allen-cahn)")
    add("--eps", type=float, help="(0.1)")
    add("--mobility", type=float, help="(1)")
    add("--conserve", choices=["uniform", "interface"], help="keep the mean, under allen-cahn")
    add("--noise", type=float, metavar="SIGMA", help="added at every step, from --seed (0)")
    add("--theta", type=float, help="use the logarithmic potential, not the double well")
    add("--theta-c", type=float, help="(1)")
    add("--contact-angle", type=float, metavar="RADIANS", help="on walls and the sample's edge")
    add = group("domain")
    add("--domain", metavar="FILE", help="the sample: a mask, or fractions of cells in [0, 1]")
    ends = "low and high, once or per axis (square cells, 2 pi along the longest axis)"
    add("--bounds", nargs="+", type=float, metavar="X", help=ends)
    add("--boundary", nargs="+", metavar="KIND", help=f"{_BOUNDARIES}, once or per axis (periodic)")
    add("--laplacian", choices=["finite_difference", "spectral"], help="(finite_difference)")
    add = group("method and times")
    defaults = "(strang; extrapolated with --tol; implicit for cahn-hilliard)"
    add("--method", choices=list(_METHODS), help=defaults)
    add("--order", type=int, choices=[4, 6, 8], help="of extrapolated (6)")
    add("--dt", type=float, help="the step (0.01)")
    add("--tol", type=float, help="adaptive steps, in place of --dt (1e-4 for implicit and rkc)")
    add("--end", type=float, metavar="T", help="the final time (10)")
    add("--snapshots", type=int, metavar="N", help="how many to save after the start (10)")
    add("--float32", action="store_true", help="work in float32, not float64")


def settings_from(given: Settings) -> Settings:
    """The flags with their defaults, once none of them would be ignored."""
    settings = DEFAULTS | given
    unused = set(_NOISE if settings["file"] else _FILE)
    unused |= {"shape"} if settings["domain"] else set()
    unused -= {"seed"} if settings["noise"] else set()
    unused |= {"conserve"} if settings["equation"] != "allen-cahn" else set()
    unused |= {"theta_c"} if settings["theta"] is None else set()
    if settings["method"] is None:
        is_plain = settings["domain"] is None and settings["contact_angle"] is None
        adaptive = "extrapolated" if is_plain else "implicit"
        splitting = "strang" if settings["tol"] is None else adaptive
        settings["method"] = splitting if settings["equation"] == "allen-cahn" else "implicit"
    unused |= {"order"} if settings["method"] != "extrapolated" else set()
    if ignored := sorted(unused & set(given)):
        raise ValueError(f"{flag(ignored[0])} has no effect with the other flags given.")
    if settings["tol"] is None and settings["dt"] is None:
        is_adaptive = settings["method"] in ("implicit", "rkc") and not settings["noise"]
        settings |= {"tol": 1e-4} if is_adaptive else {"dt": 0.01}
    for name in ("dt", "end", "snapshots"):
        if settings[name] is not None and not 0 < settings[name] < math.inf:
            raise ValueError(f"{flag(name)} must be positive, got {settings[name]}.")
    return settings


def flag(name: str) -> str:
    return "the file" if name == "file" else "--" + name.replace("_", "-")


def problem(settings: Settings) -> Problem:
    def given(*names: str) -> Settings:
        return {name: settings[name] for name in names if settings[name] is not None}

    domain = None if settings["domain"] is None else _domain(settings["domain"])
    if settings["file"]:
        field = js.read_field(settings["file"], **given(*_FILE))
        grid = _grid(field.shape, domain, settings)
        u0: Any = field.astype(np.float32 if settings["float32"] else np.float64)
        if settings["value_range"] is None and (largest := largest_magnitude(grid, u0)) > 10:
            raise ValueError(
                f"{settings['file']} holds values up to {largest:g}, but the phases are near -1 "
                "and 1. Give --value-range LOW HIGH; -1 1 keeps the values as they are."
            )
    else:
        grid = _grid(settings["shape"] if domain is None else domain.shape, domain, settings)
        statistics = given("amplitude", "correlation_length", "mean")
        u0 = js.initial.noise(grid, settings["seed"], **statistics)
    temperatures = given("theta", "theta_c")
    potential = js.Logarithmic(**temperatures) if temperatures else js.DoubleWell()
    parameters = given("eps", "mobility", "noise", "conserve", "contact_angle")
    equation = _EQUATIONS[settings["equation"]](potential=potential, **parameters)
    return equation, grid, u0, _METHODS[settings["method"]](**given("order"))


def snapshot_times(settings: Settings) -> np.ndarray:
    """The times of the snapshots: evenly spaced, but on whole steps so as not to change the run.

    A run that was extended goes on at the same interval.
    """
    ends, dt = [0.0, settings["end"], *settings.get("later_ends", [])], settings["dt"]
    count, times = settings["snapshots"], [np.zeros(1)]
    if count >= _MOST_SNAPSHOTS or count * (ends[-1] / ends[1]) + len(ends) > _MOST_SNAPSHOTS:
        raise ValueError(f"--snapshots and --end must give fewer than {_MOST_SNAPSHOTS} snapshots.")

    def between(values: np.ndarray, start: float, end: float) -> np.ndarray:
        return values[(values > start * (1 + 1e-12)) & (values < end * (1 - 1e-12))]

    even = np.arange(math.ceil(count * (ends[-1] / ends[1]))) * (ends[1] / count)
    for start, end in itertools.pairwise(ends):
        inner = between(even, start, end)
        with np.errstate(over="ignore"):
            inner = inner if dt is None else np.unique(np.round(inner / dt)) * dt
        times += [between(inner, start, end), np.array([end])]
    return np.concatenate(times)


def largest_magnitude(grid: js.Grid, u: Any) -> Any:
    """max |u| over the sample."""
    return abs(u if grid.domain is None else jnp.where(grid.domain > 0, u, 0)).max()


def saved_run(file: str) -> js.Solution | None:
    """The run that a file holds, or None if it is a plain field."""
    try:
        return js.load(file)
    except ValueError:
        return None


def _domain(file: str) -> np.ndarray:
    """The fractions in a file, or those of a saved run. A mask may have any one value for 1."""
    if (saved := saved_run(file)) is not None and saved.grid.domain is not None:
        return np.asarray(saved.grid.domain)
    values = js.read_field(file)
    is_mask = values.max() > 1 and np.isin(values, [0, values.max()]).all()
    return values > 0 if is_mask else values


def _grid(shape: Sequence[int], domain: np.ndarray | None, settings: Settings) -> js.Grid:
    ends = settings["bounds"] or [x for n in shape for x in (0, 2 * math.pi * n / max(*shape, 1))]
    if len(ends) not in (2, 2 * len(shape)):
        raise ValueError(f"--bounds takes 2 or {2 * len(shape)} numbers here, got {len(ends)}.")
    walls = list(map(_wall, settings["boundary"]))
    return js.Grid(
        shape,
        bounds=np.reshape(ends, (-1, 2)).squeeze().tolist(),
        boundary=walls if len(walls) > 1 else walls[0],
        laplacian=settings["laplacian"],
        domain=domain,
    )


def _wall(text: str) -> str | js.Dirichlet:
    try:
        if "," not in text:  # A name, which the grid checks.
            return js.Grid(1, boundary=text).boundary[0]
        low, high = map(float, text.removeprefix("dirichlet:").split(","))
    except ValueError:
        raise ValueError(f"--boundary takes {_BOUNDARIES}, got {text!r}.") from None
    return js.Dirichlet(low, high)
