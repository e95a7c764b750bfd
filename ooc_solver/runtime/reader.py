"""Any segment of a vector, whatever its chunks."""

import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.model.problem import Segment
from ooc_solver.runtime.workspace import Vector
from ooc_storage import Records


class VectorReader:
    """Each thread remembers its last record."""

    def __init__(self, chunks: Sequence[Sequence[Segment]], vector: Vector, records: Records) -> None:
        self._chunks, self._vector, self._records = chunks, vector, records
        self._places: list[list[tuple[int, int, int]]] = [[] for _ in vector.widths]
        for number, segments in enumerate(chunks):
            for place, segment in enumerate(segments):
                self._places[segment.class_index].append((segment.start, number, place))
        self._last = threading.local()

    def arrays(self, segment: Segment) -> list[NDArray[Any]]:
        pieces = list(self._pieces(segment))
        return pieces[0] if len(pieces) == 1 else [np.concatenate(part) for part in zip(*pieces, strict=True)]

    def _pieces(self, segment: Segment) -> Iterator[list[NDArray[Any]]]:
        places, last = self._places[segment.class_index], self._last
        for index in range(bisect_right(places, segment.start, key=lambda place: place[0]) - 1, len(places)):
            start, number, place = places[index]
            if start >= segment.stop:
                return
            if getattr(last, "number", None) != number:
                last.number = last.record = None
                last.record, last.starts, last.number = self._records.read(number, np.empty), {}, number
            arrays = self._vector.split(last.record, self._chunks[number], place, last.starts)
            yield [array[max(segment.start - start, 0) : segment.stop - start] for array in arrays]
