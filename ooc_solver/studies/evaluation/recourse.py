"""Solve the subtrees below a fixed root, a batch at a time, until each has a verdict of its own."""

import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW
from ooc_solver.options import Options
from ooc_solver.results.result import Result
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import RESERVED
from ooc_solver.solver import solving
from ooc_solver.studies.evaluation import checks
from ooc_solver.studies.evaluation.node_file import NodeFile, NodeStatus
from ooc_solver.studies.evaluation.subtrees import GivenParents
from ooc_solver.transforms.elastic import Elastic
from ooc_solver.transforms.scaling import Scaling

MOST_SUBTREES = 2**14  # in a batch
LINE_BYTES = 200  # of a solve, for each column and row; a batch of more would stream through the disk
TIGHTER, LEAST_TOL = 1e-2, 1e-11  # a batch's tolerance, beside that of each of its subtrees
PATIENCE = 32  # solves in a row that settle no subtree of a batch


class SolveStopped(Exception):
    """The clock or a signal ended the work. Its argument is the status."""


class Solves:
    """Many solves under one time limit. `failure` is the status of the last that ended without an answer."""

    def __init__(self, options: Options, log: Log) -> None:
        self.options, self.log, self._started = options, log, time.monotonic()
        self.count = self.iterations = self.bytes_read = self.bytes_written = 0
        self.failure = "stalled"

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def solve(self, problem: Problem, keep_values: bool = True, **changes: object) -> Result:
        options = replace(self.options, **changes)  # type: ignore[arg-type]
        if self.log.asks_to_stop:
            raise SolveStopped("interrupted")
        if options.time_limit is not None:
            options = replace(options, time_limit=max(options.time_limit - self.seconds, 0))
        gc.collect()  # so that each has the whole budget
        result = solving.solve(problem, options, Log(), keep_values)
        self.count, self.iterations = self.count + 1, self.iterations + result.iterations
        self.bytes_read += result.bytes_read
        self.bytes_written += result.bytes_written
        if result.status in ("interrupted", "time_limit"):
            raise SolveStopped(result.status)
        if result.status in ("iteration_limit", "stalled"):
            self.failure = result.status
        return result


def has_point(result: Result) -> bool:
    return bool(np.isfinite(result.objective))


class _LeastViolation(Elastic):
    """Violations count in units of the rows' sizes, as the first nodes of each class have them."""

    is_validated = probabilities_checked = True

    def __init__(self, batch: GivenParents) -> None:
        sizes = [batch.row_sizes(next(batch.pieces(k))).max(axis=0) for k in range(1, len(batch.classes))]
        columns = [np.ones(len(own.columns)) for own in batch.classes]
        super().__init__(batch, Scaling(columns, [np.ones(0), *(1 / size for size in sizes)], 1.0), ())


