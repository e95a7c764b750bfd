"""The cut storage of each class of nodes, and the vectors that hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import MIB

OPTIMALITY, FEASIBILITY = 0, 1  # the types of cut: points and rays of the children's duals
ROUNDS = 12  # of cuts from every group that a node has room for, beside those that its states need
PLANNED_PASSES = 64  # whose duals the plan counts; later ones go to the disk
NODE_WORK = 300_000  # estimated nanoseconds for the smallest node in an iteration
HIGHS_BYTES, ENTRY_BYTES, LINE_BYTES = 8 * MIB, 200, 1500  # for a solver, an entry, and a row or column
SEARCH_BYTES, SEARCH_COPIES = 32 * MIB, 3  # for branch and bound, and the copies of its program that it makes
AGGREGATE_VALUES, FEWEST_AGGREGATES, MOST_AGGREGATES = 2**15, 32, 500  # of an integer root's lasting cuts


class NodeState(NamedTuple):
    """What nodes keep between passes, with a row for each. A slot holds the cut

    recourse of its group (or 0, for feasibility) >= intercept + slope' (the states that the group sees)
    """

    outcome: Floats
    bound: Floats  # the intercept of the cut that the node's duals give its parent
    seen: Floats  # the parent's states at the last solve
    x: Floats
    recourse: Floats  # for each group of children
    members: Floats  # how many children each group has
    duals: Floats
    weights: Floats  # the duals of the slots
    owner: Floats  # 0 for an empty slot, else 1 + 2 group + the type of cut
    idle: Floats  # the passes for which the cut has been slack
    intercept: Floats
    slope: Floats
    aggregates: Floats  # empty but in a root with integer columns: see `IntegerMaster`


class PassDuals(NamedTuple):
    """What one pass leaves for the recovery of duals. Checkpoints store this, and `NodeState`."""

    outcome: Floats
    duals: Floats
    weights: Floats
    born: Floats  # the owner of each slot that this pass filled


@dataclass(frozen=True)
class CutStorage:
    """The sizes of one class's nodes, and of the cuts that each of them holds."""

    depth: int
    columns: int
    rows: int
    sees: Ints  # the parent's states that T touches, as positions among them
    share: slice  # the parent's groups that these nodes are dealt into
    states: Ints
    supports: Ints  # for each group of children, the columns that it sees; padded with `columns`
    slots: int
    aggregates: int

    @property
    def groups(self) -> int:
        return self.supports.shape[0]

    @property
    def width(self) -> int:
        return self.supports.shape[1]

    @property
    def message(self) -> int:
        """For each group and type of cut: a slope, an intercept and the count of children that gave them."""
        return 2 * self.groups * (self.width + 2)

    @property
    def lines(self) -> int:
        return self.columns + self.groups + self.rows + self.slots + self.aggregates

    def program_bytes(self, own_entries: int) -> int:
        cuts = self.slots * (self.width + 1) + self.aggregates * (len(self.states) + self.groups)
        return ENTRY_BYTES * (own_entries + cuts) + LINE_BYTES * self.lines


class CutLayout:
    """A node's children of one class are dealt into at most `most_groups` groups, a cut for each."""

    def __init__(self, problem: Problem, most_groups: int) -> None:
        self.problem, self.storages = problem, list[CutStorage]()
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
            depth = self.storages[node_class.parent].depth + 1 if class_index else 0
            sees = problem.states[node_class.parent].searchsorted(seen[class_index])
            sizes = len(node_class.columns), len(node_class.rows)
            aggregates = min(
                max(AGGREGATE_VALUES // (len(states) + groups + 1), FEWEST_AGGREGATES), MOST_AGGREGATES
            )
            aggregates *= bool(groups and len(node_class.integers))
            self.storages.append(
                CutStorage(depth, *sizes, sees, shares[class_index], states, supports, slots, aggregates)
            )
        self.depth = max(storage.depth for storage, c in zip(self.storages, classes, strict=True) if c.count)
        self.memory = Vector("memory", [_memory(storage) for storage in self.storages])
        self.bases = Vector(
            "bases", [(r.columns + r.groups + 1 + r.rows + r.slots,) for r in self.storages], np.int8
        )
        # The passes write the first two in turn. The third is a copy of one that has met the tolerance.
        self.points = Vector.several("point", 3, [(storage.columns,) for storage in self.storages])
        self.duals = Vector(
            "duals", [(storage.rows, storage.columns, storage.slots) for storage in self.storages]
        )

    @cached_property
    def _dual_widths(self) -> list[tuple[int, ...]]:
        return [(1, storage.rows, storage.slots, storage.slots) for storage in self.storages]

    def pass_duals(self, number: int) -> Vector:
        return Vector(f"prices/{number}", self._dual_widths, family="prices")

    @property
    def search_bytes(self) -> int:
        """The least room for the branch and bound of a root with integer columns."""
        root = self.problem.classes[0]
        program = self.storages[0].program_bytes(len(root.W))
        return SEARCH_BYTES + SEARCH_COPIES * program if len(root.integers) else 0

    def needs(self, passes: Sequence[type[Pass]]) -> Needs:
        """The passes use much the same, so one declaration serves them all."""
        storages, classes, pass_duals = self.storages, self.problem.classes, self.pass_duals(0)
        vectors = [self.bases, *self.points, self.memory, self.duals]
        planned = Vector("prices", [(PLANNED_PASSES * length,) for length in pass_duals.node_lengths])
        varying = np.array([sum(len(f.base) for f in c.fields.values() if f.varies) for c in classes])
        seen = np.array([len(storage.sees) for storage in storages])
        states = np.array([len(storage.states) for storage in storages])
        cuts = np.array([storage.message for storage in storages])
        common = Declaration(
            writes=[*vectors, pass_duals],
            # A pass that sends one of the last three sends neither x nor cuts, so they need no room.
            sends={
                "path": 2,
                "x": states,
                "feasible": 1,
                "cuts": cuts,
                "members": 0,
                "weights": 0,
                "slopes": 0,
            },
            temporaries=32 * varying + 64 * seen,
        )
        programs = [storage.program_bytes(len(c.W)) for c, storage in zip(classes, storages, strict=True)]
        return Needs(
            vectors,
            [planned],
            dict.fromkeys(passes, Declaration()),
            common,
            work=NODE_WORK + np.array(programs),
            resident_bytes=sum(
                40 * (len(c.W) + len(c.T) + storage.lines) + storage.supports.nbytes
                for c, storage in zip(classes, storages, strict=True)
            ),
            workspace_bytes=HIGHS_BYTES + max(programs),
            components={"branch_and_bound": self.search_bytes} if self.search_bytes else {},
        )


def _memory(storage: CutStorage) -> tuple[int, ...]:
    own = (1, 1, len(storage.sees), storage.columns, storage.groups, storage.groups, storage.rows)
    aggregates = storage.aggregates * (len(storage.states) + 2)
    return (*own, *[storage.slots] * 4, storage.slots * storage.width, aggregates)


def _widest(problem: Problem, class_index: int) -> int:
    """The most children that one parent has in a class."""
    widest, parent, run = 0, -1, 0
    for segment in problem.whole(class_index).pieces(WINDOW):
        parents, counts = np.unique(problem.parents(segment), return_counts=True)
        counts[0] += run * (parents[0] == parent)
        widest, parent, run = max(widest, int(counts.max())), parents[-1], counts[-1]
    return widest
