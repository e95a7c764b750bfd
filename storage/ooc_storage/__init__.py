"""Chunked, checksummed arrays in Zarr v3 folders and buckets. Knows nothing of optimisation."""

from ooc_storage.arrays.groups import Draft, Format, Group, claim, finish_pending
from ooc_storage.arrays.layout import is_count
from ooc_storage.arrays.reader import ArrayReader
from ooc_storage.arrays.shared_writer import SharedArrayWriter
from ooc_storage.arrays.writer import ArrayWriter
from ooc_storage.errors import DamageError, DiskFullError, RefusedError, StorageError
from ooc_storage.places.documents import read_json, seal, unseal, write_json
from ooc_storage.places.folder import Folder, Lock, is_url, local_path
from ooc_storage.places.locations import locate
from ooc_storage.places.place import Location, Place
from ooc_storage.places.temporary import temporary_folder
from ooc_storage.places.traffic import Traffic
from ooc_storage.scratch.paged_file import PAGE_BYTES, aligned_bytes
from ooc_storage.scratch.records import Records

__all__ = [
    "PAGE_BYTES",
    "ArrayReader",
    "ArrayWriter",
    "DamageError",
    "DiskFullError",
    "Draft",
    "Folder",
    "Format",
    "Group",
    "Location",
    "Lock",
    "Place",
    "Records",
    "RefusedError",
    "SharedArrayWriter",
    "StorageError",
    "Traffic",
    "aligned_bytes",
    "claim",
    "finish_pending",
    "is_count",
    "is_url",
    "local_path",
    "locate",
    "read_json",
    "seal",
    "temporary_folder",
    "unseal",
    "write_json",
]
