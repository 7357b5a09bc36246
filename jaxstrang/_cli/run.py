"""`jaxstrang run`: from a start to a folder of `run.json`, snapshots and a summary figure."""

import argparse
import dataclasses
import json
import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from jaxstrang._base.errors import warn
from jaxstrang._base.progress import progress_bar
from jaxstrang._base.storage import PARTIAL_SUFFIX, replacing, require_version
from jaxstrang._cli import run_flags
from jaxstrang._cli.run_flags import Settings

_FORMAT = 1
_SNAPSHOTS = "snapshot-" + "[0-9]" * 5 + ".nc"
_EXAMPLES = """\
examples:
  jaxstrang run --shape 256 256 --eps 0.03 --end 50 --out coarsening
  jaxstrang run grains.png --value-range 0 255 --theta 0.3 --boundary neumann --out grains
  jaxstrang run --out coarsening --resume
"""


def add_command(commands: Any) -> None:
    """Add the command and its flags."""
    summary = "solve from a file or from noise, and save snapshots and a summary figure"
    parser = commands.add_parser("run", help=summary, description=summary, epilog=_EXAMPLES)
    parser.add_argument(
        "--out", type=pathlib.Path, default="results", metavar="DIR", help="(results)"
    )
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on from the last snapshot")
    existing.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    run_flags.add_flags(parser)
    parser.set_defaults(command=_run)


def _run(options: argparse.Namespace) -> None:
    out = options.out
    given = {name: x for name, x in vars(options).items() if name in run_flags.DEFAULTS}
    if _results(out) and not (options.resume or options.overwrite):
        raise ValueError(f"{out} holds results. Use --resume, --overwrite or another --out.")
    resuming = options.resume and bool(_results(out))
    if options.resume and not resuming and not given:
        raise ValueError(f"{out} holds no run to resume.")
    settings = _stored_settings(out, given) if resuming else run_flags.settings_from(given)
    times = run_flags.snapshot_times(settings)
    with jax.enable_x64(not settings["float32"]):
        saved = sorted(out.glob(_SNAPSHOTS)) if resuming else []
        latest = js.load(saved[-1]) if saved else _begin(out, settings)
        done = int(saved[-1].stem[-5:]) if saved else 0
        with progress_bar("snapshots", len(times) - 1, initial=done) as bar:
            for index in range(done + 1, len(times)):
                problem = latest.equation, latest.grid, latest.final, latest.method
                later = _advance(problem, times[index - 1 : index + 1], settings)
                latest = dataclasses.replace(later, steps=latest.steps + later.steps)
                js.save(out / f"snapshot-{index:05d}.nc", latest)
                bar.update()
        _summarise(out)
    print(f"wrote {len(times)} snapshots to t = {times[-1]:g}, and {out / 'summary.png'}")


def _results(out: pathlib.Path) -> list[pathlib.Path]:
    return [path for name in (_SNAPSHOTS, "summary.png", "run.json") for path in out.glob(name)]


def _stored_settings(out: pathlib.Path, given: Settings) -> Settings:
    try:
        stored = json.loads((out / "run.json").read_text(encoding="utf-8"))
        version, settings = stored["version"], run_flags.DEFAULTS | stored["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{out / 'run.json'} is missing or damaged, so the run cannot resume."
        ) from None
    require_version(out, version, _FORMAT)
    for name, value in given.items():
        if value != settings[name]:
            raise ValueError(
                f"{run_flags.flag(name)} is {value}, but the run in {out} has {settings[name]}. "
                "Leave it out, or use another --out."
            )
    return settings


def _begin(out: pathlib.Path, settings: Settings) -> js.Solution:
    file = settings["file"]
    if file and pathlib.Path(file).resolve() in map(pathlib.Path.resolve, _results(out)):
        raise ValueError(f"{file} would be overwritten by its own run. Use another --out.")
    # A run of no length checks everything before any old result is removed.
    first = _advance(run_flags.problem(settings), np.zeros(2), settings)
    if file:
        _warn_if_from_another_problem(file, first)
    out.mkdir(parents=True, exist_ok=True)
    for path in [*_results(out), *out.glob(f".*{PARTIAL_SUFFIX}")]:
        path.unlink()
    with replacing(out / "run.json") as partial:
        partial.write_text(json.dumps({"version": _FORMAT, "settings": settings}, indent=1))
    js.save(out / "snapshot-00000.nc", first)
    return first


def _warn_if_from_another_problem(file: str, run: js.Solution) -> None:
    try:
        saved = js.load(file)
    except ValueError:
        return  # A plain field has no settings to miss.
    theirs, ours = (f"{solution.equation} on {solution.grid}" for solution in (saved, run))
    if theirs != ours:
        warn(f"Only the last field of {file} is used. It solved {theirs}; the flags give {ours}.")


def _advance(problem: run_flags.Problem, ts: np.ndarray, settings: Settings) -> js.Solution:
    """The run over `ts`, of which only the end is kept."""
    equation, grid, u, method = problem

    def observe(t: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
        return {"energy": js.energy(equation, grid, u), "max_abs": abs(u).max()}

    options = {"dt": settings["dt"], "tol": settings["tol"], "method": method, "observe": observe}
    solution = js.solve(equation, grid, u, ts, observe_ts=ts[1:], **options).check()
    return dataclasses.replace(solution, ts=solution.ts[1:], us=solution.us[1:])


def _summarise(out: pathlib.Path) -> None:
    import matplotlib.pyplot as plt

    paths = sorted(out.glob(_SNAPSHOTS))
    drawn = set(np.linspace(0, len(paths) - 1, 5).round().astype(int).tolist())
    ts, curves, fields = [], [], {}
    for index, snapshot in enumerate(map(js.load, paths)):
        ts.append(float(snapshot.ts[0]))
        curves.append(snapshot.observed)
        if index in drawn:
            fields[ts[-1]] = snapshot.final
    rows = 3 if snapshot.grid.ndim == 3 else 1
    figure = plt.figure(figsize=(12, 2.8 * rows + 3), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[2.8 * rows, 3]).flat
    axes = top.subplots(rows, len(fields))
    js.plot.snapshots(np.stack(list(fields.values())), snapshot.grid, ts=list(fields), ax=axes)
    joined = jax.tree.map(lambda *values: np.concatenate(values), *curves)
    whole = dataclasses.replace(snapshot, observed=joined, observed_ts=jnp.array(ts))
    js.plot.diagnostics(whole, ax=bottom.subplots(1, 2))
    with replacing(out / "summary.png") as partial:
        figure.savefig(partial, format="png", dpi=110)
    plt.close(figure)
