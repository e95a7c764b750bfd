"""A tree in which each node of some classes is replaced by a subtree of blocks.

The top block takes the node's place, and holds the columns that its children see. Below it, a block's
probability is its part of the leaves, and its costs are divided by that. The method then treats the blocks as
it would treat scenarios, and their duals are conditional in the same way.
"""

import gc
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.blocks.classes import BlockClass, block_classes
from ooc_solver.blocks.dissection import dissect
from ooc_solver.blocks.forward import BlockValues
from ooc_solver.blocks.graph import Incidence
from ooc_solver.blocks.pieces import BlockLayouts, NoCutError
from ooc_solver.model.classes import NodeClass, Pattern
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.model.transform import Regrouped
from ooc_solver.model.tree import at_nodes
from ooc_solver.model.validation import validate
from ooc_solver.runtime import machine

MOST_WORK, CHEAP_WORK = 2e4, 1e8  # for each entry of a node, and in all


def cut(
    model: Problem, reasons: Mapping[int, str], is_needed: bool, folder: Path | None, may_spill: bool
) -> tuple[Problem, list[str]]:
    """Cut the classes that `reasons` names, where they have a good cut. Also gives a note on each.

    Unless the cuts are needed, to fit the budget, one that would be slow does not count as good.
    """
    cuts: dict[int, list[BlockClass]] = {}
    notes = []
    for class_index, reason in reasons.items():
        whole = model.classes[class_index]
        subject = f"{'the node' if whole.count == 1 else 'each node'} of {whole.name!r}"
        try:
            parts = _cut_class(model, class_index, cuts.get(whole.parent), folder)
            if not is_needed and whole.blocks is None:
                _refuse_if_slow(whole, parts)
        except NoCutError as error:
            notes.append(f"{subject} is left whole, since {error}")
        else:
            cuts[class_index] = parts
            notes.append(f"{subject} is cut {reason}: {_describe(parts)}")
            for part in () if may_spill else parts:
                part.keep_in_memory()
        gc.collect()
        machine.trim_heap()
    if not cuts:
        return model, notes
    validate(model)
    return CutProblem(model, cuts), notes


def _cut_class(
    model: Problem, class_index: int, above: list[BlockClass] | None, folder: Path | None
) -> list[BlockClass]:
    whole = model.classes[class_index]
    on_top = [model.states[class_index], whole.summed.columns]
    if class_index == 0 and len(model.expectations):
        on_top.append(whole.W.columns[np.isin(whole.W.rows, model.expectations)])
    graph = Incidence.of(whole.W, len(whole.rows), len(whole.columns))
    spans = dissect(whole, graph, np.concatenate(on_top))
    if spans.leaves < 2:
        raise NoCutError("no small set of rows and columns parts it")
    parent_columns = len(model.classes[whole.parent].columns) if class_index else 0
    pieces = BlockLayouts(whole, graph, spans, parent_columns)
    del spans
    return block_classes(whole, pieces, _top_places(above, "columns", parent_columns), folder)


def _refuse_if_slow(whole: NodeClass, parts: list[BlockClass]) -> None:
    """A block's dense work is about the cube of its links, to its parent and to its children."""
    links = [len(np.unique(part.node_class.T.columns)) for part in parts]
    widest = np.zeros(parts[-1].level + 2, np.int64)  # of each level
    np.maximum.at(widest, [part.level for part in parts], links)
    work = sum(
        part.count * float(up + widest[part.level + 1]) ** 3 for part, up in zip(parts, links, strict=True)
    )
    if work > MOST_WORK * (len(whole.W) + len(whole.T) + len(whole.Q)) + CHEAP_WORK:
        raise NoCutError(f"blocks with {max(links):,} linking columns would be slower")


def _top_places(parts: list[BlockClass] | None, lines: str, count: int) -> Ints:
    """Where the top block has each of a node's columns or rows, if it does. Those on top keep their order."""
    if parts is None:
        return np.arange(count, dtype=np.int32)
    places, numbers = np.full(count, -1, np.int32), parts[0].map(lines, 0, 1)[0]
    places[numbers[numbers >= 0]] = np.flatnonzero(numbers >= 0)
    return places


