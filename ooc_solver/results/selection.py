"""Some of a result's numbers, chosen by name and stage, and read a run of nodes at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Names
from ooc_solver.model.naming import NameSearch, suggestion
from ooc_solver.model.tree import Batch, Segment, Tree

QUANTITIES = ("values", "reduced_costs", "duals", "costs")
BATCH_VALUES = 2**18

Reader = Callable[[Segment, str], Floats]  # a quantity, with a row for each node
Patterns = str | Iterable[str] | None
Stages = int | str | Iterable[int | str] | None

_COST = Names.of(["cost"])


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some of the first `count` names of `source`, which are the model's own."""

    source: Names
    count: int
    positions: Ints

    @cached_property
    def names(self) -> list[str]:
        return self.source.take(self.positions)


class Selection:
    """`chosen` has the classes that hold any of it."""

    def __init__(self, tree: Tree, read: Reader, what: str, names: Patterns, stages: Stages) -> None:
        if what not in QUANTITIES:
            raise InputError(f"what must be one of {', '.join(QUANTITIES)}, not {what!r}")
        self.tree, self.what, self._read = tree, what, read
        self._patterns = [names] if isinstance(names, str) else [str(name) for name in names or ()]
        self._unmatched = dict.fromkeys(self._patterns)
        lines = {class_index: self._lines(class_index) for class_index in classes_of(tree, stages)}
        found = {line: self._choose(*line) for line in dict.fromkeys(lines.values())}
        for pattern in self._unmatched:
            known = (name for line in found for name in NameSearch(*line).candidates(pattern))
            noun, where = "row" if what == "duals" else "variable", " in those stages" * (stages is not None)
            hint = self._row_or_column_hint(pattern, lines) or suggestion(pattern, known)
            raise InputError(f"no {noun}{where} matches {pattern!r}{hint}")
        self.chosen = {k: found[line] for k, line in lines.items() if len(found[line].positions)}

    def _row_or_column_hint(self, pattern: str, class_indices: Iterable[int]) -> str:
        is_row = self.what == "duals"
        for own in (self.tree.classes[class_index] for class_index in class_indices):
            others = own.columns if is_row else own.rows
            if len(NameSearch(others, len(others)).matching(pattern)):
                return "; it is a variable" if is_row else "; it is a constraint, so ask for duals"
        return ""

    def _lines(self, class_index: int) -> tuple[Names, int]:
        """The names, and how many of them are the model's own."""
        node_class = self.tree.classes[class_index]
        names = node_class.rows if self.what == "duals" else node_class.columns
        return (_COST, 1) if self.what == "costs" else (names, len(names) - node_class.carried)

    def _choose(self, names: Names, count: int) -> Chosen:
        if not self._patterns:
            return Chosen(names, count, np.arange(count))
        search, found = NameSearch(names, count), []
        for pattern in self._patterns:
            found.append(search.matching(pattern))
            if len(found[-1]):
                self._unmatched.pop(pattern, None)
        # In the order of the patterns, and each name once.
        positions, firsts = np.unique(np.concatenate(found), return_index=True)
        return Chosen(names, count, positions[np.argsort(firsts)])

    def read(self, segment: Segment) -> Floats:
        return self._read(segment, self.what)[:, self.chosen[segment.class_index].positions]

    def batches(self) -> Iterator[tuple[Batch, Floats]]:
        tree = self.tree
        steps = [max(1, BATCH_VALUES // (8 + len(c.columns) + len(c.rows))) for c in tree.classes]
        for batch in tree.walk(Batch.root(), tree.above(list(self.chosen)), steps):
            if batch.segment.class_index in self.chosen:
                yield batch, self.read(batch.segment)


def classes_of(tree: Tree, stages: Stages) -> list[int]:
    class_indices = [class_index for class_index, node_class in enumerate(tree.classes) if node_class.count]
    if stages is None:
        return class_indices
    wanted = list(stages) if isinstance(stages, Iterable) and not isinstance(stages, str) else [stages]
    names, last = [own.name for own in tree.classes], max(tree.stages)
    for stage in wanted:
        if stage not in names and not (isinstance(stage, Integral) and 1 <= stage <= last):
            nearest = suggestion(stage, names) * isinstance(stage, str)
            raise InputError(f"there is no stage {stage!r}: stages are numbered 1 to {last}{nearest}")
    return [k for k in class_indices if tree.stages[k] in wanted or names[k] in wanted]
