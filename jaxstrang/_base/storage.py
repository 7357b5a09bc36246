"""What every stored format needs: files that are whole or absent, and a version."""

import contextlib
import numbers
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator

PARTIAL_SUFFIX = ".jaxstrang-partial"


@contextlib.contextmanager
def replacing(path: pathlib.Path, *, keep_suffix: bool = False) -> Iterator[pathlib.Path]:
    """A temporary path to write to. It takes the place of `path` only if the block succeeds."""
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}{path.suffix * keep_suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_version(path: str | os.PathLike[str], found: object, newest: int) -> None:
    """Refuse a version of a format that is not among those from 1 to `newest`."""
    if not isinstance(found, numbers.Integral) or int(found) < 1:
        raise ValueError(f"{path} is damaged: the version of its format is {found!r}.")
    if int(found) > newest:
        raise ValueError(f"{path} has format {found}, from a newer jaxstrang. Upgrade this one.")
