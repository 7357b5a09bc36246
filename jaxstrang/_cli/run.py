"""`jaxstrang run`: from a start to a folder of `run.json`, snapshots and a summary figure."""

import argparse
import dataclasses
import math
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxstrang as js
from jaxstrang._base.errors import warn
from jaxstrang._cli import run_flags, run_folder
from jaxstrang._cli.run_flags import Settings, saved_run
from jaxstrang._host.progress import progress_bar
from jaxstrang._host.storage import sole_writer

_EXAMPLES = """\
examples:
  jaxstrang run --shape 256 256 --eps 0.03 --end 50 --out coarsening
  jaxstrang run grains.png --value-range 0 255 --theta 0.3 --boundary neumann --out grains
  jaxstrang run --equation cahn-hilliard --mean -0.3 --end 100 --out droplets
  jaxstrang run --domain pores.tif --boundary neumann --contact-angle 1.05 --out wetting
  jaxstrang run --out coarsening --resume
  jaxstrang run --out coarsening --resume --end 100
"""


def add_command(commands: Any) -> None:
    """Add the command and its flags."""
    summary = "solve from a file or from noise, and save snapshots and a summary figure"
    parser = commands.add_parser("run", help=summary, description=summary, epilog=_EXAMPLES)
    parser.add_argument("--out", type=Path, default="results", metavar="DIR", help="(results)")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="finish, mend or extend the run")
    existing.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    run_flags.add_flags(parser)
    parser.set_defaults(command=_run)


def _run(options: argparse.Namespace) -> None:
    out = options.out
    given = {name: x for name, x in vars(options).items() if name in run_flags.DEFAULTS}
    resuming = options.resume and bool(run_folder.results(out))
    _require_free(out, resuming or options.overwrite)
    if options.resume and not resuming:
        if not given:
            raise ValueError(f"{out} holds no run to resume.")
        print(f"{out} holds no run to resume, so a new one starts")
    settings = _resumed_settings(out, given) if resuming else run_flags.settings_from(given)
    settings = settings if resuming else _with_new_noise(settings, given)
    times = run_flags.snapshot_times(settings)
    with jax.enable_x64(not settings["float32"]):
        # A new run that is refused, or fails at once, does so before the folder is touched.
        opening = [] if resuming else [_start(out, settings)]
        opening += [_continued(first, times[:2], settings) for first in opening]
        with sole_writer(out):
            _require_free(out, resuming or options.overwrite)
            if not resuming:
                run_folder.begin(out, settings, opening)
            elif settings != run_folder.read_settings(out):
                run_folder.write_settings(out / "run.json", settings)
            opening.clear()
            _complete(out, times, settings)
            run_folder.summarise(out, len(times))
    print(f"wrote {len(times)} snapshots to t = {times[-1]:g}, and {out / 'summary.png'}")


def _require_free(out: Path, allowed: bool) -> None:
    if run_folder.results(out) and not allowed:
        raise ValueError(f"{out} holds results. Use --resume, --overwrite or another --out.")


def _with_new_noise(settings: Settings, given: Settings) -> Settings:
    """The settings, with a seed that does not repeat the noise of a run whose file is the start."""
    earlier = saved_run(settings["file"]) if settings["file"] and settings["noise"] else None
    if earlier is None or not getattr(earlier.equation, "noise", 0):
        return settings
    if "seed" in given:
        warn(f"{settings['file']} has had noise, which the same --seed would repeat. Leave it out.")
        return settings
    return settings | {"seed": zlib.crc32(np.asarray(earlier.final).tobytes()) >> 1}


def _resumed_settings(out: Path, given: Settings) -> Settings:
    settings = run_folder.read_settings(out)
    ends = [settings["end"], *settings.get("later_ends", [])]
    if ends[-1] < given.get("end", 0) < math.inf:
        ends.append(given["end"])
    for name, value in given.items():
        if value != (stored := ends[-1] if name == "end" else settings[name]):
            raise ValueError(
                f"{run_flags.flag(name)} is {value}, but the run in {out} has {stored}. Leave it "
                f"out, {'give a later one, ' * (name == 'end')}or use another --out."
            )
    return settings | {"later_ends": ends[1:]} if ends[1:] else settings


def _complete(out: Path, times: np.ndarray, settings: Settings) -> None:
    """Compute each snapshot that is missing or damaged, from the last whole one on a step."""
    paths = [run_folder.snapshot_path(out, index) for index in range(len(times))]
    last_found = max((index for index, path in enumerate(paths) if path.exists()), default=-1)
    latest, since = None, 0.0
    with progress_bar("snapshots", len(times)) as bar:
        for index, (path, t) in enumerate(zip(paths, times, strict=True)):
            try:
                snapshot = js.load(path)
            except (ValueError, FileNotFoundError):
                if index <= last_found:
                    warn(f"{path} is missing or damaged, and is computed again.")
                ts = np.array([since, t])
                snapshot = _continued(latest, ts, settings) if latest else _start(out, settings)
                js.save(path, snapshot)
            # An earlier end may lie between two steps, and an unbroken run would not stop there.
            steps = t / settings["dt"] if settings["dt"] else 0.0
            if math.isclose(steps, round(steps), rel_tol=1e-14):
                latest, since = snapshot, t
            bar.update()


def _start(out: Path, settings: Settings) -> js.Solution:
    file = settings["file"]
    if file and Path(file).resolve() in map(Path.resolve, run_folder.results(out)):
        raise ValueError(f"{file} would be overwritten by its own run. Use another --out.")
    first = _advance(run_flags.problem(settings), np.zeros(2), settings)
    if file:
        _warn_if_from_another_problem(file, first)
    return first


def _continued(earlier: js.Solution, ts: np.ndarray, settings: Settings) -> js.Solution:
    later = _advance((earlier.equation, earlier.grid, earlier.final, earlier.method), ts, settings)
    return dataclasses.replace(later, steps=earlier.steps + later.steps)


def _warn_if_from_another_problem(file: str, run: js.Solution) -> None:
    if (saved := saved_run(file)) is None:
        return
    theirs, ours = (f"{solution.equation} on {solution.grid}" for solution in (saved, run))
    if theirs != ours:
        warn(f"Only the last field of {file} is used. It solved {theirs}; the flags give {ours}.")


def _advance(problem: run_flags.Problem, ts: np.ndarray, settings: Settings) -> js.Solution:
    """The run over `ts`, of which only the end is kept."""
    equation, grid, u, method = problem

    def observe(t: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
        largest = run_flags.largest_magnitude(grid, u)
        return {"energy": js.energy(equation, grid, u), "max_abs": largest}

    options = {"dt": settings["dt"], "tol": settings["tol"], "method": method, "observe": observe}
    options["key"] = jax.random.fold_in(jax.random.key(settings["seed"]), 1)  # Not the start's.
    solution = js.solve(equation, grid, u, ts, observe_ts=ts[1:], **options).check()
    return dataclasses.replace(solution, ts=solution.ts[1:], us=solution.us[1:])
