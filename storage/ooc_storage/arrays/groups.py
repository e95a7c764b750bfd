"""Zarr groups that are whole or plainly unfinished, have one writer, and are replaced atomically."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ooc_storage.arrays import drafts
from ooc_storage.arrays.cache import CACHE_BYTES, ChunkCache
from ooc_storage.arrays.layout import METADATA, is_count
from ooc_storage.arrays.reader import ArrayReader, Check
from ooc_storage.errors import DamageError, RefusedError, StorageError, damage
from ooc_storage.places.documents import seal, unseal
from ooc_storage.places.folder import PARTIAL
from ooc_storage.places.place import Place

_CACHED_CHUNKS = 8


@dataclass(frozen=True)
class Format:
    """A kind of group. `landmark` is an array by which such a group is recognised if its root is damaged."""

    name: str
    version: int
    noun: str
    landmark: str

    def marked(self, complete: bool, attributes: dict[str, Any]) -> dict[str, Any]:
        return seal({"format": self.name, "version": self.version, "complete": complete} | attributes)


class Group:
    """A whole group, open for reading. Its arrays share one cache."""

    def __init__(self, folder: Place, format: Format) -> None:
        self.folder = folder
        self.cache = ChunkCache(max(CACHE_BYTES, _CACHED_CHUNKS * folder.chunk_bytes))
        self._root = drafts.home(folder, METADATA)
        self._version = self._root.version(METADATA)
        self.attributes = unseal(_root_attributes(folder, self._root, format), self._root.where(METADATA))
        if self.attributes.get("complete") is not True:
            raise RefusedError(
                f"{folder} is an unfinished {format.noun}: writing it was interrupted or is still going on"
            )

    def expect(self, names: Iterable[str]) -> None:
        """Prefetch the metadata of arrays that will soon be opened."""
        if self.folder.is_remote:
            self._root.expect((f"{name}/{METADATA}" for name in names), 0)

    def array(
        self, name: str, dtype: DTypeLike, shape: tuple[int | None, ...], check: Check | None = None
    ) -> ArrayReader:
        """An array that must have this type and shape. None stands for any length."""
        try:
            home = self._root if self.folder.is_remote else drafts.home(self.folder, name)
            array = ArrayReader(home / name, self.cache, check, self._guard)
        finally:
            self._guard()
        fits = len(shape) == len(array.shape) and all(
            size in (None, found) for size, found in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype != np.dtype(dtype):
            raise damage(array.folder.where(METADATA), "its shape or type is not the one expected")
        return array

    def damage(self, cause: str) -> DamageError:
        """The error for a fault in the attributes."""
        return damage(self._root.where(METADATA), cause)

    def _guard(self) -> None:
        # The chunks of a group that replaced this one have valid checksums too.
        if self._root.has_changed(METADATA, self._version):
            raise StorageError(f"{self.folder} was replaced or removed while open; open it again")


class Draft:
    """The next content of a claimed folder. Leaving the context without `commit` discards it.

    In a bucket with no whole group to keep, the draft is written where it will stay.
    """

    def __init__(self, folder: Place, format: Format) -> None:
        self._folder = folder
        self._format = format
        self._groups: set[str] = set()
        self._draft = folder / drafts.DRAFT
        self._entries: set[str] = set()
        self._is_committing = False

    def __enter__(self) -> "Draft":
        folder = self._folder
        drafts.recover(folder)
        if folder.is_remote and _root_attributes(folder, folder, self._format).get("complete") is False:
            self._draft, self._entries = folder, set(folder.names())
        self._draft.create()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is KeyboardInterrupt:
            finish_pending()
        if not (self._is_committing and self._folder.is_remote):  # a put that failed may yet have arrived
            with suppress(StorageError):
                self._folder.remove(drafts.DRAFT)

    @property
    def chunk_bytes(self) -> int:
        return self._folder.chunk_bytes

    def place(self, name: str) -> Place:
        """The folder for a new array. The groups above it are created."""
        if (entry := name.partition("/")[0]) in self._entries:  # of a write that was cut short
            self._entries.remove(entry)
            self._draft.remove(entry)
        self.add_group(name.rpartition("/")[0])
        return self._draft / name

    def add_group(self, name: str) -> None:
        from ooc_storage.arrays import nodes

        if name and name not in self._groups:
            nodes.create_group(self.place(name), {})
            self._groups.add(name)

    def commit(self, attributes: dict[str, Any]) -> None:
        from ooc_storage.arrays import nodes

        draft = self._draft
        if draft.is_remote:  # where the root's metadata is itself the commit
            draft.sync_all()
        self._is_committing = True
        nodes.create_group(draft, self._format.marked(True, attributes))
        draft.sync_all()
        if draft is not self._folder:
            drafts.commit(self._folder)


def finish_pending() -> None:
    """Wait for Zarr's requests that Ctrl-C abandoned, which might otherwise write into a removed folder."""
    if "zarr" in sys.modules:
        from ooc_storage.arrays.zarr_adapter import wait_for_requests

        wait_for_requests()


@contextmanager
def claim(folder: Place, format: Format, *, overwrite: bool) -> Iterator[None]:
    """Be the one writer of a folder that is absent, empty, unfinished or, with `overwrite`, whole.

    A whole group stays readable until a draft is committed. Otherwise the folder is marked unfinished.
    """
    from ooc_storage.arrays import nodes

    with folder.lock():
        if set(folder.names()) <= {METADATA + PARTIAL}:
            folder.commit(METADATA, nodes.group_document(format.marked(False, {})))
        else:
            try:
                attributes = _root_attributes(folder, drafts.home(folder, METADATA), format)
            except (DamageError, RefusedError) as error:
                raise RefusedError(f"will not write to {folder}, which is not empty: {error}") from None
            if attributes.get("complete") is not False and not overwrite:
                raise RefusedError(
                    f"{folder} already holds a {format.noun}; --overwrite (overwrite=True) replaces it"
                )
            drafts.recover(folder)
        yield


def _root_attributes(folder: Place, root: Place, format: Format) -> dict[str, Any]:
    """The root's attributes, of which only the format and the version are checked."""
    from ooc_storage.arrays import nodes

    has_root = root.exists(METADATA)
    if not has_root and not folder.exists():
        raise RefusedError(f"{folder} does not exist")
    attributes = nodes.group_attributes(root) if has_root or _has_landmark(folder, format) else None
    if not isinstance(attributes, dict) or "format" not in attributes:
        if _has_landmark(folder, format):
            raise damage(root.where(METADATA), "it names no format")
        raise RefusedError(f"{folder} is not a {format.noun}")
    if attributes["format"] != format.name:
        raise RefusedError(f"{folder} is not a {format.noun}: its format is {attributes['format']!r:.60}")
    if not is_count(attributes.get("version")):
        raise damage(root.where(METADATA), "it has no format version")
    if attributes["version"] > format.version:
        raise RefusedError(
            f"{folder} has format version {attributes['version']}, newer than version {format.version}, "
            "which this release reads; upgrade to use it"
        )
    return attributes


def _has_landmark(folder: Place, format: Format) -> bool:
    return folder.exists(f"{format.landmark}/{METADATA}")
