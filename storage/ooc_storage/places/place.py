"""A place that holds named files: a folder on a disk, or a prefix in a bucket."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

from ooc_storage.errors import damage
from ooc_storage.places.traffic import Traffic

Location = str | os.PathLike[str]
Piece = tuple[int, memoryview]  # an offset in a file, and the bytes there


class Place(ABC):
    """Names may hold slashes. What is written is durable only after `sync`, `sync_all` or `commit`."""

    is_remote: bool  # requests are slow, and a file can only be replaced whole
    chunk_bytes: int  # what suits it, for arrays that are written once
    traffic: Traffic

    @abstractmethod
    def __str__(self) -> str:
        """The absolute path or the URL."""

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    def where(self, name: str) -> str:
        return f"{self}/{name}"

    def is_same(self, other: "Place") -> bool:
        return str(self) == str(other)

    @abstractmethod
    def lock(self) -> AbstractContextManager[Any]:
        """The right to write here. A second writer is refused."""

    @abstractmethod
    def exists(self, name: str = "") -> bool: ...

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def version(self, name: str) -> object:
        """A token that changes when the file is replaced or removed."""

    def has_changed(self, name: str, version: object) -> bool:
        """Whether what was just read may be newer than this version of a file that is written last."""
        return self.version(name) != version

    @abstractmethod
    def free_bytes(self) -> int: ...

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def read(self, name: str) -> bytes: ...

    @abstractmethod
    def read_into(self, name: str, pieces: Sequence[Piece], size: int) -> None:
        """Fill buffers from a file that must be `size` bytes long."""

    @abstractmethod
    def expect(self, names: Iterable[str], size: int) -> None:
        """Prefetch files of about `size` bytes each."""

    @abstractmethod
    def write(self, name: str, pieces: Sequence[Piece]) -> None:
        """Write a file of which only these parts, in ascending order, have ever held anything but zeros."""

    @abstractmethod
    def commit(self, name: str, data: bytes) -> None:
        """Replace a file durably: after a crash it is either the old one or the new."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Delete a file or all that lies under a name, if it is there."""

    def remove_files(self, names: Sequence[str]) -> None:
        for name in names:
            self.remove(name)

    @abstractmethod
    def remove_if_empty(self) -> None: ...

    @abstractmethod
    def sync(self, names: Iterable[str] = ()) -> None:
        """Make the named files durable, with the place itself."""

    @abstractmethod
    def sync_all(self) -> None: ...


def check_size(path: str, size: int, expected: int) -> None:
    if size != expected:
        fault = "short" if size < expected else "long"
        raise damage(path, f"it is too {fault}, {size} bytes instead of {expected}")
