"""Zarr's stores, group metadata and I/O thread. This is the only module that uses Zarr's private API."""

import asyncio
import atexit
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, cast

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.core.group import GroupMetadata
from zarr.core.sync import cleanup_resources, sync
from zarr.storage import LocalStore, ObjectStore, WrapperStore

from ooc_storage.arrays.layout import METADATA
from ooc_storage.errors import damage, reporting
from ooc_storage.places.folder import Folder
from ooc_storage.places.place import Place

if TYPE_CHECKING:
    from ooc_storage.places.bucket.prefix import Prefix

_PENDING_SECONDS = 5


class UncopiedGroupMetadata(GroupMetadata):
    """Zarr would copy the attributes value by value, which takes a second for 5,000 entries."""

    def to_dict(self) -> dict[str, Any]:
        return GroupMetadata().to_dict() | {"attributes": self.attributes}


def wait_for_requests() -> None:
    """Wait, for a few seconds at most, until Zarr's I/O thread is idle."""

    async def others() -> None:
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.gather(*tasks, return_exceptions=True)

    with suppress(TimeoutError):
        sync(others(), timeout=_PENDING_SECONDS)


def skip_cleanup_at_exit() -> None:
    """At exit Zarr gives its daemon thread 0.2 s to stop, and on a busy machine then prints a traceback."""
    atexit.unregister(cleanup_resources)


class CheckedStore(WrapperStore[Store]):
    """Counts traffic, names the file in every error, and never lets a missing chunk read as zeros.

    `check_chunk`, if set, sees each chunk's key and stored bytes before Zarr decodes them, and may raise.
    """

    _supports_sync_io = False  # or Zarr's fused pipeline would go round `get` and `set`

    def __init__(self, store: Store, folder: Place) -> None:
        super().__init__(store)
        self.check_chunk: Callable[[str, memoryview], None] | None = None
        self._folder = folder

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self._folder)

    async def _ensure_open(self) -> None:
        """The first request opens the store instead, because a request's errors name a file."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._get(key, prototype, byte_range)
        if value is None:
            # A writer looks for metadata to see that its place is free.
            if self.read_only or key != METADATA:
                raise damage(self._folder.where(key), "it is missing")
            return None
        if self.check_chunk and key != METADATA:
            self.check_chunk(key, value.as_numpy_array().data)
        return value

    async def _get(self, key: str, prototype: BufferPrototype, part: ByteRequest | None) -> Buffer | None:
        with reporting("read", self._folder.where(key)):
            try:
                value = await super().get(key, prototype, part)
            except FileNotFoundError:  # the folder itself
                return None
        if value is not None:
            self._folder.traffic.count(read=len(value))
        return value

    async def set(self, key: str, value: Buffer) -> None:
        with reporting("write", self._folder.where(key)):
            await super().set(key, value)
        self._folder.traffic.count(written=len(value))


class _RemoteStore(CheckedStore):
    """Goes through the prefix, which reads ahead, writes behind and holds the lease."""

    async def _get(self, key: str, prototype: BufferPrototype, part: ByteRequest | None) -> Buffer | None:
        assert part is None, "chunks are read whole"
        if key == METADATA and not self.read_only:
            return None  # a writer has cleared its place
        data = await asyncio.to_thread(cast("Prefix", self._folder).view, key)
        return prototype.buffer.from_bytes(cast(bytes, data))

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._folder.write, key, [(0, value.as_numpy_array().data)])

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await self.set(key, value)

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self._folder.remove_files, [key])


def open_store(folder: Place, *, read_only: bool) -> CheckedStore:
    """Zarr never syncs what it writes here: that is left to the place."""
    if isinstance(folder, Folder):
        return CheckedStore(LocalStore(folder.path, read_only=read_only), folder)
    return _RemoteStore(ObjectStore(cast("Prefix", folder).client.store, read_only=read_only), folder)
