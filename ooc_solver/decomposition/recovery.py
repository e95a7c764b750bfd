"""The duals of the whole tree, from the duals that the passes left.

A cut is a sum of children's duals, so the root's weights on its cuts mix those, and so on down the tree.
The passes are replayed from the last to the first, since a cut is used only after it is made.
"""

from dataclasses import dataclass

import numpy as np

from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.layout import FEASIBILITY, OPTIMALITY, PassDuals
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector


@dataclass(frozen=True)
class ReplayDuals(Pass):
    """`owed` is the weight on each slot's cut that has yet to reach the children which made it."""

    data: ScaledData
    pass_duals: Vector
    is_last: bool  # the pass whose bound is to be proved

    def down(self, nodes: Nodes) -> None:
        layout, local = self.data.layout, self.data.of(nodes)
        duals, reduced_costs, owed = (nodes.write if self.is_last else nodes.update)(layout.duals)
        if self.is_last:
            duals[:], reduced_costs[:], owed[:] = 0, 0, 0
        pass_duals, weight = PassDuals(*nodes.read(self.pass_duals)), np.array([float(self.is_last)])
        if not nodes.is_root:
            given, outcome = nodes.from_parents("weights"), pass_duals.outcome[:, 0]
            point, ray = (
                given[nodes.parent, 2 * local.group + cut_type] for cut_type in (OPTIMALITY, FEASIBILITY)
            )
            weight = point * (outcome == Outcome.BOUNDED) + ray / local.branch_probability * (
                outcome == Outcome.INFEASIBLE
            )
        duals += weight[:, None] * pass_duals.duals
        owed += weight[:, None] * pass_duals.weights
        node, slot = np.nonzero(pass_duals.born)
        sent = np.zeros((nodes.size, 2 * local.storage.groups))
        sent[node, pass_duals.born[node, slot].astype(int) - 1] = owed[node, slot]
        owed[node, slot] = 0
        local.send_path(nodes)
        nodes.to_children("weights", sent)
        nodes.totals.add(owed=int(np.count_nonzero(owed)))


@dataclass(frozen=True)
class ReducedCosts(Pass):
    """z = c - W' y - the children's expected T' y"""

    data: ScaledData

    def down(self, nodes: Nodes) -> None:
        self.data.of(nodes).send_path(nodes)

    def up(self, nodes: Nodes) -> None:
        layout, local = self.data.layout, self.data.of(nodes)
        storage, (duals, reduced_costs, _) = local.storage, nodes.update(layout.duals)
        for node in range(nodes.size):
            reduced_costs[node] = local.cost(node) - local.transposed_product(node, duals[node])
        reduced_costs[:, storage.states] += nodes.from_children("slopes", len(storage.states))
        if len(storage.sees):
            states = layout.problem.states[layout.problem.classes[nodes.class_index].parent]
            slopes = nodes.to_parents("slopes", len(states))
            for node, parent in enumerate(nodes.parent.tolist()):
                slopes[parent, storage.sees] += local.branch_probability[node] * local.slope(
                    node, duals[node]
                )
        nodes.forget()


@dataclass(frozen=True)
class RecoveredSolution:
    """A Solution in the problem's own units. Without `duals` they are zero."""

    data: ScaledData
    point: VectorReader
    duals: VectorReader | None

    def read(self, segment: Segment) -> Values:
        scaling, objective = self.data.scaling, self.data.objective_scale
        rows, columns = scaling.rows[segment.class_index], scaling.columns[segment.class_index]
        (x,) = self.point.arrays(segment)
        y, z = self.duals.arrays(segment)[:2] if self.duals else (np.zeros((len(x), len(rows))), 0 * x)
        return Values(x * columns, y * (objective * rows), z * (objective / columns))
