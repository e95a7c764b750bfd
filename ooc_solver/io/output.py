"""Output files, which appear only when complete and replace another file only on request."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.runtime import machine
from ooc_storage import Location, is_url, locate, temporary_folder

FORMULA = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def new_file(path: Location, overwrite: bool) -> Iterator[Path]:
    """A local file to write, which then takes the place of the path or URL."""
    if is_url(path):
        remote: Any = locate(os.fspath(path))
        if remote.names() or (not overwrite and remote.version("")):
            raise _taken(remote)
        with temporary_folder(machine.temporary_root()) as folder:
            yield folder / "file"
            remote.upload("", folder / "file")
        return
    target = Path(os.path.expanduser(path))
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{target} exists and is not a regular file; choose another name")
        if not overwrite and os.path.lexists(target):
            raise _taken(target)
        partial.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    try:
        yield partial
        if not overwrite and os.path.lexists(target):  # it may have appeared meanwhile
            raise _taken(target)
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


def check_new_file(path: Location, overwrite: bool) -> None:
    """Refuse before long work what `new_file` would refuse after it."""
    with suppress(_TrialEnded), new_file(path, overwrite):
        raise _TrialEnded


class _TrialEnded(Exception):
    pass


def _taken(target: object) -> InputError:
    return InputError(f"{target} already exists; --overwrite (overwrite=True) replaces it")


def as_text(cell: str) -> str:
    """Escape a cell that a spreadsheet would read as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(FORMULA) else cell
