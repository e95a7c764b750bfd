"""The root's integer columns: their description, their refusal, and the relaxation."""

from dataclasses import replace

import numpy as np

from ooc_solver.errors import InputError
from ooc_solver.model.problem import Problem
from ooc_solver.model.transform import View

ONLY_THE_ROOT = "only the first stage may have integer variables"
RELAXING = "--relax (relax=True) solves the continuous relaxation"


def has_integers(problem: Problem) -> bool:
    return len(problem.classes[0].integers) > 0


def describe_integers(problem: Problem) -> str:
    root = problem.classes[0]
    count, name = len(root.integers), root.columns[root.integers[0]]
    return f"the integer column {name!r}" if count == 1 else f"{count:,} integer columns, such as {name!r}"


def refuse_integers(problem: Problem, subject: str) -> None:
    if has_integers(problem):
        raise InputError(
            f"{subject} cannot take {describe_integers(problem)}; "
            f"a solve with --method benders can, and {RELAXING}"
        )


def relaxed(problem: Problem) -> Problem:
    """The same problem with continuous columns in the place of integer ones."""
    return _Relaxed(problem) if has_integers(problem) else problem


class _Relaxed(View):
    def __init__(self, source: Problem) -> None:
        root, *others = source.classes
        super().__init__(source, [replace(root, integers=np.zeros(0, np.int32)), *others])
        self.probabilities_checked, self.reading_bytes = source.probabilities_checked, source.reading_bytes

    @property
    def bytes_read(self) -> int:
        return self.source.bytes_read

    @property
    def resident_bytes(self) -> int:
        return self.source.resident_bytes
