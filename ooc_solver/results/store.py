"""Results on disk, as Zarr groups. `docs/reference/store-format.md` has the layout."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.io.store import content
from ooc_solver.io.store.outline import Outline, OutlineWriter, outline_bytes
from ooc_solver.io.store.pool import Span, class_entries, root_entry
from ooc_solver.jsonable import strict
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.results.result import Result, SolveHistory, StoredArrays
from ooc_solver.results.spread import SpreadSolution, write_spread
from ooc_solver.results.value_arrays import ARRAYS, BUFFERED_CHUNKS, is_packed, widths_of, with_costs
from ooc_storage import (
    ArrayReader,
    ArrayWriter,
    Draft,
    Format,
    Group,
    Location,
    Place,
    StorageError,
    claim,
    locate,
)

RESULT = Format("ooc-solver result", version=1, noun="result", landmark="packed")

_NON_FINITE = "$float"


def claim_result(
    path: Location | Place, *, overwrite: bool = False, resume: bool = False
) -> AbstractContextManager[None]:
    """Hold a result's folder for the length of a solve. It must be absent, empty or a result.

    A finished result is refused unless `overwrite` or `resume`, and stays readable until it is replaced.
    """
    return claim(locate(path), RESULT, overwrite=overwrite or resume)


def write_result(
    path: Location | Place,
    problem: Problem,
    solution: Solution,
    segments: Iterable[Segment],
    summary: Mapping[str, Any],
    *,
    overwrite: bool = False,
    locked: bool = False,
    fingerprint: str | None = None,
    history: SolveHistory | None = None,
) -> None:
    """Save a solution, reading it in the order of `segments`, which ascend without gaps in each class.

    Pass `locked` inside `claim_result`, and the problem's `fingerprint` if it is already known.
    Whatever else the folder holds, such as a checkpoint, is left alone.
    """
    folder, saved = locate(path), _encode_summary(summary)
    hold = nullcontext() if locked else claim_result(path, overwrite=overwrite)
    with hold, Draft(folder, RESULT) as draft:
        spans = _write_values(draft, problem, solution, segments)
        outline = OutlineWriter(draft, problem)
        for class_index in range(len(problem.classes)):
            for segment in content.segments(problem, class_index):
                outline.add_nodes(problem.parents(segment), problem.probabilities(segment))
        attributes = outline.close()
        for class_index, span in spans.items():
            attributes["classes"][class_index]["packed"] = span
        fingerprint = fingerprint or content.fingerprint(problem)
        about = {"name": problem.name, "maximize": bool(problem.maximize), "labelled": problem.is_labelled}
        stored_history = {"plan": history.plan, "history": history.iterations} if history else {}
        record = {"summary": saved, "course": strict(stored_history)}
        draft.commit({**about, "fingerprint": fingerprint, **record, **attributes})


def open_result(path: Location | Place) -> Result:
    """Open a result that a solve saved with `out`.

    Args:
        path: The result's path or URL.

    Returns:
        The result, whose values are read on request.
    """
    group = Group(locate(path), RESULT)
    root, outline = root_entry(group), _ResultOutline(group)
    summary = json.loads(json.dumps(root.get("summary", dict)), object_hook=_decode_float)
    solution = _StoredSolution(group, outline)
    saved = StoredArrays(root.get("name", str), root.get("maximize", bool), solution.read_part)
    fingerprint, stored = root.get("fingerprint", str), root.get("course", dict)
    history = SolveHistory(stored.get("plan", {}), stored.get("history", [])) if stored else None
    return Result(summary, outline, solution, fingerprint, history, saved, reopener(group.folder))


def reopener(place: Place) -> Callable[[dict[str, Any]], Result]:
    """How a pickle of the result in a place opens it again, given its summary."""
    return partial(_reopen, str(place))


def _reopen(location: str, summary: dict[str, Any]) -> Result:
    result = open_result(location)
    keys = ("status", "objective", "iterations", "variables")
    if any(
        str(getattr(result, key)) != str(summary[key]) for key in keys
    ):  # as text, since NaN differs from itself
        raise StorageError(f"{location} holds another result than the one that was pickled")
    return result


def result_bytes(problem: Problem) -> int:
    """The disk that a result needs, estimated from counts alone."""
    values = 8 * sum(int(node_class.count) * sum(widths_of(node_class)) for node_class in problem.classes)
    unpacked = sum(not is_packed(node_class, len(problem.classes)) for node_class in problem.classes)
    return outline_bytes(problem) + values + values // 100 + unpacked * 2**16


def _write_values(
    draft: Draft, problem: Problem, solution: Solution, segments: Iterable[Segment]
) -> dict[int, Span]:
    """Gives where each packed class lies."""
    draft.add_group("classes")
    if isinstance(solution, SpreadSolution) and solution.can_write(draft.place("classes")):
        return write_spread(draft, problem, solution, segments)
    values = _ValuesWriter(draft, problem)
    for segment in segments:
        if segment.size:
            values.add(segment, solution.read(segment))
    return values.close()


class _ValuesWriter:
    """Classes share one allowance for chunks that are not yet full. Past it, the fullest are flushed."""

    def __init__(self, draft: Draft, problem: Problem) -> None:
        self._draft, self._problem = draft, problem
        self._classes = problem.classes
        self._done = [0] * len(problem.classes)
        self._open: dict[int, list[ArrayWriter]] = {}
        self._packed = ArrayWriter(draft.place("packed"), np.float64)
        self._spans: dict[int, Span] = {}
        self._buffered, self._allowance = 0, BUFFERED_CHUNKS * draft.chunk_bytes
        # Smaller chunks for many classes, so that each is flushed only a few times.
        arrays = 3 * sum(node_class.count > 1 for node_class in problem.classes)
        self._chunk_bytes = min(max(4 * self._allowance // max(arrays, 1), 2**17), draft.chunk_bytes)

    def add(self, segment: Segment, values: Values) -> None:
        class_index, node_class = segment.class_index, self._classes[segment.class_index]
        if segment.start != self._done[class_index] or segment.stop > node_class.count:
            raise ValueError(f"{segment} does not follow node {self._done[class_index]} of its class")
        if [part.shape for part in values] != [(segment.size, width) for width in widths_of(node_class)[:-1]]:
            raise ValueError(f"the values of {segment} have the wrong shape")
        self._done[class_index] = segment.stop
        parts = with_costs(self._problem, segment, values)
        if is_packed(node_class, len(self._classes)):
            start = self._packed.written
            for part in parts:
                self._packed.append(part[0])
            self._spans[class_index] = start, self._packed.written
            return
        if class_index not in self._open:
            self._open[class_index] = self._create(class_index)
        for array, part in zip(self._open[class_index], parts, strict=True):
            self._buffered -= array.buffered_bytes
            array.append(part)
            if segment.stop == node_class.count:
                array.close()
            self._buffered += array.buffered_bytes
            if self._buffered > self._allowance:
                self._make_room()
        if segment.stop == node_class.count:
            del self._open[class_index]

    def close(self) -> dict[int, Span]:
        """Where each packed class lies."""
        for class_index, node_class in enumerate(self._classes):
            if self._done[class_index] != node_class.count:
                raise ValueError(
                    f"the segments stop at node {self._done[class_index]} of class {class_index}"
                )
            if not node_class.count:
                for array in self._create(class_index):
                    array.close()
        self._packed.close()
        return self._spans

    def _make_room(self) -> None:
        arrays = sorted(chain(*self._open.values()), key=lambda array: array.buffered_bytes)
        while self._buffered > self._allowance * 7 // 8:
            self._buffered -= arrays[-1].buffered_bytes
            arrays.pop().flush()

    def _create(self, class_index: int) -> list[ArrayWriter]:
        node_class = self._classes[class_index]
        places = (self._draft.place(f"classes/{class_index}/{name}") for name in ARRAYS)
        return [
            ArrayWriter(place, np.float64, int(node_class.count), width, chunk_bytes=self._chunk_bytes)
            for place, width in zip(places, widths_of(node_class), strict=True)
        ]


def _reopened(location: str, part: str) -> Any:
    return getattr(open_result(location), part)


class _ResultOutline(Outline):
    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the result for itself."""
        return _reopened, (str(self._group.folder), "tree")


