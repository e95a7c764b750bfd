"""Judge each subtree of a batch by itself, from the problem and the values alone."""

from collections.abc import Iterator

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.extents import INFINITE_BOUND, as_bounds
from ooc_solver.model.solution import Solution, Values
from ooc_solver.model.tree import Batch, Segment
from ooc_solver.results import certificates, check, verification
from ooc_solver.results.conditions import BoundVectors, Sums
from ooc_solver.results.costs import node_costs
from ooc_solver.runtime.visit import Nodes
from ooc_solver.studies.evaluation.node_file import NodeFile, NodeStatus
from ooc_solver.studies.evaluation.subtrees import GivenParents

DOUBT = 10  # a proof must exceed this multiple of what its own errors could account for


class _SubtreeSums(check.NodeProducts):
    """A pass that sums `width` numbers over each subtree."""

    width: int

    def __init__(self, batch: GivenParents, solution: Solution, file: NodeFile) -> None:
        super().__init__(batch, solution)
        self._batch, self._file = batch, file
        self._sums = np.zeros((batch.classes[1].count, self.width))

    def run(self) -> Floats:
        """A row for each of the numbers."""
        scheduler = verification.scheduler_for(self._batch, 1)
        try:
            with np.errstate(all="ignore"):  # the values of a solve that failed may be anything
                check.sweep(self._batch, self, scheduler, lambda *_: None)
        finally:
            scheduler.close()
        return self._sums.T

    def _add(self, nodes: Nodes, own: list[Floats], weights: Floats | float = 1.0) -> Floats:
        """The sums over the nodes' subtrees, which go up with the weights."""
        sums = np.column_stack(own) + nodes.from_children("subtree", self.width)
        if nodes.class_index == 1:
            self._sums[nodes.segment.start : nodes.segment.stop] = sums
        else:
            np.add.at(nodes.to_parents("subtree", self.width), nodes.parent, weights * sums)
        return sums.T

    def _put(self, nodes: Nodes, **parts: Floats) -> None:
        class_index, start, stop = nodes.segment
        own = self._batch.source_nodes(class_index, np.arange(start, stop))
        self._file.put(self._batch.origins[class_index], own, **parts)


class _Optimality(_SubtreeSums):
    """Stores the values, and sums the cost, the duality gap, and the nodes with a large residual."""

    width = 3

    def __init__(self, batch: GivenParents, solution: Solution, file: NodeFile, tol: float) -> None:
        super().__init__(batch, solution, file)
        self._tol, self._root_cost = tol, abs(file.costs(Segment(0, 0, 1))[0])
        self.is_accurate = np.zeros(batch.classes[1].count, bool)

    def _spent(self, nodes: Nodes) -> Floats:
        """The sizes of the costs on the way to each node."""
        return nodes.from_parents("spent")[nodes.parent, 0]

    def down(self, nodes: Nodes) -> None:
        super().down(nodes)
        if nodes.is_root:
            nodes.to_children("spent", np.full((1, 1), self._root_cost))
        elif self._batch.child_classes[nodes.class_index]:
            own = node_costs(self._batch, nodes.segment, self._values(nodes).primal)
            nodes.to_children("spent", (self._spent(nodes) + abs(own))[:, None])

    def up(self, nodes: Nodes) -> None:
        if nodes.is_root:
            return
        values, (branch_probability, _, has_cost) = self._values(nodes), self._path(nodes)
        x, y, z = values
        activity, rest, quadratic = self._products(nodes, values, branch_probability, has_cost)
        linear, stationarity = check.stationarity(self._field(nodes, "cost"), has_cost, values, rest)
        rows = self._errors(nodes, "row_", activity, y, abs(y))
        columns = self._errors(nodes, "", Sums(x, abs(x)), z, rest.size)
        # The node's share of primal - dual: y' A x + x' (c + Q x - A' y), less the bounds times their duals.
        gap = (y * activity.value).sum(1) + (x * rest.value).sum(1) + has_cost * linear - rows[2] - columns[2]
        is_wrong = ~(np.max([stationarity, *rows[:2], *columns[:2]], axis=0) <= self._tol)
        weights = np.column_stack([has_cost * branch_probability, branch_probability, np.ones(nodes.size)])
        cost, gap, wrong = self._add(nodes, [has_cost * linear + quadratic, gap, is_wrong], weights)
        is_close = abs(gap) <= self._tol * (1 + self._spent(nodes) + abs(cost))
        if nodes.class_index == 1:
            self.is_accurate[nodes.segment.start : nodes.segment.stop] = is_close & (wrong == 0)
        progress = np.where(is_close & (has_cost > 0), NodeStatus.SOLVED, NodeStatus.ROUGH)
        costs = node_costs(self._batch, nodes.segment, x)
        self._put(nodes, **values._asdict(), cost=costs[:, None], progress=progress[:, None])
        nodes.forget()

    def _errors(self, nodes: Nodes, prefix: str, levels: Sums, duals: Floats, sizes: Floats) -> Floats:
        bounds = BoundVectors(self._field(nodes, prefix + "lower"), self._field(nodes, prefix + "upper"))
        return check.bound_errors(bounds, levels, duals, sizes, self._sense)


