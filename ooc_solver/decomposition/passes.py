"""The passes of nested decomposition: proposals go down the tree, and cuts come up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.layout import FEASIBILITY, OPTIMALITY, NodeState, PassDuals
from ooc_solver.decomposition.master import Master
from ooc_solver.decomposition.recourse import FEASIBLE, Outcome
from ooc_solver.decomposition.simplex import Simplex
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector


@dataclass(frozen=True)
class CopyVector(Pass):
    source: VectorReader
    out: Vector

    def down(self, nodes: Nodes) -> None:
        for array, source in zip(nodes.write(self.out), self.source.arrays(nodes.segment), strict=True):
            array[:] = source


@dataclass(frozen=True)
class ResetCuts(Pass):
    """No cuts and no bases. Counts the children in each group, and sums the objective's constants."""

    data: ScaledData

    def down(self, nodes: Nodes) -> None:
        self.data.of(nodes).send_path(nodes)

    def up(self, nodes: Nodes) -> None:
        layout, local = self.data.layout, self.data.of(nodes)
        for array in (*nodes.write(layout.memory), *nodes.write(layout.bases)):
            array.fill(0)
        NodeState(*nodes.read(layout.memory)).members[:] = nodes.from_children(
            "members", local.storage.groups
        )
        if not nodes.is_root:
            above = layout.storages[layout.problem.classes[nodes.class_index].parent]
            np.add.at(nodes.to_parents("members", above.groups), (nodes.parent, local.group), 1)
        table, variant = self.data.scaled(nodes.segment, "constant")
        nodes.totals.add(constant=float(local.path_probability * local.has_cost @ table[variant, 0]))


@dataclass(frozen=True)
class GenerateCuts(Pass):
    """Nodes above the depth `top` keep their decisions, and those below `bottom` are left out.

    A node is solved on the way down if its parent has moved, and on the way up if it has new cuts.
    """

    data: ScaledData
    simplex: Simplex
    point: Vector  # gets the decisions of the way down
    pass_duals: Vector
    top: int
    bottom: int
    reach: float
    cut_age: int
    forgets: bool
    poll: Callable[[], None]
    whole: Floats | None  # the values that the root's integer columns are fixed at, if they are not relaxed

    def _fixed(self, nodes: Nodes) -> tuple[Ints, Floats] | None:
        if self.whole is None or not nodes.is_root:
            return None
        return self.data.integers, self.whole / self.data.integer_scales

    def down(self, nodes: Nodes) -> None:
        layout, local = self.data.layout, self.data.of(nodes)
        storage, memory = local.storage, NodeState(*nodes.update(layout.memory))
        (bases,) = nodes.update(layout.bases)
        outcome, is_reached = memory.outcome[:, 0], self._is_reached(nodes)
        seen = nodes.from_parents("x")[:, storage.sees][nodes.parent] if nodes.class_index else memory.seen
        is_stale = (seen != memory.seen).any(axis=1) | (outcome == Outcome.UNSOLVED)
        is_stale |= (outcome == Outcome.BOXED) & (storage.depth >= self.top)
        is_stale |= nodes.is_root and len(self.data.integers) > 0  # `whole` may have changed
        chosen, sibling = np.flatnonzero(is_reached & is_stale), None
        memory.seen[chosen] = seen[chosen]
        for node in chosen.tolist():
            self.poll()
            master = Master(local, node, memory, bases)
            if outcome[node] == Outcome.UNSOLVED and sibling is not None:
                master.basis[:] = sibling.basis
            master.solve(self.simplex, self.reach, self._fixed(nodes))
            sibling = master
        is_feasible = is_reached & np.isin(outcome, FEASIBLE)
        local.send_path(nodes)
        nodes.to_children("x", memory.x[:, storage.states])
        nodes.to_children("feasible", is_feasible[:, None].astype(float))
        nodes.totals.add(
            solves=len(chosen), unmet=nodes.size - int(is_feasible.sum()), cuts=0, boxed=0, cost=0
        )
        if self.bottom == layout.depth:
            nodes.write(self.point)[0][:] = memory.x
            table, variant = self.data.scaled(nodes.segment, "cost")
            costs = np.einsum("ij,ij->i", table[variant], memory.x) if len(table) > 1 else memory.x @ table[0]
            nodes.totals.add(cost=float(local.path_probability * local.has_cost @ costs))

    def _is_reached(self, nodes: Nodes) -> np.ndarray:
        if nodes.is_root:
            return np.ones(1, bool)
        is_within = self.data.layout.storages[nodes.class_index].depth <= self.bottom
        return (nodes.from_parents("feasible")[nodes.parent, 0] > 0) & is_within

    def up(self, nodes: Nodes) -> None:
        layout, local = self.data.layout, self.data.of(nodes)
        storage, memory = local.storage, NodeState(*nodes.update(layout.memory))
        (bases,) = nodes.update(layout.bases)
        pass_duals, outcome = PassDuals(*nodes.write(self.pass_duals)), memory.outcome[:, 0]
        is_active = self._is_reached(nodes) & (storage.depth >= self.top)
        pass_duals.born.fill(0)
        if storage.groups and storage.depth < self.bottom:
            cuts_below = nodes.from_children("cuts", storage.message)
            for node in np.flatnonzero(is_active & np.isin(outcome, FEASIBLE)).tolist():
                self.poll()
                master = Master(local, node, memory, bases)
                if cuts := master.add_cuts(
                    cuts_below[node], pass_duals.born[node], self.cut_age, self.forgets
                ):
                    master.solve(self.simplex, self.reach, self._fixed(nodes))
                    nodes.totals.add(cuts=cuts, solves=1)
        pass_duals.outcome[:, 0] = np.where(is_active, outcome, Outcome.UNSOLVED)
        pass_duals.duals[:], pass_duals.weights[:] = memory.duals, memory.weights
        nodes.totals.add(boxed=int(np.count_nonzero(pass_duals.outcome == Outcome.BOXED)))
        if nodes.is_root:
            nodes.totals.add(root=pass_duals.outcome[0, 0], bound=memory.bound[0, 0])
        elif storage.depth > self.top:
            self._send_cuts(nodes, memory, pass_duals)
        nodes.forget()

    def _send_cuts(self, nodes: Nodes, memory: NodeState, pass_duals: PassDuals) -> None:
        """A group's cut is the expectation of its members' points, or the sum of their rays."""
        layout, local, outcome = self.data.layout, self.data.of(nodes), pass_duals.outcome[:, 0]
        above, seen = (
            layout.storages[layout.problem.classes[nodes.class_index].parent],
            len(local.storage.sees),
        )
        cuts_below = nodes.to_parents("cuts", above.message)
        cuts_below = cuts_below.reshape(len(cuts_below), above.groups, 2, above.width + 2)
        for node in np.flatnonzero(np.isin(outcome, (Outcome.BOUNDED, Outcome.INFEASIBLE))).tolist():
            cut_type, weight = (
                (OPTIMALITY, local.branch_probability[node])
                if outcome[node] == Outcome.BOUNDED
                else (FEASIBILITY, 1)
            )
            cut = cuts_below[nodes.parent[node], local.group[node], cut_type]
            cut[:seen] += weight * local.slope(node, memory.duals[node])
            cut[-2:] += weight * memory.bound[node, 0], 1
