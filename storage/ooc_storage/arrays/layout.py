"""The geometry of our arrays, which are cut along their first axis."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

METADATA = "zarr.json"
MOST_CHUNK_BYTES = 2**26  # unless one row is longer


@dataclass(frozen=True)
class ChunkLayout:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_rows: int
    compressed: bool = False
    is_lz4: bool = False  # otherwise Zstandard

    @property
    def row_bytes(self) -> int:
        return prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def chunk_bytes(self) -> int:
        return self.chunk_rows * self.row_bytes

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return self.chunk_rows, *(max(size, 1) for size in self.shape[1:])

    def key(self, chunk: int) -> str:
        return f"c.{chunk}" + ".0" * (len(self.shape) - 1)


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63
