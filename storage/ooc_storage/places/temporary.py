"""Temporary folders, which a later run on the same host removes if a killed process left them."""

import os
import re
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ooc_storage.errors import RefusedError, StorageError
from ooc_storage.places.folder import Folder, Lock


@contextmanager
def temporary_folder(root: Path) -> Iterator[Path]:
    """The folder is named for its host, since a lock need not reach other hosts, and locked while in use."""
    # Release 0.1.0 removes any host's "ooc-solver-temporary-*", so these names must differ from those.
    stem = "ooc-solver-temporary." + re.sub(r"[^\w.-]", "_", socket.gethostname())
    _remove_abandoned(root, stem)
    try:
        path = Path(tempfile.mkdtemp(prefix=f"{stem}-", dir=root))
    except OSError as error:
        raise StorageError(f"cannot make a temporary folder: {error}") from None
    with _locked_then_removed(path):
        yield path


@contextmanager
def _locked_then_removed(path: Path) -> Iterator[None]:
    try:
        with Lock(path):
            try:
                yield
            finally:
                shutil.rmtree(path, ignore_errors=True)
    finally:
        Folder(path).remove_if_empty()  # NFS keeps the lock's file, and so the folder, until it is closed


def _remove_abandoned(root: Path, stem: str) -> None:
    for path in root.glob(f"{stem}-*"):
        if path.name.rpartition("-")[0] != stem:  # the host "node" also matches "node-2"
            continue
        with suppress(OSError, StorageError, RefusedError):
            # An empty one may be about to be locked.
            if not path.is_symlink() and path.stat().st_uid == os.getuid() and any(path.iterdir()):
                with _locked_then_removed(path):
                    pass