def _describe(parts: list[BlockClass]) -> str:
    depth = parts[-1].level
    leaves = [part for part in parts if part.level == depth]
    largest = max(len(part.node_class.columns) for part in leaves)
    linking = max(len(np.unique(part.node_class.T.columns)) for part in parts[1:])
    return (
        f"{sum(part.count for part in leaves):,} blocks of {len(leaves)} pattern(s) under {depth} level(s), "
        f"each with at most {largest:,} columns of its own and {linking:,} linking ones"
    )


class _Origin(NamedTuple):
    class_index: int  # in the source
    part: BlockClass | None  # None if the class is as it was

    @property
    def blocks(self) -> int:
        """In one node of the source."""
        return self.part.count if self.part else 1


class CutProblem(Regrouped):
    """Node `n * blocks + b` of a class is its block b of the source's node n."""

    def __init__(self, source: Problem, cuts: Mapping[int, list[BlockClass]]) -> None:
        self.source, self.cuts = source, cuts
        self._origins: list[_Origin] = []
        self.tops: list[int] = []  # for each class of the source, the class that takes its place
        classes: list[NodeClass] = []
        for class_index, whole in enumerate(source.classes):
            self.tops.append(top := len(classes))
            parts = cuts.get(class_index)
            self._origins += [_Origin(class_index, part) for part in parts or [None]]  # type: ignore[list-item]
            classes.append(self._top_class(class_index, whole))
            classes += [replace(part.node_class, parent=top + part.level - 1) for part in (parts or [])[1:]]
        super().__init__(source, classes)
        self._last = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _last=threading.local())

    def _top_class(self, class_index: int, whole: NodeClass) -> NodeClass:
        cuts, classes, summed = self.cuts, self.source.classes, whole.summed
        top = cuts[class_index][0].node_class if class_index in cuts else whole
        if class_index not in cuts and whole.parent in cuts:
            places = _top_places(cuts[whole.parent], "columns", len(classes[whole.parent].columns))
            top = replace(top, T=Pattern(whole.T.rows, places[whole.T.columns]))
        if len(summed):
            rows = _top_places(cuts.get(0), "rows", len(classes[0].rows))[summed.rows]
            summed = Pattern(
                rows, _top_places(cuts.get(class_index), "columns", len(whole.columns))[summed.columns]
            )
        return replace(top, parent=self.tops[whole.parent] if class_index else -1, summed=summed)

    def _in_source(self, segment: Segment) -> Segment:
        """For a class of top blocks, or of whole nodes."""
        return segment._replace(class_index=self._origins[segment.class_index].class_index)

    def parents(self, segment: Segment) -> Ints:
        part = self._origins[segment.class_index].part
        if part is None or part.level == 0:
            return self.source.parents(self._in_source(segment))
        nodes, blocks = np.divmod(np.arange(segment.start, segment.stop), part.count)
        return nodes * self._origins[self.classes[segment.class_index].parent].blocks + part.parents[blocks]

    def first_child(self, class_index: int, parent: int) -> int:
        source_class, part = self._origins[class_index]
        if part is None or part.level == 0:
            return self.source.first_child(source_class, parent)
        node, block = divmod(int(parent), self._origins[self.classes[class_index].parent].blocks)
        return node * part.count + int(part.parents.searchsorted(block))

    def probabilities(self, segment: Segment) -> Floats:
        part = self._origins[segment.class_index].part
        if part is None or part.level == 0:
            return self.source.probabilities(self._in_source(segment))
        return part.probabilities[np.arange(segment.start, segment.stop) % part.count]

    def variants(self, segment: Segment, field: str) -> Ints:
        part = self._origins[segment.class_index].part
        if part is None or field == "constant":
            return self.source.variants(self._in_source(segment), field)
        nodes = np.arange(segment.start, segment.stop)
        return nodes if part.is_random[field] else nodes % part.count

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        source_class, part = self._origins[class_index]
        if part is None or field == "constant":
            return self.source.table(source_class, field, rows)
        table = np.empty((len(rows), len(self.classes[class_index].fields[field].varying)))
        for values, row in zip(table, rows.tolist(), strict=True):  # blocks, which are large
            node, block = divmod(row, part.count)
            values[:] = part.varying_values(field, block, partial(self._node_values, source_class, node))
        return table

    def _node_values(self, class_index: int, node: int, field: str) -> Floats:
        """Each thread remembers the last node of each field, since its blocks are read one after another."""
        remembered = vars(self._last)
        if remembered.get(field, (None,))[0] != (class_index, node):
            remembered.pop(field, None)
            variant = self.source.variants(Segment(class_index, node, node + 1), field)
            remembered[field] = (class_index, node), self.source.table(class_index, field, variant)[0]
        return remembered[field][1]

    @property
    def resident_bytes(self) -> int:
        parts = [part for parts in self.cuts.values() for part in parts]
        fields = [field for part in parts for field in part.node_class.fields.values()]
        patterns = [getattr(part.node_class, name) for part in parts for name in ("W", "T", "Q")]
        own = sum(f.base.nbytes + f.varying.nbytes for f in fields) + 8 * sum(map(len, patterns))
        random = max(sum(len(f.varying) for f in self.source.classes[k].fields.values()) for k in self.cuts)
        return self.source.resident_bytes + own + sum(part.resident_bytes for part in parts) + 24 * random

    def backward(self, solution: Solution) -> Solution:
        return DerivedSolution(partial(self._gather, solution, True))

    def gathered(self, values: Solution) -> Solution:
        return DerivedSolution(partial(self._gather, values, False))

    def _gather(self, solution: Solution, is_conditional: bool, segment: Segment) -> Values:
        if segment.class_index not in self.cuts:
            return solution.read(segment._replace(class_index=self.tops[segment.class_index]))
        whole = self.source.classes[segment.class_index]
        x, y, z = (
            np.empty((segment.size, len(names))) for names in (whole.columns, whole.rows, whole.columns)
        )
        for node, part, blocks, own in self._batches(segment):
            values = solution.read(own)
            weights = part.path_probabilities[blocks, None] if is_conditional else 1.0
            columns, rows = (part.map(name, blocks.start, blocks.stop) for name in ("columns", "rows"))
            x[node, columns[columns >= 0]] = values.primal[columns >= 0]
            y[node, rows[rows >= 0]] = (weights * values.duals)[rows >= 0]
            z[node, columns[columns >= 0]] = (weights * values.reduced_costs)[columns >= 0]
        return Values(x, y, z)

    def _batches(self, segment: Segment) -> Iterator[tuple[int, BlockClass, slice, Segment]]:
        """A few blocks of one class and one node at a time. The node is counted within the segment."""
        for node in range(segment.start, segment.stop):
            for index, part in enumerate(self.cuts[segment.class_index], self.tops[segment.class_index]):
                step = max(
                    1, BATCH_VALUES // 4 // (1 + len(part.node_class.columns) + len(part.node_class.rows))
                )
                for own in Segment(index, node * part.count, (node + 1) * part.count).pieces(step):
                    first = own.start - node * part.count
                    yield node - segment.start, part, slice(first, first + own.size), own

    def forward(self, solution: Solution) -> Solution:
        last: dict[tuple[int, int], list[Values]] = {}

        def blocks_of(class_index: int, node: int) -> list[Values]:
            if (values := last.get((class_index, node))) is None:
                last.clear()
                values = last[class_index, node] = self._spread(solution, class_index, node)
            return values

        def read(segment: Segment) -> Values:
            class_index, part = self._origins[segment.class_index]
            if part is None:
                return solution.read(self._in_source(segment))
            first, place = segment.start // part.count, segment.class_index - self.tops[class_index]
            nodes = [
                blocks_of(class_index, node)[place] for node in range(first, -(-segment.stop // part.count))
            ]
            wanted = slice(segment.start - first * part.count, segment.stop - first * part.count)
            return Values(*(np.concatenate(arrays)[wanted] for arrays in zip(*nodes, strict=True)))

        return DerivedSolution(read)

    def _spread(self, solution: Solution, class_index: int, node: int) -> list[Values]:
        """The values of all blocks of one node, class by class."""
        segment, whole, top = (
            Segment(class_index, node, node + 1),
            self.source.classes[class_index],
            self.tops[class_index],
        )
        above = np.zeros(0)
        if class_index:
            above = at_nodes(lambda at: solution.read(at).primal, whole.parent, self.source.parents(segment))[
                0
            ]
        parts = self.cuts[class_index]
        segments = [
            Segment(top + k, node * part.count, (node + 1) * part.count) for k, part in enumerate(parts)
        ]
        return BlockValues(self, parts, segments).of(solution.read(segment), above)
