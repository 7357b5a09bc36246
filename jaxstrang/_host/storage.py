"""What every stored format needs: atomic writes, a lock for one writer, and a version."""

import contextlib
import numbers
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator

_PARTIAL_SUFFIX = ".jaxstrang-partial"


@contextlib.contextmanager
def replacing(path: pathlib.Path, *, keep_suffix: bool = False) -> Iterator[pathlib.Path]:
    """A temporary path to write to. It takes the place of `path` only if the block succeeds."""
    suffix, path = path.suffix * keep_suffix, path.resolve()  # A symbolic link stays one.
    partial = path.with_name(f".{secrets.token_hex(8)}{_PARTIAL_SUFFIX}{suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: pathlib.Path) -> None:
    """Make a new name survive a power cut. Not every system can open or sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def sole_writer(folder: pathlib.Path) -> Iterator[None]:
    """Make a folder, keep other writers out of it, and clear what a killed one left."""
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".jaxstrang-lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{folder} is being written by another process. Let it end.") from None
    try:
        for leftover in folder.glob(f".*{_PARTIAL_SUFFIX}*"):
            leftover.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def require_version(path: str | os.PathLike[str], found: object, newest: int) -> None:
    """Refuse a version of a format that is not among those from 1 to `newest`."""
    if not isinstance(found, numbers.Integral) or int(found) < 1:
        raise ValueError(f"{path} is damaged: the version of its format is {found!r}.")
    if int(found) > newest:
        raise ValueError(f"{path} has format {found}, from a newer jaxstrang. Upgrade this one.")
