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


class ClassCounts(NamedTuple):
    """Of one class, or summed over several."""

    entries: int  # of W, T and Q
    lines: int  # columns and rows


class Counts(NamedTuple):
    classes: int
    total: ClassCounts
    largest: ClassCounts

    @classmethod
    def of(cls, classes: list[ClassCounts]) -> "Counts":
        entries, lines = zip(*classes, strict=True)
        return cls(len(classes), ClassCounts(sum(entries), sum(lines)), ClassCounts(max(entries), max(lines)))

    @classmethod
    def of_problem(cls, problem: Problem) -> "Counts":
        return cls.of(
            [
                ClassCounts(len(c.W) + len(c.T) + len(c.Q), len(c.columns) + len(c.rows))
                for c in problem.classes
            ]
        )

    def survey_bytes(self) -> int:
        """The peak of the survey, beyond what the problem holds. As measured."""
        return (
            4 * self.total.entries + 14 * self.total.lines + 40 * (self.largest.entries + self.largest.lines)
        )

    def preparation_bytes(self) -> int:
        """The peak of the survey, presolve and ordering, beyond what the problem holds. As measured."""
        kept = 24 * self.total.entries + 60 * self.total.lines + 8 * KIB * self.classes
        return kept + 100 * self.largest.entries + 160 * self.largest.lines

    def solve_bytes(self, resident: int) -> int:
        """An estimate from above of the least budget of a solve, unless a factor fills in greatly."""
        from ooc_solver.runtime.plan import RESERVED  # slow to import, and only a refusal needs it

        kept = 90 * self.total.entries + 250 * self.total.lines + 48 * KIB * self.classes
        working = 200 * self.largest.entries + 250 * self.largest.lines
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

    def check_least(self) -> None:
        """For work that no plan follows, which would otherwise refuse a budget too small for anything."""
        if self.memory is not None and self.memory < LOADED + self.peak:
            raise refusal(self.memory, "for this problem", LOADED + self.peak)

    def refusal(self, subject: str, reading: int, resident: int, counts: Counts) -> BudgetError:
        """`reading` is the sum of all claims, and `resident` is what the problem would go on holding."""
        assert self.memory is not None
        enough = LOADED + int(MARGIN * max(reading, self.peak))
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
