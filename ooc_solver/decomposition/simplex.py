"""A linear program solved by HiGHS, as it stands or as its dual."""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.decomposition.highs_adapter import load_program, new_highs

LOWER, BASIC, UPPER, FREE = range(4)  # HiGHS's codes
FEASIBILITY = 1e-9  # in scaled units

Basis = NDArray[np.int8]  # a code for each column, then for each row

_STATUSES = np.array([highspy.HighsBasisStatus(code) for code in range(4)], object)
BY_COLUMNS, BY_ROWS = 1, 2
_OPTIONS: dict[str, str | float] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 0,  # primal from a feasible basis, as after new columns, and otherwise dual
    "simplex_dual_edge_weight_strategy": 1,  # exact weights cost more than a warm solve
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": FEASIBILITY,
    "small_matrix_value": 1e-12,
    "threads": 1,
}


class LinearProgram(NamedTuple):
    """Minimise cost' x. The limits are those of x and then of A x; A is compressed, as a rule by rows."""

    cost: Floats
    lower: Floats
    upper: Floats
    starts: Ints
    columns: Ints
    values: Floats

    @property
    def rows(self) -> int:
        return len(self.starts) - 1


class Vertex(NamedTuple):
    x: Floats
    duals: Floats  # the reduced costs, then the duals
    basis: Basis


class _SimplexResult(NamedTuple):
    """What HiGHS gives, for the columns and then the rows."""

    level: Floats
    duals: Floats
    basis: Basis


class Simplex(threading.local):
    """Each thread has one HiGHS for all its nodes. A solve gives None unless it finds an optimum."""

    _highs: Any = None

    def solve(self, program: LinearProgram, basis: Basis | None = None) -> Vertex | None:
        if (found := self._settled(program, BY_ROWS, basis)) is None:
            return None
        return Vertex(found.level[: len(program.cost)], found.duals, found.basis)

    def _settled(self, program: LinearProgram, form: int, basis: Basis | None) -> _SimplexResult | None:
        """HiGHS's updated values can drift by 1e-6. A new start from its last basis computes them afresh."""
        found = self._run(program, form, basis)
        if found is not None and _has_drifted(program, form, found):
            return self._run(program, form, found.basis) or found
        return found

    def _run(self, program: LinearProgram, form: int, basis: Basis | None) -> _SimplexResult | None:
        highs = self._highs = self._highs or new_highs(_OPTIONS)
        cost, lower, upper = program[:3]
        count, rows = len(cost), len(lower) - len(cost)
        if not load_program(highs, program, form, np.zeros(count, np.int32)):
            return None
        if basis is not None and rows and np.count_nonzero(basis == BASIC) == rows:
            warm, statuses = highspy.HighsBasis(), _STATUSES[basis].tolist()
            warm.col_status, warm.row_status, warm.alien = statuses[:count], statuses[count:], False
            highs.setBasis(warm)
        highs.setOptionValue("simplex_iteration_limit", 100 * (count + rows) + 1000)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        basic = highs.getBasicVariables()[1] if highs.getNumNz() else -1 - np.arange(rows)
        solution = highs.getSolution()
        level = np.fromiter(solution.col_value + solution.row_value, float, len(lower))
        duals = np.fromiter(solution.col_dual + solution.row_dual, float, len(lower))
        codes = np.where(upper - level < level - lower, UPPER, np.where(lower > -np.inf, LOWER, FREE))
        codes[np.where(basic < 0, count - 1 - basic, basic)] = BASIC
        return _SimplexResult(level, duals, codes.astype(np.int8))


def _has_drifted(program: LinearProgram, form: int, found: _SimplexResult) -> bool:
    """Whether A x misses the rows' levels or their limits, or c - A' y the reduced costs."""
    count, lines = len(program.cost), np.repeat(np.arange(program.rows), np.diff(program.starts))
    rows, columns = (lines, program.columns) if form == BY_ROWS else (program.columns, lines)
    y, level = found.duals[count:], found.level
    activity = np.bincount(rows, program.values * level[columns], len(y))
    charges = np.bincount(columns, program.values * y[rows], count)
    misses = (
        abs(activity - level[count:]),
        np.maximum(program.lower - level, level - program.upper),
        abs(program.cost - charges - found.duals[:count]),
    )
    return any(miss.max(initial=0) > FEASIBILITY for miss in misses)


class DualSimplex(Simplex):
    """Solves the dual program, which has a column for each finite limit and a row for each column.

    A cut is then a column of a Dantzig-Wolfe master, and a recourse column its convexity row.
    x is recovered from the duals. A basis is given and returned as its complement in the primal.
    """

    def solve(self, program: LinearProgram, basis: Basis | None = None) -> Vertex | None:
        cost, lower, upper = program[:3]
        count, is_equal = len(cost), lower == upper
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero((upper < np.inf) & ~is_equal)
        places, sides = np.append(below, above), np.repeat([LOWER, UPPER], [len(below), len(above)])
        gains = np.concatenate([lower[below], upper[above], [0.0]])  # HiGHS does not solve without a column
        least = np.append(np.where((sides == UPPER) | is_equal[places], -np.inf, 0.0), 0.0)
        most = np.append(np.where(sides == LOWER, np.inf, 0.0), 0.0)
        warm = None
        if basis is not None:
            is_basic = (basis[places] == sides) | (is_equal[places] & (basis[places] != BASIC))
            is_loose = basis[:count] != BASIC
            is_loose[places[is_basic & (places < count)]] = False
            codes = np.where(is_basic, BASIC, np.where(is_equal[places], FREE, sides))
            warm = np.concatenate([codes, [LOWER], np.where(is_loose, BASIC, LOWER)]).astype(np.int8)
        dual = LinearProgram(-gains, np.append(least, cost), np.append(most, cost), *_lines(program, places))
        if (found := self._settled(dual, BY_COLUMNS, warm)) is None:
            return None
        own, complement = found.basis[: len(places)] == BASIC, np.full(len(lower), BASIC, np.int8)
        complement[:count][found.basis[len(gains) :] == BASIC] = FREE
        complement[places[own]] = sides[own]
        duals = np.bincount(places, found.level[: len(places)], len(lower)).astype(float)
        return Vertex(np.clip(-found.duals[len(gains) :], lower[:count], upper[:count]), duals, complement)


def _lines(program: LinearProgram, places: Ints) -> tuple[Ints, Ints, Floats]:
    """Some rows of [I; A] in compressed form, and an empty one."""
    count = len(program.cost)
    starts = np.append(np.arange(count), count + program.starts)
    lengths = np.diff(starts)[places]
    firsts = np.cumsum(np.concatenate([[0], lengths, [0]]))
    entries = np.arange(firsts[-1]) + np.repeat(starts[places] - firsts[:-2], lengths)
    index, values = np.append(np.arange(count), program.columns), np.append(np.ones(count), program.values)
    return firsts, index[entries], values[entries]
