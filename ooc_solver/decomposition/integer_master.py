"""The root's program with its cuts, as a mixed-integer program."""

import math
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.layout import FEASIBILITY, NodeState
from ooc_solver.decomposition.master import Master
from ooc_solver.decomposition.mip import BranchAndBound, MipSolution
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.decomposition.simplex import LinearProgram
from ooc_solver.runtime.visit import Nodes, Pass


class IntegerMaster(Master):
    """Beside the cuts in its slots, which come and go, it has aggregate cuts, which stay:

    (0 or 1) times the sum of all groups' recourse >= intercept + slope' (the states)
    """

    @property
    def _aggregates(self) -> Floats:
        return self.memory.aggregates.reshape(-1, len(self._storage.states) + 2)

    def aggregate(self, number: int) -> None:
        """Sum the cuts with their duals. That one cut gives the last linear program its optimum or its ray.

        Once all places are taken, a new one replaces the oldest but the first, which bounds the relaxation.
        """
        memory, storage, places = self.memory, self._storage, len(self._aggregates)
        if not places or memory.outcome[0] not in (Outcome.BOUNDED, Outcome.INFEASIBLE):
            return
        is_bounded, slots = memory.outcome[0] == Outcome.BOUNDED, np.flatnonzero(memory.owner)
        group, cut_type = np.divmod(memory.owner[slots].astype(int) - 1, 2)
        weights = np.maximum(memory.weights[slots], 0) * (is_bounded | (cut_type == FEASIBILITY))
        terms = weights[:, None] * self._slopes[slots]
        slope = np.bincount(storage.supports[group].ravel(), terms.ravel(), storage.columns + 1)
        place = number and 1 + (number - 1) % (places - 1)
        self._aggregates[place] = is_bounded, weights @ memory.intercept[slots], *slope[storage.states]

    def mixed_program(self) -> tuple[LinearProgram, bool]:
        """With whether it is a relaxation of the whole tree, as it is once all recourse has a cut."""
        storage, has_members = self._storage, self.memory.members > 0
        program, has_cut, _ = self._program(np.flatnonzero(self.memory.owner))
        aggregates = self._aggregates[self._aggregates.any(axis=1)]
        recourse = storage.columns + np.flatnonzero(has_members)
        if is_covered := aggregates[:, 0].any():
            program.cost[recourse], program.lower[recourse], program.upper[recourse] = 1, -np.inf, np.inf
        values = np.hstack([-aggregates[:, 2:], np.repeat(aggregates[:, :1], len(recourse), axis=1)])
        columns, is_kept = np.broadcast_to(np.append(storage.states, recourse), values.shape), values != 0
        return LinearProgram(
            program.cost,
            np.append(program.lower, aggregates[:, 1]),
            np.append(program.upper, np.full(len(aggregates), np.inf)),
            np.append(program.starts, program.starts[-1] + np.cumsum(is_kept.sum(axis=1))),
            np.append(program.columns, columns[is_kept]),
            np.append(program.values, values[is_kept]),
        ), bool(is_covered or has_cut[has_members].all())


@dataclass
class ChooseIntegers(Pass):
    """Works on the root alone, and leaves its answer in `found`."""

    data: ScaledData
    search: BranchAndBound
    aggregate: int | None  # the number of an aggregate cut to make first
    gap: float
    start: Floats | None
    most_nodes: int | None
    found: MipSolution = MipSolution()  # noqa: RUF009

    def down(self, nodes: Nodes) -> None:
        if not nodes.is_root:
            return
        layout = self.data.layout
        memory, (bases,) = NodeState(*nodes.update(layout.memory)), nodes.read(layout.bases)
        master = IntegerMaster(self.data.of(nodes), 0, memory, bases)
        if self.aggregate is not None:
            master.aggregate(self.aggregate)
        program, is_relaxation = master.mixed_program()
        self.found = self.search.solve(program, self.gap, self.start, self.most_nodes)
        if not is_relaxation and self.found.whole is not None:
            self.found = self.found._replace(objective=-math.inf, bound=-math.inf)