def store_accurate(batch: GivenParents, solution: Solution, file: NodeFile, tol: float) -> Bools:
    """Which subtrees meet the tolerance, each in its own terms. Their values are stored."""
    work = _Optimality(batch, solution, file, tol)
    work.run()
    mark(batch, file, ~work.is_accurate, NodeStatus.UNSOLVED)
    return work.is_accurate


def mark(batch: GivenParents, file: NodeFile, chosen: Bools, progress: NodeStatus) -> None:
    """Leave some subtrees without values, and say why at their tops."""
    for segment, subtrees in _segments(batch) if chosen.any() else ():
        class_index, own = segment.class_index, segment.start + np.flatnonzero(chosen[subtrees])
        state = progress if class_index == 1 else NodeStatus.UNSOLVED
        file.put(batch.origins[class_index], batch.source_nodes(class_index, own), progress=state)


def _segments(batch: GivenParents) -> Iterator[tuple[Segment, Ints]]:
    """All nodes below the root, with their subtrees."""
    for class_index in range(1, len(batch.classes)):
        for segment in batch.pieces(class_index):
            yield segment, batch.subtree_of(class_index, np.arange(segment.start, segment.stop))


class _Feasibility(_SubtreeSums):
    """Stores the shifts that a point needs, and takes its multipliers for a Farkas proof."""

    width = 4

    def __init__(self, batch: GivenParents, solution: Solution, file: NodeFile, reach: float) -> None:
        super().__init__(batch, solution, file)
        self._reach = reach

    def _values(self, nodes: Nodes) -> Values:
        def without_violations() -> Values:
            x, y, z = self._solution.read(nodes.segment)
            count = len(self._batch.classes[nodes.class_index].columns)
            own = (np.clip(x[:, :count], *self._bounds(nodes, "")), y, z[:, :count])
            return Values(*(np.array(array, float, order="C") for array in own))

        return nodes.cached("values", without_violations)

    def up(self, nodes: Nodes) -> None:
        if nodes.is_root:
            return
        x, y, z = values = self._values(nodes)
        activity, rest, _ = self._products(nodes, values, np.ones(nodes.size), np.zeros(nodes.size))
        sizes = self._batch.row_sizes(nodes.segment)
        shift = activity.value - np.clip(activity.value, *self._bounds(nodes, "row_"))
        self._put(nodes, shift=shift)
        proof, doubt = np.zeros(nodes.size), (abs(rest.value - z) * (1 + abs(x))).sum(1)
        for prefix, multipliers, levels in (("row_", y, sizes + activity.size), ("", z, 1 + abs(x))):
            bounds = np.where(multipliers > 0, *self._bounds(nodes, prefix))
            exists = abs(bounds) < INFINITE_BOUND
            terms = np.where(exists, bounds, 0.0) * multipliers
            proof += terms.sum(1)
            doubt += (~exists * abs(multipliers) * levels + 1e-13 * abs(terms)).sum(1)
        violations = (~(abs(shift) <= self._reach * sizes)).sum(1, float)
        self._add(nodes, [violations, proof, doubt, (abs(y) * sizes).sum(1)])
        nodes.forget()


def feasibility(
    batch: GivenParents, elastic: Solution, file: NodeFile, allowance: float
) -> tuple[Bools, Bools]:
    """From the point of least violation: which subtrees are feasible, and which infeasible.

    A feasible one has a point that misses no row by twice the allowance, in units of the row's size.
    An infeasible one has a proof that holds even if every row gives way by the allowance.
    """
    violated, proof, doubt, size = _Feasibility(batch, elastic, file, 2 * allowance).run()
    return violated == 0, (violated > 0) & (proof - allowance * size > DOUBT * doubt)


def crossed(batch: GivenParents) -> Bools:
    """Which subtrees have a lower limit above an upper one."""
    found = np.zeros(batch.classes[1].count, bool)
    for segment, subtrees in _segments(batch):
        for prefix in ("", "row_"):
            ends = (batch.vectors(segment, prefix + end) for end in ("lower", "upper"))
            shares = certificates.crossing(*(as_bounds(table)[index] for table, index in ends))
            found[subtrees[(shares >= certificates.LEAST_MARGIN).any(axis=1)]] = True
    return found


def gaining(batch: GivenParents, proof: Solution) -> Bools:
    """Which subtrees gain along the ray of an unbounded batch."""
    gains, sizes = np.zeros((2, batch.classes[1].count))
    steps = [next(batch.pieces(class_index)).size for class_index in range(1, len(batch.classes))]
    for segment, weights, _ in batch.walk(Batch.root(), range(len(batch.classes)), [1, *steps]):
        if segment.class_index:
            table, index = batch.vectors(segment, "cost")
            terms = weights[:, None] * table[index] * proof.read(segment).reduced_costs
            subtrees = batch.subtree_of(segment.class_index, np.arange(segment.start, segment.stop))
            np.add.at(gains, subtrees, terms.sum(1) * (1 if batch.maximize else -1))
            np.add.at(sizes, subtrees, abs(terms).sum(1))
    return gains > certificates.LEAST_MARGIN * sizes


def clear_shifts(batch: GivenParents, file: NodeFile) -> None:
    for (class_index, start, stop), _ in _segments(batch):
        file.put(batch.origins[class_index], batch.source_nodes(class_index, np.arange(start, stop)), shift=0)
