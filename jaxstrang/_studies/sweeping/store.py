"""A sweep's finished batches on disk: `sweep.json`, and one `batch-<first member>.npz` each."""

import contextlib
import json
import os
import pathlib
import zipfile
from collections.abc import Iterator

import jax
import numpy as np

from jaxstrang._base.errors import warn
from jaxstrang._host.storage import replacing, require_version, sole_writer

FORMAT = "jaxstrang sweep"
VERSION = 1

Named = dict[str, np.ndarray]
Shapes = dict[str, jax.ShapeDtypeStruct]
Batch = tuple[np.ndarray, Named]  # The indices of its members, and their outputs.


class Store:
    """A directory that belongs to one sweep. Outputs are kept in the order of their names."""

    def __init__(
        self, path: str | os.PathLike[str], parameters: Named, shapes: Shapes, program: str
    ) -> None:
        """Refuse a directory that belongs to anything else. Nothing is written."""
        self._path, self._shapes = pathlib.Path(path), dict(sorted(shapes.items()))
        self._total = int(np.prod([len(values) for values in parameters.values()]))
        self._manifest_path = self._path / "sweep.json"
        self._program = program
        self._damaged: list[pathlib.Path] = []
        self._manifest = {
            "format": FORMAT,
            "version": VERSION,
            "parameters": [[name, values.tolist()] for name, values in parameters.items()],
            "outputs": [[k, v.dtype.name, list(v.shape)] for k, v in self._shapes.items()],
        }
        if self._path.exists() and not self._path.is_dir():
            raise ValueError(f"store must be a directory, but {self._path} is a file.")
        held = [p for p in self._path.glob("*") if not p.name.startswith(".")]
        if self._manifest_path in held:
            self._check_manifest()
        elif held:
            raise ValueError(f"{self._path} holds other files, and no sweep. Use a new directory.")

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Refuse a store that another process is writing, or has claimed since it was checked."""
        with sole_writer(self._path):
            if self._manifest_path.exists():
                self._check_manifest()
            else:
                with replacing(self._manifest_path) as partial:
                    partial.write_text(json.dumps(self._manifest), encoding="utf-8")
            for path in self._damaged:
                path.unlink(missing_ok=True)
            yield

    def write(self, members: np.ndarray, outputs: Named) -> None:
        path = self._path / f"batch-{members[0]:09d}.npz"
        with replacing(path) as partial, partial.open("wb") as file:
            arrays = (outputs[key] for key in self._shapes)
            np.savez(file, *arrays, members=members, program=self._program)

    def batches(self) -> Iterator[Batch]:
        """The members and the outputs of each batch that is whole."""
        stale = 0
        for path in sorted(self._path.glob("batch-*.npz")):
            try:
                members, outputs, program = self._read(path)
            except (zipfile.BadZipFile, EOFError, FileNotFoundError, KeyError, ValueError):
                self._damaged.append(path)
                warn(f"{path} is damaged, so its members will be computed again.")
                continue
            stale += len(members) * (program != self._program)
            yield members, outputs
        if stale:
            warn(
                f"{stale} members in {self._path} come from another program, and are used as "
                "they are. If run or a value that it reads has changed, they are stale: use a new "
                "store. A change of software or hardware alone does no harm."
            )

    def _read(self, path: pathlib.Path) -> tuple[np.ndarray, Named, str]:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            members, program = saved["members"], str(saved.get("program", self._program))
            outputs = {key: saved[f"arr_{i}"] for i, key in enumerate(self._shapes)}
        fits = all(outputs[k].shape == (len(members), *v.shape) for k, v in self._shapes.items())
        if not fits or members.min() < 0 or members.max() >= self._total:
            raise ValueError("the batch is not of this sweep")
        return members, outputs, program

    def _check_manifest(self) -> None:
        path = self._manifest_path
        try:
            found = json.loads(path.read_text(encoding="utf-8"))
            version = {FORMAT: found["version"]}[found["format"]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged or not a sweep's manifest.") from None
        require_version(self._path, version, VERSION)
        for part in ("parameters", "outputs"):
            # As text, where NaN equals NaN and an integer differs from a float.
            theirs, ours = (json.dumps(manifest.get(part)) for manifest in (found, self._manifest))
            if theirs != ours:
                raise ValueError(
                    f"{self._path} belongs to a sweep with other {part}: {theirs:.200} and not "
                    f"{ours:.200}. Use a new directory."
                )
