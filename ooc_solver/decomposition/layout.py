"""The room that each class of nodes has for its cuts, and the vectors that hold them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import MIB

OPTIMALITY, FEASIBILITY = 0, 1  # the kinds of cut: points and rays of the children's duals
ROUNDS = 12  # of cuts from every group that a node has room for, beside those that its states need
PLANNED_PASSES = 64  # whose prices the plan counts; later ones go to the disk
HIGHS_BYTES, ENTRY_BYTES, LINE_BYTES = 8 * MIB, 200, 1500  # for a solver, an entry, and a row or column


class Memory(NamedTuple):
    """What nodes keep between passes, with a row for each. A slot holds the cut

    recourse of its group (or 0, for feasibility) >= intercept + slope' (the states that the group sees)
    """

    outcome: Floats
    bound: Floats  # the intercept of the cut that the node's prices give its parent
    seen: Floats  # the parent's states at the last solve
    x: Floats
    recourse: Floats  # for each group of children
    members: Floats  # how many children each group has
    duals: Floats
    weights: Floats  # the duals of the slots
    owner: Floats  # 0 for an empty slot, else 1 + 2 group + kind
    idle: Floats  # the passes for which the cut has been slack
    intercept: Floats
    slope: Floats


class Prices(NamedTuple):
    """What one pass leaves for the recovery of duals. Like `Memory`, it is part of the checkpoint format."""

    outcome: Floats
    duals: Floats
    weights: Floats
    born: Floats  # the owner of each slot that this pass filled


@dataclass(frozen=True)
class Room:
    depth: int
    columns: int
    rows: int
    sees: Ints  # the parent's states that T touches, as positions among them
    share: slice  # the parent's groups that these nodes are dealt into
    states: Ints
    supports: Ints  # for each group of children, the columns that it sees; padded with `columns`
    slots: int

    @property
    def groups(self) -> int:
        return self.supports.shape[0]

    @property
    def width(self) -> int:
        return self.supports.shape[1]

    @property
    def message(self) -> int:
        """For each group and kind: a slope, an intercept and the count of children that gave them."""
        return 2 * self.groups * (self.width + 2)


class Layout:
    """A node's children of one class are dealt into at most `most_groups` groups, a cut for each."""

    def __init__(self, problem: Problem, most_groups: int) -> None:
        self.problem, self.rooms = problem, list[Room]()
        classes = problem.classes
        seen = [np.unique(node_class.T.columns) for node_class in classes]
        shares = {0: slice(0, 0)}
        for class_index, node_class in enumerate(classes):
            below, states, groups = problem.child_classes[class_index], problem.states[class_index], 0
            for child in below:
                shares[child] = slice(groups, groups := groups + min(most_groups, _widest(problem, child)))
            supports = np.full(
                (groups, max((len(seen[k]) for k in below), default=0)), len(node_class.columns)
            )
            for child in below:
                supports[shares[child], : len(seen[child])] = seen[child]
            # At a vertex at most states + groups cuts bind, and as many again may carry a ray.
            slots = (ROUNDS * groups + 3 * len(states) + 16) * (groups > 0)
            depth = self.rooms[node_class.parent].depth + 1 if class_index else 0
            sees = problem.states[node_class.parent].searchsorted(seen[class_index])
            sizes = len(node_class.columns), len(node_class.rows)
            self.rooms.append(Room(depth, *sizes, sees, shares[class_index], states, supports, slots))
        self.depth = max(room.depth for room, c in zip(self.rooms, classes, strict=True) if c.count)
        self.memory = Vector("memory", [_memory(room) for room in self.rooms])
        self.bases = Vector(
            "bases", [(r.columns + r.groups + 1 + r.rows + r.slots,) for r in self.rooms], np.int8
        )
        # The passes write the first two in turn. The third is a copy of one that has met the tolerance.
        self.points = [Vector(f"point-{n}", [(room.columns,) for room in self.rooms]) for n in range(3)]
        self.duals = Vector("duals", [(room.rows, room.columns, room.slots) for room in self.rooms])

    @cached_property
    def _price_widths(self) -> list[tuple[int, ...]]:
        return [(1, room.rows, room.slots, room.slots) for room in self.rooms]

    def prices(self, number: int) -> Vector:
        return Vector(f"prices/{number}", self._price_widths)

    def needs(self) -> Needs:
        rooms, classes, prices = self.rooms, self.problem.classes, self.prices(0)
        vectors = [self.bases, *self.points, self.memory, self.duals]
        planned = Vector("prices", [(PLANNED_PASSES * length,) for length in prices.node_lengths])
        buffers = [
            sum(vector.node_bytes(class_index) for vector in (*vectors, prices))
            + 32 * sum(len(field.base) for field in node_class.fields.values() if field.varies)
            + 64 * len(rooms[class_index].sees)
            for class_index, node_class in enumerate(classes)
        ]
        entries = [len(c.W) + room.slots * (room.width + 1) for c, room in zip(classes, rooms, strict=True)]
        lines = [room.columns + room.groups + room.rows + room.slots for room in rooms]
        programs = [ENTRY_BYTES * e + LINE_BYTES * n for e, n in zip(entries, lines, strict=True)]
        return Needs(
            vectors,
            buffers,
            [8 * (room.message + len(room.states) + 3) for room in rooms],
            [3e5 + size for size in programs],
            [planned],
            resident_bytes=sum(
                40 * (len(c.W) + len(c.T) + n) + room.supports.nbytes
                for c, room, n in zip(classes, rooms, lines, strict=True)
            ),
            workspace_bytes=HIGHS_BYTES + max(programs),
        )


def _memory(room: Room) -> tuple[int, ...]:
    own = (1, 1, len(room.sees), room.columns, room.groups, room.groups, room.rows)
    return (*own, *[room.slots] * 4, room.slots * room.width)


def _widest(problem: Problem, class_index: int) -> int:
    """The most children that one parent has in a class."""
    widest, parent, run = 0, -1, 0
    for segment in problem.whole(class_index).pieces(WINDOW):
        parents, counts = np.unique(problem.parents(segment), return_counts=True)
        counts[0] += run * (parents[0] == parent)
        widest, parent, run = max(widest, int(counts.max())), parents[-1], counts[-1]
    return widest
