"""The duals of the whole tree, from the prices that the passes left.

A cut is a sum of children's prices, so the root's weights on its cuts mix those, and so on down the tree.
The passes are replayed from the last to the first, since a cut is used only after it is made.
"""

from dataclasses import dataclass

import numpy as np

from ooc_solver.decomposition.data import Data
from ooc_solver.decomposition.layout import FEASIBILITY, OPTIMALITY, Prices
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector


@dataclass(frozen=True)
class Replay:
    """`owed` is the weight on each slot's cut that has yet to reach the children which made it."""

    data: Data
    prices: Vector
    is_last: bool  # the pass whose bound is to be proved

    def down(self, nodes: Nodes) -> None:
        layout, siblings = self.data.layout, self.data.of(nodes)
        duals, reduced_costs, owed = (nodes.write if self.is_last else nodes.update)(layout.duals)
        if self.is_last:
            duals[:], reduced_costs[:], owed[:] = 0, 0, 0
        prices, weight = Prices(*nodes.read(self.prices)), np.array([float(self.is_last)])
        if nodes.class_index:
            given, outcome = nodes.from_parents("weights"), prices.outcome[:, 0]
            point, ray = (
                given[nodes.parent, 2 * siblings.group + cut_type] for cut_type in (OPTIMALITY, FEASIBILITY)
            )
            weight = point * (outcome == Outcome.BOUNDED) + ray / siblings.branch_probability * (
                outcome == Outcome.INFEASIBLE
            )
        duals += weight[:, None] * prices.duals
        owed += weight[:, None] * prices.weights
        node, slot = np.nonzero(prices.born)
        sent = np.zeros((nodes.size, 2 * siblings.room.groups))
        sent[node, prices.born[node, slot].astype(int) - 1] = owed[node, slot]
        owed[node, slot] = 0
        siblings.send_path(nodes)
        nodes.to_children("weights", sent)
        nodes.totals.add(owed=int(np.count_nonzero(owed)))

    def up(self, nodes: Nodes) -> None:
        pass


@dataclass(frozen=True)
class Pricing:
    """z = c - W' y - the children's expected T' y"""

    data: Data

    def down(self, nodes: Nodes) -> None:
        self.data.of(nodes).send_path(nodes)

    def up(self, nodes: Nodes) -> None:
        layout, siblings = self.data.layout, self.data.of(nodes)
        room, (duals, reduced_costs, _) = siblings.room, nodes.update(layout.duals)
        for node in range(nodes.size):
            reduced_costs[node] = siblings.cost(node) - siblings.charges(node, duals[node])
        reduced_costs[:, room.states] += nodes.from_children("slopes", len(room.states))
        if len(room.sees):
            states = layout.problem.states[layout.problem.classes[nodes.class_index].parent]
            slopes = nodes.to_parents("slopes", len(states))
            for node, parent in enumerate(nodes.parent.tolist()):
                slopes[parent, room.sees] += siblings.branch_probability[node] * siblings.slope(
                    node, duals[node]
                )
        nodes.forget()


@dataclass(frozen=True)
class Recovered:
    """A Solution in the problem's own units. Without `duals` they are zero."""

    data: Data
    point: VectorReader
    duals: VectorReader | None

    def read(self, segment: Segment) -> Values:
        scaling, objective = self.data.scaling, self.data.objective_scale
        rows, columns = scaling.rows[segment.class_index], scaling.columns[segment.class_index]
        (x,) = self.point.arrays(segment)
        y, z = self.duals.arrays(segment)[:2] if self.duals else (np.zeros((len(x), len(rows))), 0 * x)
        return Values(x * columns, y * (objective * rows), z * (objective / columns))
