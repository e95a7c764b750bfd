"""Recently read chunks."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import NDArray

CACHE_BYTES = 2**24
ENTRY_BYTES = 512  # Python's own cost of keeping a chunk


class ChunkCache:
    """A thread-safe cache of at most `limit` bytes that drops the least recently used chunk."""

    def __init__(self, limit: int = CACHE_BYTES) -> None:
        self.limit = limit
        self._chunks: OrderedDict[Hashable, NDArray[Any]] = OrderedDict()
        self._held = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        with self._lock:
            if key in self._chunks:
                self._chunks.move_to_end(key)
                return self._chunks[key]
        chunk = load()  # unlocked: two threads may load one chunk, but none waits for another's read
        with self._lock:
            if key not in self._chunks and chunk.nbytes + ENTRY_BYTES <= self.limit:
                self._chunks[key] = chunk
                self._held += chunk.nbytes + ENTRY_BYTES
                while self._held > self.limit:
                    self._held -= self._chunks.popitem(last=False)[1].nbytes + ENTRY_BYTES
        return chunk
