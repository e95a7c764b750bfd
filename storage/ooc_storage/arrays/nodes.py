"""Zarr's groups and arrays, with Zarr's failures reported as DamageError.

Importing Zarr costs time and memory that a solve in RAM need not pay, so import this module on first use.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from json import JSONDecodeError
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec

from ooc_storage.arrays.layout import METADATA, MOST_CHUNK_BYTES, ChunkLayout, is_count
from ooc_storage.arrays.zarr_adapter import UncopiedGroupMetadata, open_store
from ooc_storage.checksum import CRC_BYTES, crc32c, trailer
from ooc_storage.errors import StorageError, damage
from ooc_storage.places.place import Place, check_size

_KEYS: Any = {"name": "default", "configuration": {"separator": "."}}
_BLOSC_SIZES = struct.Struct("<4xI4xI")  # unpacked and packed, in Blosc's header
_OTHER_FORMAT = "it does not describe an array of this format"


def create_group(folder: Place, attributes: dict[str, Any]) -> None:
    store = open_store(folder, read_only=False)
    with zarr.config.set({"json_indent": None}):  # indenting is as slow, and triples the size
        dict(zarr.create_hierarchy(store=store, nodes={"": UncopiedGroupMetadata(attributes)}))


def group_document(attributes: dict[str, Any]) -> bytes:
    """A group's metadata, for a caller that must put it in place durably."""
    files: dict[str, Any] = {}
    zarr.Group.from_store(files, attributes=attributes)
    return bytes(files[METADATA].to_bytes())


def group_attributes(folder: Place) -> dict[str, Any] | None:
    """None if the folder's metadata is valid JSON, but not a group's."""
    try:
        with _parsing(folder):
            return zarr.Group.open(open_store(folder, read_only=True), zarr_format=3).metadata.attributes
    except (StorageError, MemoryError):
        raise
    except Exception:  # Zarr's parser raises all kinds
        return None


def create_array(folder: Place, layout: ChunkLayout, attributes: dict[str, Any] | None = None) -> Any:
    serializer, *compressors = _codecs(layout)
    return zarr.create_array(
        open_store(folder, read_only=False),
        shape=layout.shape,
        dtype=layout.dtype,
        chunks=layout.chunk_shape,
        filters=(),
        serializer=serializer,
        compressors=compressors,
        fill_value=0,
        chunk_key_encoding=_KEYS,
        attributes=attributes,
        zarr_format=3,
        config={"write_empty_chunks": True},  # so that a missing chunk is always damage
    )


class StoredArray:
    """An array open for reading. An array that `create_array` would not make counts as damaged."""

    def __init__(self, folder: Place) -> None:
        self._folder = folder
        store = open_store(folder, read_only=True)
        try:
            with _parsing(folder):
                self._array = zarr.Array.open(store)
            self.layout = _layout(self._array)
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # Zarr's parser raises all kinds
            raise damage(folder.where(METADATA), _OTHER_FORMAT) from error
        self.attributes = self._array.metadata.attributes
        store.check_chunk = _ChunkSizeCheck(folder, self.layout)

    def read_chunk(self, number: int, out: NDArray[Any]) -> None:
        first, path = number * self.layout.chunk_rows, self._folder.where(self.layout.key(number))
        rows = slice(first, first + len(out))
        try:
            self._array.get_basic_selection(rows, out=cpu.NDBuffer.from_numpy_array(out))
        except ValueError as error:  # sizes have been checked, which leaves the checksum
            raise damage(path, "its checksum does not match") from error
        except RuntimeError as error:
            if "blosc" not in str(error):
                raise
            raise damage(path, "it cannot be decompressed") from error


class _ChunkSizeCheck:
    """Checks a chunk's sizes. Blosc would allocate and read whatever its header says."""

    def __init__(self, folder: Place, layout: ChunkLayout) -> None:
        self._folder = folder
        self._layout = layout

    def __call__(self, key: str, stored: memoryview) -> None:
        path, packed = self._folder.where(key), stored[:-CRC_BYTES]
        if not self._layout.compressed:
            check_size(path, len(stored), self._layout.chunk_bytes + CRC_BYTES)
        elif len(packed) < _BLOSC_SIZES.size:
            raise damage(path, f"it is too short, {len(stored)} bytes")
        elif (sizes := _BLOSC_SIZES.unpack_from(packed)) != (self._layout.chunk_bytes, len(packed)):
            if bytes(stored[-CRC_BYTES:]) == trailer(crc32c(bytes(packed))):
                raise damage(path, "its size does not match the array's metadata")
            is_short = len(packed) < sizes[1]
            raise damage(path, "its checksum does not match" + (", and it is too short" if is_short else ""))


def _codecs(layout: ChunkLayout) -> list[Any]:
    size = layout.dtype.itemsize
    name: Any = "lz4" if layout.is_lz4 else "zstd"
    blosc = [BloscCodec(cname=name, clevel=1, shuffle="shuffle", typesize=size)] * layout.compressed
    return [BytesCodec(endian="little" if size > 1 else None), *blosc, Crc32cCodec()]


def _layout(array: Any) -> ChunkLayout:
    metadata = array.metadata
    layout = ChunkLayout(array.shape, np.dtype(array.dtype), array.chunks[0], len(metadata.codecs) > 2)
    if layout.compressed and list(metadata.codecs) != _codecs(layout):
        layout = replace(layout, is_lz4=True)
    is_ours = (
        layout.dtype.kind in "biuf"
        and all(map(is_count, (*layout.shape, layout.chunk_rows)))
        and array.chunks == layout.chunk_shape
        and (layout.chunk_rows == 1 or (layout.chunk_rows and layout.chunk_bytes <= MOST_CHUNK_BYTES))
        and list(metadata.codecs) == _codecs(layout)
        and metadata.encode_chunk_key((0,) * array.ndim) == layout.key(0)
        and metadata.fill_value == 0
    )
    if not is_ours:
        raise ValueError(_OTHER_FORMAT)
    return layout


@contextmanager
def _parsing(folder: Place) -> Iterator[None]:
    try:
        yield
    except (JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise damage(folder.where(METADATA), f"broken JSON ({error})") from None
