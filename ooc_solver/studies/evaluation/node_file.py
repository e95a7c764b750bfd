"""The values of all nodes in a temporary file, which is written in any order."""

import os
import shutil
import tempfile
import weakref
from enum import IntEnum
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.errors import BudgetError
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Values
from ooc_solver.model.tree import Segment, at_nodes
from ooc_solver.runtime.spool import temporary_failures
from ooc_solver.sizes import format_bytes


class NodeStatus(IntEnum):
    """Of a node. One that is infeasible or unbounded speaks for its subtree, whose nodes stay unsolved."""

    UNSOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ROUGH = 3  # accurate only when it is weighted by its probability
    SOLVED = 4


class NodeFile:
    """A Solution, with NaN for a node that has no values.

    Beside the parts of `Values`, a node has its `progress`, its own `cost`, and the `shift` of its rows'
    limits that makes it feasible. What was never written is zero.
    """

    def __init__(self, problem: Problem, folder: Path) -> None:
        self.folder, size = folder, 0
        self._parts: dict[tuple[int, str], tuple[int, int]] = {}  # the offset and the width
        for class_index, own in enumerate(problem.classes):
            widths = dict.fromkeys(("primal", "reduced_costs"), len(own.columns))
            widths |= dict.fromkeys(("duals", "shift"), len(own.rows)) | {"progress": 1, "cost": 1}
            for part, width in widths.items():
                self._parts[class_index, part] = size, width
                size += 8 * width * int(own.count)
        if size > (free := shutil.disk_usage(folder).free):
            raise BudgetError(
                f"the values of this tree of {problem.first_nodes[-1]:,} nodes need {format_bytes(size)} of "
                f"disk at {folder}, where {format_bytes(free)} is free; give --scratch a larger disk",
                size,
            )
        with temporary_failures(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.truncate(size)

    def put(self, class_index: int, nodes: Ints, **parts: ArrayLike) -> None:
        """For ascending nodes: a row of each part for each node, or one for all."""
        ends = [0, *(np.flatnonzero(np.diff(nodes) != 1) + 1).tolist(), len(nodes)] if len(nodes) else []
        for part, given in parts.items():
            start, width = self._parts[class_index, part]
            rows = np.broadcast_to(np.asarray(given, float), (len(nodes), width))
            with temporary_failures(self.folder):
                for low, high in pairwise(ends):
                    data, offset = memoryview(rows[low:high].tobytes()), start + 8 * width * int(nodes[low])
                    while data:
                        written = os.pwrite(self._file.fileno(), data, offset)
                        data, offset = data[written:], offset + written

    def get(self, segment: Segment, part: str) -> Floats:
        start, width = self._parts[segment.class_index, part]
        data, first = bytearray(), start + 8 * width * segment.start
        with temporary_failures(self.folder):
            while missing := 8 * width * segment.size - len(data):
                data += os.pread(self._file.fileno(), missing, first + len(data))
        return np.frombuffer(data).reshape(segment.size, width)

    def at(self, class_index: int, nodes: Ints, part: str) -> Floats:
        window = max(1, BATCH_VALUES // (1 + self._parts[class_index, part][1]))
        return at_nodes(lambda segment: self.get(segment, part), class_index, nodes, window)

    def progress(self, segment: Segment) -> Ints:
        return self.get(segment, "progress")[:, 0].astype(np.int64)

    def has_values(self, segment: Segment) -> Bools:
        return self.progress(segment) >= NodeStatus.ROUGH

    def costs(self, segment: Segment) -> Floats:
        return np.where(self.has_values(segment), self.get(segment, "cost")[:, 0], np.nan)

    def read(self, segment: Segment) -> Values:
        values, is_absent = Values(*(self.get(segment, p) for p in Values._fields)), ~self.has_values(segment)
        for array in values:
            array[is_absent] = np.nan
        return values
