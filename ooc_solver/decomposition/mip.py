"""A mixed-integer program solved by HiGHS's branch and bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
import psutil

from ooc_solver.arrays import Floats, Ints
from ooc_solver.decomposition.highs_adapter import load_program, new_highs
from ooc_solver.decomposition.simplex import BY_ROWS, LinearProgram

TOLERANCE = 1e-8  # of rows in scaled units, and of whole values
CALLS_PER_NODE = 50

_STATUS = highspy.HighsModelStatus
_STOPPED = (_STATUS.kOptimal, _STATUS.kInterrupt, _STATUS.kSolutionLimit)
_OPTIONS: dict[str, str | float] = {
    "output_flag": False,
    "threads": 1,
    "mip_feasibility_tolerance": TOLERANCE,
    "mip_rel_gap": 0.0,
    # On a small, dense master these take longer than the search that they save.
    "mip_heuristic_run_feasibility_jump": False,
}


class MipSolution(NamedTuple):
    """Without `whole`, an infinite bound says that there is no solution."""

    whole: Floats | None = None  # the values of the integer columns
    objective: float = math.inf
    bound: float = -math.inf
    is_short_of_memory: bool = False


@dataclass(frozen=True)
class BranchAndBound:
    """The column `integers[i]`, times `scales[i]`, must be whole."""

    integers: Ints
    scales: Floats
    room: int  # the bytes by which a search may make the process grow
    poll: Callable[[], None]

    def solve(
        self, program: LinearProgram, gap: float, start: Floats | None, most_nodes: int | None
    ) -> MipSolution:
        """To an absolute gap. `start` has whole values that are known to be feasible."""
        program = self._unscaled(program)
        options = _OPTIONS | {"mip_abs_gap": gap} | ({"mip_max_nodes": most_nodes} if most_nodes else {})
        # HiGHS's own limit does not end an endless dive, so its calls of the callback are counted too.
        found = self._run(program, options, start, CALLS_PER_NODE * (most_nodes or math.inf))
        if found.whole is None and not most_nodes:  # HiGHS's presolve can call a feasible program infeasible
            found = self._run(program, options | {"presolve": "off"}, start, math.inf)
        return found

    def _unscaled(self, program: LinearProgram) -> LinearProgram:
        integers, factors = self.integers, np.ones(len(program.cost))
        factors[integers] = 1 / self.scales
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[integers] = np.ceil(lower[integers] * self.scales - TOLERANCE)
        upper[integers] = np.floor(upper[integers] * self.scales + TOLERANCE)
        values = program.values * factors[program.columns]
        return program._replace(cost=program.cost * factors, lower=lower, upper=upper, values=values)

    def _run(
        self, program: LinearProgram, options: dict[str, Any], start: Floats | None, most_calls: float
    ) -> MipSolution:
        if (program.lower[self.integers] > program.upper[self.integers]).any():
            return MipSolution(bound=math.inf)
        highs, is_integer = new_highs(options), np.zeros(len(program.cost), np.int32)
        is_integer[self.integers] = 1
        if not load_program(highs, program, BY_ROWS, is_integer):
            return MipSolution()
        if start is not None:
            highs.setSolution(len(start), np.int32(self.integers), start)
        watch = _Watch(self.poll, self.room, most_calls)
        highs.setCallback(watch, None)
        highs.startCallback(highspy.cb.HighsCallbackType.kCallbackMipInterrupt)
        highs.run()
        self.poll()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status not in _STOPPED:
            return MipSolution(bound=math.inf if status == _STATUS.kInfeasible else -math.inf)
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return MipSolution(is_short_of_memory=watch.is_short_of_memory)
        whole = np.rint(np.array(highs.getSolution().col_value)[self.integers]) + 0.0  # not -0.0
        objective = info.objective_function_value
        return MipSolution(whole, objective, min(info.mip_dual_bound, objective), watch.is_short_of_memory)


class _Watch:
    """HiGHS's callback. It ends a search that is asked to stop, is too long, or outgrows its room."""

    def __init__(self, poll: Callable[[], None], room: int, most_calls: float) -> None:
        self._poll, self._process, self._calls_left = poll, psutil.Process(), most_calls
        self._limit = self._process.memory_info().rss + room
        self.is_short_of_memory = False

    def __call__(self, _kind: int, _message: str, _output: Any, answer: Any, _data: object) -> None:
        self.is_short_of_memory |= self._process.memory_info().rss > self._limit
        self._calls_left -= 1
        answer.user_interrupt = self.is_short_of_memory or self._calls_left < 0
        try:
            self._poll()
        except Exception:  # it must not pass through HiGHS; the poll after the search raises it again
            answer.user_interrupt = True
