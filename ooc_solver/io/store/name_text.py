"""The text of a store's names, written and read a piece at a time."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, SupportsIndex

import numpy as np

from ooc_solver.io.store.pool import Span
from ooc_solver.model.names import Names
from ooc_storage import ArrayReader, ArrayWriter, Draft


class StoredNames(Names):
    """An open array cannot be pickled, so these travel as `origin`: a function and its arguments."""

    origin: tuple[Any, ...] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        return self.origin or super().__reduce_ex__(protocol)


def write_names(draft: Draft, distinct: Iterable[Names]) -> dict[Names, Span]:
    """Equal texts are stored once, and get the same span."""
    array = ArrayWriter(draft.place("names"), np.uint8, compressed=True)
    spans, by_digest, counts = {}, dict[bytes, Span](), set[int]()
    for names in distinct:
        # Spelling is slow, so a text is hashed ahead only if it could equal an earlier one.
        span = by_digest.get(names.digest()) if len(names) in counts else None
        if span is None:
            start, digest = array.written, hashlib.sha256()
            for piece in names.text():
                digest.update(piece)
                array.append(np.frombuffer(piece, np.uint8))
            span = by_digest[digest.digest()] = (start, array.written) if array.written > start else (0, 0)
        spans[names] = span
        counts.add(len(names))
    array.close()
    return spans


def read_names(text: ArrayReader, count: int, span: Span) -> Iterator[bytes]:
    """Pieces of whole names. A text of one piece is checked in full before any of it is given."""
    (start, stop), rest, found = span, b"", 0
    while True:
        end = min(stop, start + text.chunk_rows)
        piece, rest = rest + text.read(start, end).tobytes(), b""
        if end < stop:
            piece, separator, rest = piece.rpartition(b"\0")
        if end == stop or separator:
            found += piece.count(b"\0") + 1
            if not (found == count if end == stop else found < count) or not _is_utf8(piece):
                raise text.damage(start, f"it does not hold the {count} names expected")
            yield piece
        if end == stop:
            return
        start = end


def _is_utf8(piece: bytes) -> bool:
    try:
        piece.decode()
    except UnicodeDecodeError:
        return False
    return True
