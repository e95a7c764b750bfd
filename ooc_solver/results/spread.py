"""A cluster's workers save a solution. The driver writes only the chunks that several of them share."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.io.store.pool import Span
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.results.value_arrays import ARRAYS, BUFFERED_CHUNKS, is_packed, widths_of, with_costs
from ooc_storage import Draft, SharedArrayWriter

SegmentWork = Callable[[Problem, Solution, list[Segment]], Iterable[Any]]
PACKED = "packed"
SMALLEST_CHUNK = 2**12


@dataclass(frozen=True)
class SpreadSolution:
    """A solution that lies on a cluster's workers.

    `collect` has each worker call a function on a run of segments, and gives their answers in that order.
    """

    read: Callable[[Segment], Values]
    can_write: Callable[[Any], bool]  # whether the workers share a place
    collect: Callable[[SegmentWork], Iterator[Any]]


def write_spread(
    draft: Draft, problem: Problem, solution: SpreadSolution, segments: Iterable[Segment]
) -> dict[int, Span]:
    """Gives where each packed class lies."""
    classes, spans, length = problem.classes, {}, 0
    for class_index, _, _ in segments:
        if is_packed(classes[class_index], len(classes)):
            spans[class_index] = length, length + sum(widths_of(classes[class_index]))
            length = spans[class_index][1]
    shapes: dict[str, tuple[int, ...]] = {PACKED: (length,)}
    for class_index, node_class in enumerate(classes):
        if class_index not in spans:
            for name, width in zip(ARRAYS, widths_of(node_class), strict=True):
                shapes[f"classes/{class_index}/{name}"] = int(node_class.count), width
    # A worker holds up to three unfinished chunks of each array. Sizes that follow the square roots of the
    # arrays' own give the fewest files for that memory.
    roots = {name: math.sqrt(math.prod(shape)) for name, shape in shapes.items()}
    scale = BUFFERED_CHUNKS * draft.chunk_bytes / (2 * sum(roots.values()))
    arrays = {
        name: SharedArrayWriter(
            draft.place(name), np.float64, shape, max(int(scale * roots[name]), SMALLEST_CHUNK)
        )
        for name, shape in shapes.items()
    }
    for array in arrays.values():
        array.create()
    for name, start, rows in solution.collect(partial(_write_run, arrays, spans)):
        arrays[name].put(start, rows)
    for name, array in arrays.items():
        assert not array.finish(), f"the workers left out some rows of {name}"
    return spans


def _write_run(
    arrays: dict[str, SharedArrayWriter],
    spans: dict[int, Span],
    problem: Problem,
    solution: Solution,
    segments: list[Segment],
) -> Iterator[tuple[str, int, Floats]]:
    """On a worker. Gives the rows that fill no chunk."""
    for segment in segments:
        parts = with_costs(problem, segment, solution.read(segment))
        if segment.class_index in spans:
            arrays[PACKED].put(spans[segment.class_index][0], np.concatenate(parts, axis=None))
            continue
        for name, rows in zip(ARRAYS, parts, strict=True):
            arrays[f"classes/{segment.class_index}/{name}"].put(segment.start, rows)
    for name, array in arrays.items():
        yield from ((name, start, rows) for start, rows in array.finish())
