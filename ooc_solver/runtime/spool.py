"""Rows that are appended once and then read at will: in memory while they are few, else in a file."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ooc_solver.runtime import machine
from ooc_storage import StorageError

IN_MEMORY = 2**18  # bytes


@contextmanager
def temporary_failures(folder: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place, remedy = folder or machine.temporary_root(), "free some space" if folder else "set TMPDIR"
        raise StorageError(f"cannot use a temporary file in {place}: {error.strerror}; {remedy}") from None


class Spool:
    """Threads may read at once. The file has no name, so nothing is left if the process is killed."""

    def __init__(self, dtype: DTypeLike, width: int | None = None, folder: Path | None = None) -> None:
        self._folder = folder
        self._dtype, self._shape = np.dtype(dtype), () if width is None else (width,)
        self._row_bytes = self._dtype.itemsize * (1 if width is None else width)
        self._memory, self._rows = bytearray(), 0
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self._rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_file": None,
            "_folder": None,
            "_memory": bytearray(self.read(0, self._rows).tobytes()),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.append(np.empty((0, *self._shape)))  # moves many rows to a file again

    def load(self) -> None:
        """Hold all rows in memory from now on. None may be added."""
        self._memory, self._file = bytearray(self.read(0, self._rows).tobytes()), None

    @property
    def is_in_file(self) -> bool:
        return self._file is not None

    @property
    def resident_bytes(self) -> int:
        return len(self._memory)

    def append(self, rows: ArrayLike) -> None:
        block = np.asarray(rows, self._dtype)
        assert block.shape[1:] == self._shape
        self._rows += len(block)
        self._memory += block.tobytes()
        if self._file is None and len(self._memory) <= IN_MEMORY:
            return
        with temporary_failures(self._folder):
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder or machine.temporary_root())  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.write(self._memory)
            self._file.flush()
        self._memory = bytearray()

    def read(self, start: int, stop: int) -> NDArray[Any]:
        assert 0 <= start <= stop <= self._rows
        first, size = start * self._row_bytes, (stop - start) * self._row_bytes
        data = self._memory[first : first + size]
        while self._file is not None and len(data) < size:
            with temporary_failures(self._folder):
                data += os.pread(self._file.fileno(), size - len(data), first + len(data))
        return np.frombuffer(data, self._dtype).reshape(stop - start, *self._shape)


class TextSpool:
    def __init__(self) -> None:
        self._text, self._ends = Spool(np.uint8), Spool(np.int64)
        self._ends.append([0])

    @property
    def resident_bytes(self) -> int:
        return self._text.resident_bytes + self._ends.resident_bytes

    @property
    def is_in_file(self) -> bool:
        return self._text.is_in_file or self._ends.is_in_file

    def append(self, texts: Iterable[str]) -> None:
        encoded = [text.encode(errors="replace") for text in texts]
        self._ends.append(len(self._text) + np.cumsum(list(map(len, encoded)), dtype=np.int64))
        self._text.append(np.frombuffer(b"".join(encoded), np.uint8))

    def read(self, start: int, stop: int) -> list[str]:
        ends = self._ends.read(start, stop + 1)
        text = self._text.read(int(ends[0]), int(ends[-1])).tobytes()
        return [text[a:b].decode() for a, b in pairwise((ends - ends[0]).tolist())]
