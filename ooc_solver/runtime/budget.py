"""The memory budget before there is a plan: while a problem is read, surveyed and presolved.

Like the plan, it is kept by arithmetic on counts, so that a refusal does not depend on the process's past.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ooc_solver.errors import BudgetError
from ooc_solver.model.problem import Problem
from ooc_solver.sizes import KIB, MIB, format_bytes
from ooc_storage import Location, is_url

LOADED = 176 * MIB  # the interpreter, the libraries, and the pieces that a reader works on
ALWAYS_GRANTED = 32 * MIB  # beyond that, so that a small problem reaches the planner, whose figure is exact
MARGIN = 1.25  # of an estimate, for what counts do not show

# As in linalg, which is too slow to import here.
_LONG_COLUMN, _MOST_FILL = 16, 20_000_000


class ClassCounts(NamedTuple):
    entries: int  # of W, T and Q
    columns: int
    rows: int

    @property
    def lines(self) -> int:
        return self.columns + self.rows

    @property
    def graph_bytes(self) -> int:
        """The pattern of W W' that an ordering builds, were all columns equally long."""
        length = self.entries / max(self.columns, 1)
        pairs = int(self.entries * max(length - 1, 0))
        return 18 * (pairs if length <= _LONG_COLUMN else min(pairs, self.rows**2, _MOST_FILL))


class Counts:
    """The memory that the steps after reading take, beyond what the problem holds. The rates are measured."""

    def __init__(self, classes: list[ClassCounts]) -> None:
        self._classes = classes

    @classmethod
    def of(cls, problem: Problem) -> "Counts":
        return cls(
            [
                ClassCounts(len(c.W) + len(c.T) + len(c.Q), len(c.columns), len(c.rows))
                for c in problem.classes
            ]
        )

    def survey_bytes(self) -> int:
        kept = sum(4 * c.entries + 14 * c.lines for c in self._classes)
        return kept + max(64 * c.entries + 60 * c.lines for c in self._classes)

    def preparation_bytes(self) -> int:
        """The peak of the survey, presolve and the ordering."""
        kept = sum(16 * c.entries + 30 * c.lines + 8 * KIB for c in self._classes)
        return kept + max(80 * c.entries + 90 * c.lines + c.graph_bytes for c in self._classes)

    def solve_bytes(self, resident: int) -> int:
        """An estimate from above of the least budget of a solve, unless a factor fills in greatly."""
        from ooc_solver.runtime.plan import RESERVED  # slow to import, and only a refusal needs it

        kept = sum(90 * c.entries + 170 * c.lines + 48 * KIB for c in self._classes)
        working = max(200 * c.entries + 170 * c.lines + c.graph_bytes for c in self._classes)
        return RESERVED + 48 * MIB + int(MARGIN * (resident + kept + working))


class OverBudget(Exception):
    """A reader would pass the budget. The code that knows its files turns this into a refusal."""


@dataclass
class Budget:
    """What the readers may use. With no `memory`, they refuse nothing."""

    memory: int | None = None
    scratch: Location | None = None
    is_for_solve: bool = True  # the figure of a refusal must then do for the solve too
    may_spill: bool = True  # a problem that goes to a cluster cannot keep its tables in a local file
    peak: int = 0  # of the sum of the claims
    _claims: dict[str, int] = field(default_factory=dict)

    @property
    def folder(self) -> Path | None:
        """The user's scratch folder if it is local, or the nearest one above it while it does not exist."""
        if self.scratch is None or is_url(os.fspath(self.scratch)):
            return None
        path = Path(self.scratch).expanduser().absolute()
        return next(folder for folder in (path, *path.parents) if os.path.isdir(folder))

    def claim(self, purpose: str, size: int) -> None:
        """Set the most bytes that one purpose will take, before it takes them."""
        self._claims[purpose] = size
        self.peak = max(self.peak, sum(self._claims.values()))
        if self.memory is not None and not fits(self.peak, self.memory):
            raise OverBudget

    def check_survey(self, problem: Problem) -> None:
        """For work that no plan follows."""
        needed = LOADED + max(self.peak, problem.resident_bytes + Counts.of(problem).survey_bytes())
        if self.memory is not None and self.memory < needed:
            raise refusal(self.memory, "to check this problem", needed)

    def refusal(self, subject: str, reading: int, resident: int, counts: Counts) -> BudgetError:
        """`reading` is the sum of all claims, and `resident` is what the problem would go on holding."""
        assert self.memory is not None
        resident += max(self.peak - reading, 0) // 2  # of claims that the caller cannot foresee
        enough = LOADED + int(MARGIN * max(reading, self.peak, resident + counts.survey_bytes()))
        if self.is_for_solve:
            enough = max(enough, counts.solve_bytes(resident))
        return refusal(self.memory, f"to read {subject}", enough)


def fits(size: int, memory: int) -> bool:
    return size <= max(memory - LOADED, ALWAYS_GRANTED)


def refusal(memory: int, purpose: str, enough: int) -> BudgetError:
    mebibytes = -(-enough // MIB)
    return BudgetError(
        f"a memory budget of {format_bytes(memory)} is too small {purpose}; "
        f"by an estimate from its size, one that would do is {mebibytes}MiB",
        mebibytes * MIB,
    )


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current_budget() -> Budget:
    return _current.get() or Budget()


@contextmanager
def reading_within(budget: Budget) -> Iterator[None]:
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)
