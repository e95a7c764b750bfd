"""The problem that is made of some scenarios of another."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Segment, at_nodes
from ooc_solver.reduction.scenarios import LABELS_AT_A_TIME, by_class, labels_at
from ooc_solver.runtime.budget import Budget
from ooc_solver.runtime.spool import Spool, TextSpool

_NODE_BYTES = 160  # the peak for each node: its arrays here, and those that make them


@dataclass(frozen=True, slots=True)
class KeptScenario:
    """A scenario of a reduced problem.

    Attributes:
        node: The number of its last node in the full tree.
        label: That node's label, or None if the tree has no labels.
        probability: Its probability in the reduced tree.
    """

    node: int
    label: str | None
    probability: float


class _KeptNodes(NamedTuple):
    """Of one class."""

    sources: Ints  # their indices in the full tree's class, ascending
    parents: Ints
    probabilities: Floats


class ReducedProblem(Problem):
    """What `reduce` gives: a problem with its own copy of the kept nodes' numbers.

    Attributes:
        distance: The Kantorovich distance between the full tree's scenarios and these.
        relative_distance: That, as a share of the distance that the best single scenario leaves.
        candidates: How many scenarios the selection chose from.
        kept: The scenarios, in the order of their last nodes, each with `node`, `label` and `probability`.
    """

    distance: float
    relative_distance: float
    candidates: int
    kept: list[KeptScenario]

    def __init__(self, source: Problem, numbers: Ints, masses: Floats, budget: Budget) -> None:
        """`numbers` are the ascending last nodes of the scenarios, and `masses` their probabilities."""
        found = _kept_nodes(source, numbers, masses, budget)
        self._nodes = list(found.values())
        self._variants: dict[tuple[int, str], Ints] = {}
        self._values, self._starts = Spool(np.float64, folder=budget.folder), dict[tuple[int, str], int]()
        places = {-1: -1} | {class_index: place for place, class_index in enumerate(found)}
        classes = [self._copied(source, class_index, places) for class_index in found]
        super().__init__(source.name, classes, source.maximize)
        self._labels = _copied_labels(source, found) if source.is_labelled else None
        self.probabilities_checked = source.probabilities_checked
        labels: list[str | None] = []
        for class_index, _, nodes in by_class(source, numbers):
            labels += labels_at(source, class_index, nodes) if source.is_labelled else [None] * len(nodes)
        self.kept = list(map(KeptScenario, numbers.tolist(), labels, masses.tolist()))

    def hold_in_memory(self, most: int) -> bool:
        """Whether it now needs no temporary file, for which its tables must fit in so many bytes."""
        if 8 * len(self._values) > most or (self._labels is not None and self._labels.is_in_file):
            return False
        self._values.load()
        return True

    @staticmethod
    def most_bytes(source: Problem, scenarios: int) -> int:
        """What so many scenarios would claim, with twice the usual number of operational nodes."""
        counts = [1]
        for own, is_operational in zip(source.classes[1:], source.is_operational[1:], strict=True):
            usual = counts[own.parent] * own.count // max(source.classes[own.parent].count, 1)
            counts.append(min(own.count, 2 * usual + 1 if is_operational else scenarios))
        return _NODE_BYTES * sum(counts)

    def _copied(self, source: Problem, class_index: int, places: dict[int, int]) -> NodeClass:
        own, place = source.classes[class_index], places[class_index]
        nodes, fields = self._nodes[place].sources, dict(own.fields)
        for name, field in own.fields.items():
            if not field.varies:
                continue
            variants = at_nodes(partial(_variants, source, name), class_index, nodes)
            rows, variants = np.unique(variants, return_inverse=True)
            if len(rows) == 1:
                fields[name] = Field(field.expand(source.table(class_index, name, rows))[0])
                continue
            fields[name] = replace(field, variants=len(rows))
            self._variants[place, name], self._starts[place, name] = (
                variants.astype(np.int64),
                len(self._values),
            )
            step = max(1, BATCH_VALUES // len(field.varying))
            for start in range(0, len(rows), step):
                self._values.append(source.table(class_index, name, rows[start : start + step]).ravel())
        return replace(own, parent=places[own.parent], count=len(nodes), fields=fields)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes and the counts, with the keys of `reduce --json`."""
        return {
            "scenarios": len(self.kept),
            "nodes": self.first_nodes[-1],
            "distance": self.distance,
            "relative_distance": self.relative_distance,
            "candidates": self.candidates,
            "kept": list(map(asdict, self.kept)),
        }

    def parents(self, segment: Segment) -> Ints:
        return self._nodes[segment.class_index].parents[segment.start : segment.stop].copy()

    def probabilities(self, segment: Segment) -> Floats:
        return self._nodes[segment.class_index].probabilities[segment.start : segment.stop].copy()

    def first_child(self, class_index: int, parent: int) -> int:
        return int(self._nodes[class_index].parents.searchsorted(parent))

    def variants(self, segment: Segment, field: str) -> Ints:
        return self._variants[segment.class_index, field][segment.start : segment.stop].copy()

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        first, width = self._starts[class_index, field], len(self.classes[class_index].fields[field].varying)

        def read(run: Segment) -> Floats:
            return self._values.read(first + run.start * width, first + run.stop * width).reshape(-1, width)

        return at_nodes(read, class_index, rows, max(1, BATCH_VALUES // width))

    def labels(self, segment: Segment) -> list[str] | None:
        if self._labels is None:
            return None
        first = self.first_nodes[segment.class_index]
        return self._labels.read(first + segment.start, first + segment.stop)

    @property
    def resident_bytes(self) -> int:
        arrays = [*self._variants.values(), *(array for own in self._nodes for array in own)]
        names = sum(own.columns.nbytes + own.rows.nbytes for own in self.classes)
        spools = self._values.resident_bytes + (self._labels.resident_bytes if self._labels else 0)
        kept = sum(200 + len(scenario.label or "") for scenario in self.kept)
        return super().resident_bytes + sum(array.nbytes for array in arrays) + names + spools + kept


def _kept_nodes(source: Problem, numbers: Ints, masses: Floats, budget: Budget) -> dict[int, _KeptNodes]:
    """By class, in ascending order: the scenarios' paths, and all the operational nodes below them."""
    paths = _paths(source, numbers, masses, budget)
    found = {0: _KeptNodes(np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1))}
    count = sum(len(nodes) for nodes, _ in paths.values())
    for class_index, own in enumerate(source.classes):
        if class_index and class_index in paths:
            nodes, mass = paths[class_index]
            parents = found[own.parent].sources.searchsorted(at_nodes(source.parents, class_index, nodes))
            found[class_index] = _KeptNodes(nodes, parents, mass)
        elif source.is_operational[class_index] and own.parent in found:
            pieces = []
            for piece in _children(source, class_index, found[own.parent].sources):
                count += len(piece.sources)
                budget.claim("reduced tree", _NODE_BYTES * count)
                pieces.append(piece)
            if pieces:
                found[class_index] = _KeptNodes(*map(np.concatenate, zip(*pieces, strict=True)))
    return _conditional(source, found)


def _paths(source: Problem, numbers: Ints, masses: Floats, budget: Budget) -> dict[int, tuple[Ints, Floats]]:
    """By class: the nodes on the scenarios' paths, and the probability of reaching each."""
    parts = {k: [(nodes, masses[run])] for k, run, nodes in by_class(source, numbers)}
    paths, count = {}, 0
    for class_index in reversed(range(len(source.classes))):
        if class_index not in parts:
            continue
        nodes, mass = map(np.concatenate, zip(*parts.pop(class_index), strict=True))
        nodes, index = np.unique(nodes, return_inverse=True)
        mass = np.bincount(index, mass).astype(float)
        paths[class_index] = nodes, mass
        count += len(nodes)
        budget.claim("reduced tree", _NODE_BYTES * count)
        above = at_nodes(source.parents, class_index, nodes)
        parts.setdefault(source.classes[class_index].parent, []).append((above, mass))
    return paths


def _children(source: Problem, class_index: int, parents: Ints) -> Iterator[_KeptNodes]:
    """All children that some ascending nodes have in one class."""
    for run in np.split(parents, np.flatnonzero(np.diff(parents) > 64) + 1):  # a search costs more than a gap
        span = Segment(source.classes[class_index].parent, int(run[0]), int(run[-1]) + 1)
        for segment in source.children(span, class_index).pieces(WINDOW):
            owners = source.parents(segment)
            places = parents.searchsorted(owners)
            if len(own := np.flatnonzero(parents[places] == owners)):
                yield _KeptNodes(segment.start + own, places[own], source.probabilities(segment)[own])


def _conditional(source: Problem, found: dict[int, _KeptNodes]) -> dict[int, _KeptNodes]:
    """Strategic nodes go from path probabilities to conditional ones.

    Below a node of probability zero, the children that are kept have equal ones.
    """
    for class_index, above in list(found.items()):
        children = [k for k in source.successors(class_index) if k in found]
        if not children:
            continue
        parents = np.concatenate([found[k].parents for k in children])
        masses = np.concatenate([found[k].probabilities for k in children])
        totals, counts = (np.bincount(parents, own, len(above.sources)) for own in (masses, None))
        for child in children:
            _, own, mass = found[child]
            shares = np.divide(mass, totals[own], out=1 / counts[own], where=totals[own] > 0)
            found[child] = found[child]._replace(probabilities=shares)
    return found


def _copied_labels(source: Problem, found: dict[int, _KeptNodes]) -> TextSpool:
    labels = TextSpool()
    for class_index, (nodes, _, _) in found.items():
        for start in range(0, len(nodes), LABELS_AT_A_TIME):
            labels.append(labels_at(source, class_index, nodes[start : start + LABELS_AT_A_TIME]))
    return labels


def _variants(source: Problem, field: str, segment: Segment) -> Ints:
    return source.variants(segment, field)
