"""The nodes of one class: their parents, probabilities, names and random values."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints, Texts
from ooc_solver.errors import InputError
from ooc_solver.model.tree import Segment, at_nodes
from ooc_solver.runtime.spool import Spool, TextSpool

BATCH_VALUES = 2**18
_MOST_VISITED = 2**62


class Level(ABC):
    """With `outcomes`, each node draws one of their rows. Without, each has `width` values of its own."""

    count: int
    outcomes: Floats | None = None
    has_names = False
    has_whole_names = False  # else a node's label is its parent's, with its own name added

    def __init__(self, above: "Level | None", width: int) -> None:
        self.above, self.width = above, width

    @abstractmethod
    def parents(self, segment: Segment) -> Ints: ...

    @abstractmethod
    def probabilities(self, segment: Segment) -> Floats: ...

    @abstractmethod
    def first_child(self, parent: int) -> int: ...

    @abstractmethod
    def draws(self, segment: Segment) -> Ints: ...

    @abstractmethod
    def values(self, nodes: Ints) -> Floats: ...

    @abstractmethod
    def names(self, segment: Segment) -> Texts: ...

    @property
    @abstractmethod
    def resident_bytes(self) -> int: ...

    @property
    def varies(self) -> bool:
        return (self.count if self.outcomes is None else len(self.outcomes)) > 1

    def ancestors(self, nodes: Ints, target: "Level") -> Ints:
        level = self
        while level is not target:
            assert level.above is not None
            nodes, level = at_nodes(level.parents, 0, nodes), level.above
        return nodes


class RepeatedLevel(Level):
    """Every parent has the same children, so the tree is arithmetic and can be of any size."""

    outcomes: Floats

    def __init__(
        self, above: Level | None, outcomes: Floats, probabilities: Floats, names: Sequence[str] | None = None
    ) -> None:
        super().__init__(above, outcomes.shape[1])
        self.outcomes, self._probabilities = outcomes, probabilities
        self._names = np.array(names or (), object)
        self.count, self.has_names = len(outcomes) * (above.count if above else 1), names is not None

    def _nodes(self, segment: Segment) -> Ints:
        if segment.stop > _MOST_VISITED:
            raise InputError("the tree has too many nodes to visit; give its stages fewer outcomes")
        return np.arange(segment.start, segment.stop, dtype=np.int64)

    def parents(self, segment: Segment) -> Ints:
        return self._nodes(segment) // len(self.outcomes)

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities[self.draws(segment)]

    def first_child(self, parent: int) -> int:
        return int(parent) * len(self.outcomes)

    def draws(self, segment: Segment) -> Ints:
        return self._nodes(segment) % len(self.outcomes)

    def values(self, nodes: Ints) -> Floats:
        return self.outcomes[nodes % len(self.outcomes)]

    def names(self, segment: Segment) -> Texts:
        return self._names[self.draws(segment)]

    @property
    def resident_bytes(self) -> int:
        return self.outcomes.nbytes + self._probabilities.nbytes + 100 * len(self._names)


class SpooledLevel(Level):
    """Nodes that were given one by one, in the order of their parents."""

    def __init__(self, above: Level | None, width: int, outcomes: Floats | None = None) -> None:
        super().__init__(above, width)
        self.count, self.outcomes = 0, outcomes
        self._parents, self._probabilities, self._names = Spool(np.int64), Spool(np.float64), TextSpool()
        self._data = Spool(np.float64, width) if outcomes is None else Spool(np.int64)

    def add_nodes(self, parents: ArrayLike, probabilities: ArrayLike) -> None:
        self._parents.append(parents)
        self._probabilities.append(probabilities)
        self.count = len(self._parents)

    def add_data(self, data: ArrayLike, names: Sequence[str] | None = None) -> None:
        """The next nodes' values, or their draws."""
        self._data.append(data)
        if names is not None:
            self.has_names = True
            self._names.append(names)

    def parents(self, segment: Segment) -> Ints:
        return self._parents.read(segment.start, segment.stop)

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities.read(segment.start, segment.stop)

    def first_child(self, parent: int) -> int:
        return bisect_left(range(self.count), parent, key=lambda node: self._parents.read(node, node + 1)[0])

    def draws(self, segment: Segment) -> Ints:
        return self._data.read(segment.start, segment.stop)

    def values(self, nodes: Ints) -> Floats:
        data = at_nodes(self.draws, 0, nodes, max(1, BATCH_VALUES // (self.width + 1)))
        return data if self.outcomes is None else self.outcomes[data]

    def names(self, segment: Segment) -> Texts:
        return np.array(self._names.read(segment.start, segment.stop), object)

    @property
    def resident_bytes(self) -> int:
        spools = (self._parents, self._probabilities, self._names, self._data)
        return sum(s.resident_bytes for s in spools) + (0 if self.outcomes is None else self.outcomes.nbytes)
