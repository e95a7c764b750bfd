"""The passes of nested decomposition: proposals go down the tree, and cuts come up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_solver.decomposition.data import Data
from ooc_solver.decomposition.layout import FEASIBILITY, OPTIMALITY, Memory, Prices
from ooc_solver.decomposition.master import Master
from ooc_solver.decomposition.recourse import FEASIBLE, Outcome
from ooc_solver.decomposition.simplex import Simplex
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector


@dataclass(frozen=True)
class Reset:
    """No cuts and no bases. Counts the children in each group, and sums the objective's constants."""

    data: Data

    def down(self, nodes: Nodes) -> None:
        self.data.of(nodes).send_path(nodes)

    def up(self, nodes: Nodes) -> None:
        layout, siblings = self.data.layout, self.data.of(nodes)
        for array in (*nodes.write(layout.memory), *nodes.write(layout.bases)):
            array.fill(0)
        Memory(*nodes.read(layout.memory)).members[:] = nodes.from_children("members", siblings.room.groups)
        if nodes.class_index:
            above = layout.rooms[layout.problem.classes[nodes.class_index].parent]
            np.add.at(nodes.to_parents("members", above.groups), (nodes.parent, siblings.group), 1)
        table, variant = self.data.scaled(nodes.segment, "constant")
        nodes.totals.add(constant=float(siblings.path_probability * siblings.has_cost @ table[variant, 0]))


@dataclass(frozen=True)
class Cutting:
    """Nodes above the depth `top` keep their decisions, and those below `bottom` are left out.

    A node is solved on the way down if its parent has moved, and on the way up if it has new cuts.
    """

    data: Data
    simplex: Simplex
    point: Vector  # gets the decisions of the way down
    prices: Vector
    top: int
    bottom: int
    reach: float
    patience: int
    forgets: bool
    poll: Callable[[], None]

    def down(self, nodes: Nodes) -> None:
        layout, siblings = self.data.layout, self.data.of(nodes)
        room, memory, (bases,) = (
            siblings.room,
            Memory(*nodes.update(layout.memory)),
            nodes.update(layout.bases),
        )
        outcome, is_reached = memory.outcome[:, 0], self._is_reached(nodes)
        seen = nodes.from_parents("x")[:, room.sees][nodes.parent] if nodes.class_index else memory.seen
        is_stale = (seen != memory.seen).any(axis=1) | (outcome == Outcome.UNSOLVED)
        is_stale |= (outcome == Outcome.BOXED) & (room.depth >= self.top)
        chosen, sibling = np.flatnonzero(is_reached & is_stale), None
        memory.seen[chosen] = seen[chosen]
        for node in chosen.tolist():
            self.poll()
            master = Master(siblings, node, memory, bases)
            if outcome[node] == Outcome.UNSOLVED and sibling is not None:
                master.basis[:] = sibling.basis
            master.solve(self.simplex, self.reach)
            sibling = master
        is_feasible = is_reached & np.isin(outcome, FEASIBLE)
        siblings.send_path(nodes)
        nodes.to_children("x", memory.x[:, room.states])
        nodes.to_children("feasible", is_feasible[:, None].astype(float))
        nodes.totals.add(
            solves=len(chosen), unmet=nodes.size - int(is_feasible.sum()), cuts=0, boxed=0, cost=0
        )
        if self.bottom == layout.depth:
            nodes.write(self.point)[0][:] = memory.x
            table, variant = self.data.scaled(nodes.segment, "cost")
            costs = np.einsum("ij,ij->i", table[variant], memory.x) if len(table) > 1 else memory.x @ table[0]
            nodes.totals.add(cost=float(siblings.path_probability * siblings.has_cost @ costs))

    def _is_reached(self, nodes: Nodes) -> np.ndarray:
        if not nodes.class_index:
            return np.ones(1, bool)
        is_within = self.data.layout.rooms[nodes.class_index].depth <= self.bottom
        return (nodes.from_parents("feasible")[nodes.parent, 0] > 0) & is_within

    def up(self, nodes: Nodes) -> None:
        layout, siblings = self.data.layout, self.data.of(nodes)
        room, memory, (bases,) = (
            siblings.room,
            Memory(*nodes.update(layout.memory)),
            nodes.update(layout.bases),
        )
        prices, outcome = Prices(*nodes.write(self.prices)), memory.outcome[:, 0]
        is_active = self._is_reached(nodes) & (room.depth >= self.top)
        prices.born.fill(0)
        if room.groups and room.depth < self.bottom:
            offers = nodes.from_children("cuts", room.message)
            for node in np.flatnonzero(is_active & np.isin(outcome, FEASIBLE)).tolist():
                self.poll()
                master = Master(siblings, node, memory, bases)
                if cuts := master.add_cuts(offers[node], prices.born[node], self.patience, self.forgets):
                    master.solve(self.simplex, self.reach)
                    nodes.totals.add(cuts=cuts, solves=1)
        prices.outcome[:, 0] = np.where(is_active, outcome, Outcome.UNSOLVED)
        prices.duals[:], prices.weights[:] = memory.duals, memory.weights
        nodes.totals.add(boxed=int(np.count_nonzero(prices.outcome == Outcome.BOXED)))
        if not nodes.class_index:
            nodes.totals.add(root=prices.outcome[0, 0], bound=memory.bound[0, 0])
        elif room.depth > self.top:
            self._offer(nodes, memory, prices)
        nodes.forget()

    def _offer(self, nodes: Nodes, memory: Memory, prices: Prices) -> None:
        """A group's cut is the expectation of its members' points, or the sum of their rays."""
        layout, siblings, outcome = self.data.layout, self.data.of(nodes), prices.outcome[:, 0]
        above, seen = layout.rooms[layout.problem.classes[nodes.class_index].parent], len(siblings.room.sees)
        offers = nodes.to_parents("cuts", above.message)
        offers = offers.reshape(len(offers), above.groups, 2, above.width + 2)
        for node in np.flatnonzero(np.isin(outcome, (Outcome.BOUNDED, Outcome.INFEASIBLE))).tolist():
            cut_type, weight = (
                (OPTIMALITY, siblings.branch_probability[node])
                if outcome[node] == Outcome.BOUNDED
                else (FEASIBILITY, 1)
            )
            offer = offers[nodes.parent[node], siblings.group[node], cut_type]
            offer[:seen] += weight * siblings.slope(node, memory.duals[node])
            offer[-2:] += weight * memory.bound[node, 0], 1