class Recourse:
    """Fills `file`, which has the root. A row may give way by `allowance` times its size, if it must."""

    def __init__(self, problem: Problem, file: NodeFile, solves: Solves, allowance: float) -> None:
        self._problem, self._file, self._solves, self._allowance = problem, file, solves, allowance
        self._tol = solves.options.tol
        self._batch_tol = min(self._tol, max(TIGHTER * self._tol, LEAST_TOL))
        self._screens_first = False  # once a batch has been infeasible, since a diagnosis is slow
        self._lines = [int(own.count) * (1 + len(own.columns) + len(own.rows)) for own in problem.classes]
        for class_index in range(len(self._lines) - 1, 0, -1):
            self._lines[problem.classes[class_index].parent] += self._lines[class_index]

    def run(self) -> None:
        """The root's children first. Then, from the top down, the nodes that their solves left rough."""
        problem, done = self._problem, 0
        total = sum(problem.classes[class_index].count for class_index in problem.child_classes[0])
        for class_index in problem.child_classes[0]:
            for nodes in self._batches(class_index, NodeStatus.UNSOLVED):
                self._solves.log.progress("evaluate", done, total)
                self._settle(class_index, nodes)
                done += len(nodes)
        self._solves.log.progress("evaluate", total, total)
        for class_index in range(1, len(problem.classes)):
            for nodes in self._batches(class_index, NodeStatus.ROUGH):
                self._settle(class_index, nodes)

    def _batches(self, class_index: int, progress: NodeStatus) -> Iterator[Ints]:
        whole = self._problem.whole(class_index)
        room = self._solves.options.memory - RESERVED - self._problem.resident_bytes
        size = min(
            max(room * whole.size // (LINE_BYTES * max(self._lines[class_index], 1)), 1), MOST_SUBTREES
        )
        for segment in whole.pieces(max(size, WINDOW // size * size)):
            nodes = segment.start + np.flatnonzero(self._file.progress(segment) == progress)
            for start in range(0, len(nodes), size):
                yield nodes[start : start + size]

    def _settle(self, class_index: int, nodes: Ints) -> None:
        """Nodes that are left over stay unsolved."""
        if not self._screens_first:
            nodes = nodes[~self._optimise(class_index, nodes, is_shifted=False)]
        if not len(nodes):
            return
        batch = self._batch(class_index, nodes)
        self._call_infeasible(batch, is_crossed := checks.crossed(batch))
        undecided = _until_settled(partial(self._screen, class_index), nodes[~is_crossed])
        if len(undecided):  # their points are not to be trusted
            batch = self._batch(class_index, undecided)
            checks.mark(batch, self._file, np.ones(len(undecided), bool), NodeStatus.UNSOLVED)
            checks.clear_shifts(batch, self._file)
        is_open = self._file.at(class_index, nodes, "progress")[:, 0] != NodeStatus.INFEASIBLE
        _until_settled(partial(self._optimise, class_index, is_shifted=True), nodes[is_open])

    def _batch(self, class_index: int, nodes: Ints, is_shifted: bool = False) -> GivenParents:
        return GivenParents(self._problem, self._file, class_index, nodes, is_shifted)

    def _solve(self, problem: Problem) -> Result:
        return self._solves.solve(problem, tol=self._batch_tol)

    def _optimise(self, class_index: int, nodes: Ints, is_shifted: bool) -> Bools:
        """Which of the nodes turn out to be solved or unbounded."""
        batch = self._batch(class_index, nodes, is_shifted)
        result = self._solve(batch)
        if has_point(result):
            return checks.store_accurate(batch, result.solution, self._file, self._tol)
        is_unbounded = np.zeros(len(nodes), bool)
        if result.status == "unbounded":
            is_unbounded = checks.gaining(batch, result.solution)
        checks.mark(batch, self._file, is_unbounded, NodeStatus.UNBOUNDED)
        return is_unbounded

    def _screen(self, class_index: int, nodes: Ints) -> Bools:
        """Which of the nodes turn out to be feasible or infeasible.

        The least violation may heap many small misses on one row. If so, the rows are widened first.
        """
        is_settled = np.zeros(len(nodes), bool)
        for widening in (0.0, self._allowance):
            own = nodes[~is_settled]
            batch = self._batch(class_index, own)
            widened = GivenParents(self._problem, self._file, class_index, own, False, widening)
            result = self._solve(_LeastViolation(widened))
            if not has_point(result):
                break
            is_feasible, is_infeasible = checks.feasibility(
                batch, result.solution, self._file, self._allowance
            )
            del result
            self._call_infeasible(batch, is_infeasible)
            is_settled[~is_settled] = is_feasible | is_infeasible
            if is_settled.all():
                break
        return is_settled

    def _call_infeasible(self, batch: GivenParents, chosen: Bools) -> None:
        checks.mark(batch, self._file, chosen, NodeStatus.INFEASIBLE)
        self._screens_first |= bool(chosen.any())


def _until_settled(step: Callable[[Ints], Bools], nodes: Ints) -> Ints:
    """Repeat a step on the nodes that it leaves open, in halves if they are most. Gives those left."""
    pending, left, fruitless = [nodes] * bool(len(nodes)), [nodes[:0]], 0
    while pending and fruitless < PATIENCE:
        nodes = pending.pop()
        rest = nodes[~step(nodes)]
        fruitless = fruitless + 1 if len(rest) == len(nodes) else 0
        if len(nodes) == 1:
            left.append(rest)
        elif len(rest):
            pending += np.array_split(rest, 2 if 2 * len(rest) > len(nodes) else 1)
    return np.sort(np.concatenate(left + pending))
