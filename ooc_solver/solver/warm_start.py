"""An earlier result as a solution of another problem, whose numbers or tree may differ.

Each class takes the earlier one with the same columns and rows. Each node takes a child of the node that its
parent took: the one with its own label, or else the one in its own place among the siblings.
"""

import os
from functools import cache, lru_cache

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.errors import InputError
from ooc_solver.method import WarmStart
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.names import Names
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution, Values
from ooc_solver.model.tree import WINDOW, Segment, Tree, at_nodes
from ooc_solver.results.result import Result
from ooc_solver.results.store import open_result
from ooc_solver.runtime.log import Log

GROWTH = 2  # of the count of nodes
MOST_LABELS = 2**17  # of the earlier nodes that one segment chooses among; beyond that, places decide


def starting_values(problem: Problem, given: object, log: Log) -> WarmStart | None:
    """None if the result holds no point. Raises InputError if it is of another model."""
    result = open_result(given) if isinstance(given, str | os.PathLike) else given
    assert isinstance(result, Result)
    classes = matching_classes(problem, result.tree)
    if classes[0] is None:
        raise InputError(
            f"the warm start is a result of another model: {_difference(problem, result.tree)}; "
            "it needs the same columns and rows, and so the same kinds of risk"
        )
    if result.status in ("infeasible", "unbounded") or not np.isfinite(result.objective):
        log.note(f"The warm start is a result with no point ({result.status}), so the start is cold.")
        return None
    return matched(problem, result, classes)


def matched(problem: Problem, result: Result, classes: list[int | None]) -> WarmStart:
    has_grown = problem.first_nodes[-1] >= GROWTH * result.tree.first_nodes[-1]
    return WarmStart(MatchedSolution(problem, result.tree, result.solution, classes), has_grown)


def matching_classes(tree: Tree, earlier: Tree) -> list[int | None]:
    """Of those with the same names, a child of the parent's match comes first, and then a namesake."""
    digest = cache(Names.digest)
    candidates: dict[tuple[bytes, bytes], list[int]] = {}
    for index, other in enumerate(earlier.classes):
        if other.count:
            candidates.setdefault((digest(other.columns), digest(other.rows)), []).append(index)
    found: list[int | None] = []
    for index, own in enumerate(tree.classes):
        same = candidates.get((digest(own.columns), digest(own.rows)), [])
        if index == 0:
            found.append(0 if same[:1] == [0] else None)
            continue
        if (parent := found[own.parent]) is not None:
            same = [k for k in earlier.child_classes[parent] if k in same] or same
        found.append(
            next((k for k in same if earlier.classes[k].name == own.name), same[-1] if same else None)
        )
    return found


def _difference(tree: Tree, earlier: Tree) -> str:
    for noun in ("columns", "rows"):
        own, other = (getattr(of.classes[0], noun) for of in (tree, earlier))
        if len(own) != len(other):
            return f"its root has {len(other):,} {noun}, not {len(own):,}"
        names = ((name for piece in of.lists() for name in piece) for of in (own, other))
        for wanted, found in zip(*names, strict=True):
            if wanted != found:
                return f"its root has {found!r} in place of {wanted!r}"
    raise AssertionError("the roots have the same names")


class MatchedSolution:
    """A class with no match has zeros."""

    def __init__(self, tree: Tree, earlier: Tree, values: Solution, classes: list[int | None]) -> None:
        self._tree, self._earlier, self._values, self._classes = tree, earlier, values, classes
        self._has_labels = tree.is_labelled and earlier.is_labelled
        self._places = lru_cache(maxsize=2)(self._labelled_places)
        self._is_same = [True]
        for own, match in zip(tree.classes[1:], classes[1:], strict=True):
            other = None if match is None else earlier.classes[match]
            is_below = other is not None and other.parent == classes[own.parent] and self._is_same[own.parent]
            self._is_same.append(is_below and other is not None and other.count == own.count)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return MatchedSolution, (self._tree, self._earlier, self._values, self._classes)

    def read(self, segment: Segment) -> Values:
        own = self._tree.classes[segment.class_index]
        columns, rows = len(own.columns), len(own.rows)
        if (match := self._classes[segment.class_index]) is None or not segment.size:
            return Values(*(np.zeros((segment.size, width)) for width in (columns, rows, columns)))
        nodes = self.origins(segment)
        if (np.diff(nodes) == 1).all():
            return self._values.read(Segment(match, int(nodes[0]), int(nodes[-1]) + 1))
        window = max(1, BATCH_VALUES // (1 + 2 * columns + rows))
        joined = at_nodes(lambda part: np.hstack(self._values.read(part)), match, nodes, window)
        return Values(*np.split(joined, [columns, columns + rows], axis=1))

    def origins(self, segment: Segment) -> Ints:
        """The earlier node that each one takes its values from, as an index into the matching class."""
        tree, earlier, class_index = self._tree, self._earlier, segment.class_index
        match, parent = self._classes[class_index], tree.classes[class_index].parent
        assert match is not None
        nodes, count = np.arange(segment.start, segment.stop), earlier.classes[match].count
        if self._is_same[class_index] and (
            not self._has_labels
            or tree.labels(segment) == earlier.labels(segment._replace(class_index=match))
        ):
            return nodes
        if class_index == 0 or earlier.classes[match].parent != self._classes[parent]:
            return nodes % count
        parents = tree.parents(segment)
        above = at_nodes(self.origins, parent, parents)
        first, stop = (_first_children(earlier, match, above + after) for after in (0, 1))
        places = nodes - _first_children(tree, class_index, parents)
        found = np.where(stop > first, first + places % np.maximum(stop - first, 1), nodes % count)
        candidates = Segment(match, int(first.min()), int(stop.max()))
        if self._has_labels and 0 < candidates.size <= MOST_LABELS:
            known, keys = (
                self._places(candidates),
                zip(above.tolist(), tree.labels(segment) or (), strict=True),
            )
            found = np.fromiter(map(known.get, keys, found.tolist()), np.int64)
        return found

    def _labelled_places(self, segment: Segment) -> dict[tuple[int, str], int]:
        keys = zip(self._earlier.parents(segment).tolist(), self._earlier.labels(segment) or (), strict=True)
        return dict(zip(keys, range(segment.start, segment.stop), strict=True))


def _first_children(tree: Tree, class_index: int, parents: Ints) -> Ints:
    """`Tree.first_child` for each of some parents."""
    start, stop = (tree.first_child(class_index, int(parent)) for parent in (parents.min(), parents.max()))
    found = np.full(len(parents), start, np.int64)
    for piece in Segment(class_index, start, stop).pieces(WINDOW):
        found += tree.parents(piece).searchsorted(parents)
    return found
