"""What a pass uses. The memory plan is computed from these statements, and a running pass is held to them."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ooc_solver.arrays import Ints
from ooc_solver.runtime.workspace import Vector

PerNode = Ints | int  # a figure for one node of each class, or the same figure for all classes


@dataclass(frozen=True)
class Declaration:
    """A listed vector stands for any one of its family, and gets a buffer.

    So list as many members of a family as the pass has open at once. A pass may read what it writes.
    """

    reads: Sequence[Vector] = ()
    writes: Sequence[Vector] = ()
    sends: Mapping[str, PerNode] = field(default_factory=dict)  # numbers to or from a node's children
    temporaries: PerNode = 0  # bytes

    def __add__(self, other: "Declaration") -> "Declaration":
        assert not self.sends.keys() & other.sends.keys(), "two parts send messages of the same name"
        return Declaration(
            [*self.reads, *other.reads],
            [*self.writes, *other.writes],
            {**self.sends, **other.sends},
            self.temporaries + other.temporaries,
        )

    @property
    def buffer_bytes(self) -> PerNode:
        return sum(vector.node_bytes for vector in {*self.reads, *self.writes}) + self.temporaries

    def record_bytes(self, families: Container[str]) -> PerNode:
        """Of those families' vectors that a task has open at once."""
        return sum(vector.node_bytes for vector in {*self.reads, *self.writes} if vector.family in families)

    @property
    def message_bytes(self) -> PerNode:
        return 8 * sum(self.sends.values())

    def bind(self, name: str) -> "Binding":
        readable = frozenset(vector.family for vector in (*self.reads, *self.writes))
        writable = frozenset(vector.family for vector in self.writes)
        return Binding(name, {"reads": readable, "writes": writable, "sends": frozenset(self.sends)})


class Binding(NamedTuple):
    """A declaration in the form that tasks consult."""

    name: str
    allowed: Mapping[str, frozenset[str]]

    def require(self, use: str, name: str) -> None:
        if name not in self.allowed[use]:
            raise RuntimeError(f"the pass {self.name} {use} {name!r}, which it does not declare")