class _StoredSolution:
    def __init__(self, group: Group, outline: Outline) -> None:
        self._group = group
        self._classes = outline.classes
        self._packed = group.array("packed", np.float64, (None,))
        self._spans: dict[int, Span] = {}
        for class_index, entry in enumerate(class_entries(group)):
            if "packed" in entry:
                start, stop = self._spans[class_index] = entry.span("packed", len(self._packed))
                own = self._classes[class_index]
                fits = own.count == 1 and stop - start == sum(widths_of(own))
                entry.require(fits, "does not match its packed values")
        self._arrays = lru_cache(maxsize=256)(self._open)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (str(self._group.folder), "solution")

    def read(self, segment: Segment) -> Values:
        return Values(*(self.read_part(segment, name) for name in Values._fields))

    def read_part(self, segment: Segment, name: str) -> Floats:
        (class_index, start, stop), part = segment, ARRAYS.index(name)
        if class_index not in self._spans:
            return self._arrays(class_index)[part].read(start, stop)
        widths = widths_of(self._classes[class_index])
        first = self._spans[class_index][0] + sum(widths[:part])
        return self._packed.read(first, first + widths[part])[None][start:stop]

    def _open(self, class_index: int) -> list[ArrayReader]:
        node_class = self._classes[class_index]
        return [
            self._group.array(f"classes/{class_index}/{name}", np.float64, (node_class.count, width))
            for name, width in zip(ARRAYS, widths_of(node_class), strict=True)
        ]


def _encode_summary(summary: Mapping[str, Any]) -> Any:
    """Strict JSON, which has no NaN or infinity."""
    text = json.dumps(dict(summary), default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda word: {_NON_FINITE: word})


def _decode_float(content: dict[str, Any]) -> Any:
    word = content.get(_NON_FINITE)
    return float(word) if word in ("NaN", "Infinity", "-Infinity") else content
