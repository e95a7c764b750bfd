"""One node of a result, with its values by the model's own names."""

from collections.abc import Callable, ItemsView, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.classes import Names
from ooc_solver.model.naming import NamePositions, suggestion
from ooc_solver.model.solution import dual_weights
from ooc_solver.model.tree import Segment, Tree
from ooc_solver.results.selection import Reader


class ResultNode:
    """One node of a result, from `Result.node`.

    Attributes:
        number: The node's number, from 0 for the root.
    """

    def __init__(
        self, tree: Tree, read: Reader, positions: Callable[[Names, int], NamePositions], number: int
    ) -> None:
        self.number = number
        self._tree, self._read, self._positions = tree, read, positions
        self._segment = tree.locate(number)
        self._class = tree.classes[self._segment.class_index]

    def __repr__(self) -> str:
        label = self.label
        return f"Node({self.number}{f', {label!r}' * (label is not None)}, in {self._class.name!r})"

    @property
    def stage(self) -> int:
        """The root is in stage 1, and an operational node in that of its parent."""
        return self._tree.stages[self._segment.class_index]

    @property
    def operational(self) -> bool:
        """Whether the node is an operational scenario."""
        return self._tree.is_operational[self._segment.class_index]

    @property
    def label(self) -> str | None:
        """The name that the model gave it, if any."""
        labels = self._tree.labels(self._segment)
        return None if labels is None else labels[0]

    @property
    def children(self) -> list[int]:
        """The numbers of the node's children."""
        tree, numbers = self._tree, list[int]()
        for class_index in tree.child_classes[self._segment.class_index]:
            _, start, stop = tree.children(self._segment, class_index)
            numbers += range(tree.first_nodes[class_index] + start, tree.first_nodes[class_index] + stop)
        return numbers

    @property
    def path(self) -> list[int]:
        """The numbers of the nodes from the root down to this one."""
        return [self._tree.first_nodes[at.class_index] + at.start for at in reversed(self._ancestry)]

    @property
    def cost(self) -> float:
        """Its own part of the objective, not weighted by its probability."""
        return float(self._vector("costs")[0])

    @property
    def parent(self) -> int | None:
        """The parent's number, or None for the root."""
        if self.number == 0:
            return None
        return self._tree.first_nodes[self._class.parent] + int(self._tree.parents(self._segment)[0])

    @property
    def probability(self) -> float:
        """The probability of reaching this node from the root."""
        return float(self._path.prod())

    @cached_property
    def values(self) -> Mapping[str, float]:
        """The primal values, by column name."""
        return self._by_name("column", lambda: self._vector("values"))

    @cached_property
    def duals(self) -> Mapping[str, float]:
        """The duals by row name, conditional on reaching the node."""
        return self._by_name("row", lambda: self._vector("duals"))

    @cached_property
    def reduced_costs(self) -> Mapping[str, float]:
        """The reduced costs by column name, conditional on reaching the node."""
        return self._by_name("column", lambda: self._vector("reduced_costs"))

    @property
    def ray(self) -> Mapping[str, float]:
        """Of an unbounded result: the direction in which `values` can move for ever."""
        return self.reduced_costs

    @cached_property
    def weighted_duals(self) -> Mapping[str, float]:
        """The duals of the extensive form, whose objective is an expectation."""
        return self._by_name("row", lambda: self._vector("duals") * self._weight)

    @cached_property
    def weighted_reduced_costs(self) -> Mapping[str, float]:
        """The reduced costs of the extensive form."""
        return self._by_name("column", lambda: self._vector("reduced_costs") * self._weight)

    def _vector(self, what: str) -> Floats:
        return self._read(self._segment, what)[0].copy()

    @cached_property
    def _ancestry(self) -> list[Segment]:
        """From this node up to the root."""
        found = [self._segment]
        while (segment := found[-1]).class_index:
            index = int(self._tree.parents(segment)[0])
            found.append(Segment(self._tree.classes[segment.class_index].parent, index, index + 1))
        return found

    @cached_property
    def _path(self) -> Floats:
        """The conditional probabilities from this node up to a child of the root."""
        return np.array([self._tree.probabilities(segment)[0] for segment in self._ancestry[:-1]], np.float64)

    @property
    def _weight(self) -> float:
        return float(dual_weights(self._path).prod())

    def _by_name(self, noun: str, load: Callable[[], Floats]) -> Mapping[str, float]:
        names = self._class.rows if noun == "row" else self._class.columns
        positions = self._positions(names, len(names) - self._class.carried)
        return _Named(f"node {self.number} ({self._class.name}) has no {noun}", positions, load)


class _Named(Mapping[str, float]):
    def __init__(self, absence: str, positions: NamePositions, load: Callable[[], Floats]) -> None:
        self._absence = absence
        self._positions = positions
        self._load = load

    def __getitem__(self, name: str) -> float:
        if (position := self._positions.find(name)) is None:
            raise KeyError(f"{self._absence} {name!r}{suggestion(name, self._positions.candidates(name))}")
        return float(self.vector[position])

    def items(self) -> ItemsView[str, float]:
        return _NamedItems(self)

    # The inherited two would search for the nearest name on every miss.
    def __contains__(self, name: object) -> bool:
        return self._positions.find(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        position = self._positions.find(name)
        return default if position is None else float(self.vector[position])

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        shown = [f"{name!r}: {value!r}" for name, value in islice(self.items(), 20)]
        rest = [f"... {len(self) - len(shown)} more"] if len(self) > len(shown) else []
        return "{" + ", ".join(shown + rest) + "}"

    @cached_property
    def vector(self) -> Floats:
        return self._load()


class _NamedItems(ItemsView[str, float]):
    """In one pass over the names, with no search for each."""

    _mapping: _Named

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self._mapping, map(float, self._mapping.vector), strict=False)
