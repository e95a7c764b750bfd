"""The protocol of the two kinds of SMPS tree: independent laws, and scenarios."""

from collections.abc import Callable
from typing import Protocol

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Segment

# The outcomes, one for each row of its tables, that a source of randomness has in a period.
OutcomesOfSource = Callable[[int, int], Ints]


class SmpsTree(Protocol):
    """A class for each period. Numbers vary with a *source*: a law, or the choice of scenario."""

    counts: list[int]

    def parents(self, segment: Segment) -> Ints: ...

    def probabilities(self, segment: Segment) -> Floats: ...

    def first_child(self, class_index: int, parent: int) -> int: ...

    def draws(self, segment: Segment, source: int) -> Ints:
        """Each node's row in the tables of a source."""

    @property
    def resident_bytes(self) -> int: ...
