"""The folder of a run: `run.json`, the snapshots and a summary figure."""

import contextlib
import dataclasses
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js
from jaxstrang._cli.run_flags import DEFAULTS, Settings
from jaxstrang._host.storage import replacing, require_version

_FORMAT = 3  # A run is written in the lowest format that can hold it.
_FORMAT_OF_METHOD = {"implicit": 2, "rkc": 3}
_SINCE_FORMAT_2 = ("later_ends", "equation", "mean", "conserve", "noise", "frame")
_SINCE_FORMAT_3 = ("domain", "contact_angle")
_SNAPSHOTS = "snapshot-" + "[0-9]" * 5 + ".nc"


def snapshot_path(out: pathlib.Path, index: int) -> pathlib.Path:
    return out / f"snapshot-{index:05d}.nc"


def results(out: pathlib.Path) -> list[pathlib.Path]:
    return [path for name in (_SNAPSHOTS, "summary.png", "run.json") for path in out.glob(name)]


def read_settings(out: pathlib.Path) -> Settings:
    path = out / "run.json"
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, settings = stored["version"], DEFAULTS | stored["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is missing or damaged, so the run cannot resume.") from None
    require_version(out, version, _FORMAT)
    return settings


def write_settings(path: pathlib.Path, settings: Settings) -> None:
    newer = any(settings.get(name) != DEFAULTS.get(name) for name in _SINCE_FORMAT_2)
    version = max(2 if newer else 1, _FORMAT_OF_METHOD.get(settings["method"], 1))
    version = 3 if any(settings.get(name) is not None for name in _SINCE_FORMAT_3) else version
    with replacing(path) as partial:
        partial.write_text(json.dumps({"version": version, "settings": settings}, indent=1))


def begin(out: pathlib.Path, settings: Settings, snapshots: list[js.Solution]) -> None:
    """Put a new run in the place of any old one, which stays until the new files are written."""
    with contextlib.ExitStack() as pending:
        for index, snapshot in reversed(list(enumerate(snapshots))):
            js.save(pending.enter_context(replacing(snapshot_path(out, index))), snapshot)
        write_settings(pending.enter_context(replacing(out / "run.json")), settings)
        for path in results(out):
            path.unlink()


def summarise(out: pathlib.Path, count: int) -> None:
    import matplotlib.pyplot as plt

    drawn = np.linspace(0, count - 1, 5).round()
    ts, curves, fields = [], [], {}
    for index in range(count):
        snapshot = js.load(snapshot_path(out, index))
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
