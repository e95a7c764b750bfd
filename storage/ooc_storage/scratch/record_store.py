"""What holds the records that are not in RAM."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_storage.arrays.layout import METADATA, is_count
from ooc_storage.errors import damage
from ooc_storage.places.documents import seal, unseal
from ooc_storage.places.place import Place


class RecordStore(ABC):
    """A one-dimensional Zarr array with checksummed records. Threads may work on distinct records at once."""

    def __init__(self, folder: Place, lengths: NDArray[np.int64], dtype: np.dtype[Any]) -> None:
        self.folder, self.lengths, self.dtype = folder, lengths, dtype
        self.writes_behind = False  # a sync will follow, so each write starts on its way to the disk at once

    @property
    def attributes(self) -> dict[str, Any]:
        return seal({"lengths": self.lengths.tolist(), "dtype": self.dtype.name})

    @abstractmethod
    def create(self, first: int) -> None:
        """Leave no metadata, and make room for the records from `first` on."""

    @abstractmethod
    def describe(self) -> None:
        """Write the metadata."""

    @abstractmethod
    def read(self, record: int, array: NDArray[Any]) -> None:
        """Fill an array, or raise DamageError."""

    @abstractmethod
    def write(self, record: int, array: NDArray[Any]) -> None: ...

    @abstractmethod
    def prefetch(self, record: int) -> None: ...

    @abstractmethod
    def share(self) -> None:
        """From now on, other processes read and write records too."""

    @abstractmethod
    def sync(self) -> None:
        """Make the records durable."""

    def remove_chunks(self, kept: int) -> None:
        """Leave a folder with no metadata, and no chunk but the first `kept`."""
        self.folder.create()
        self.folder.remove_files([METADATA])
        chunks = (name for name in self.folder.names() if name.startswith("c.") and name[2:].isdigit())
        self.folder.remove_files([name for name in chunks if int(name[2:]) >= kept])


def stored_lengths(folder: Place, attributes: Any) -> NDArray[np.int64]:
    lengths = unseal(attributes, folder.where(METADATA)).get("lengths")
    if not isinstance(lengths, list) or not all(map(is_count, lengths)) or sum(lengths) >= 2**56:
        raise damage(folder.where(METADATA), "the lengths of its records are wrong")
    return np.array(lengths, np.int64)
