"""Choose the result that a run starts from."""

from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

from ooc_solver.model.names import Names
from ooc_solver.model.problem import Problem
from ooc_solver.pipeline.config import Job


class EarlierResult(NamedTuple):
    name: str  # of its run, or the location of one that the config names
    location: str


class RunKind(NamedTuple):
    """A run starts only from one of its own kind."""

    options: str  # the swept ones
    names: Hashable  # of the columns and rows

    @classmethod
    def of(cls, job: Job, problem: Problem) -> "RunKind":
        digest = cache(Names.digest)
        root, *others = ((digest(own.columns), digest(own.rows)) for own in problem.classes)
        return cls(repr(job.swept_options), (root, frozenset(others)))


class WarmStarts:
    """The latest optimum of each kind of run."""

    def __init__(self) -> None:
        self._latest: dict[RunKind, EarlierResult] = {}
        self._first_names: Hashable = None

    def choose(self, job: Job, kind: RunKind) -> EarlierResult | None:
        """Call it for every run. A result that the config names is for runs with the names of the first."""
        self._first_names = self._first_names or kind.names
        wanted = job.solve.warm_start
        if wanted is None:  # a sweep over options is there to compare them
            wanted = not job.swept_options
        if wanted is False or job.solve.method != "ipm":
            return None
        is_named = wanted is not True and kind.names == self._first_names
        return self._latest.get(kind, EarlierResult(wanted, wanted) if is_named else None)

    def add(self, kind: RunKind, result: EarlierResult) -> None:
        self._latest[kind] = result
