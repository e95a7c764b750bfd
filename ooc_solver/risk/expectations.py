"""The user's own expectation constraints. Each class that has a term gets a column for its amount."""

from difflib import get_close_matches
from itertools import islice

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.classes import Names
from ooc_solver.model.naming import NameSearch
from ooc_solver.model.problem import Problem
from ooc_solver.risk.settings import Settings
from ooc_solver.risk.stages import RiskStages
from ooc_solver.transforms.extended import Extension

MOST_COMPARED = 5000  # names, in search of the nearest


def add_expectations(
    problem: Problem, settings: Settings, stages: RiskStages, classes: list[Extension]
) -> None:
    for number, expectation in enumerate(settings.risk.expectation, 1):
        name, keys = expectation.name, ["expectation"] * number
        if expectation.stages and (stage := max(expectation.stages)) > stages.last:
            settings.refuse(f"there is no stage {stage}: the model has {stages.last}", *keys, "stages")
        lower = -np.inf if expectation.lower is None else expectation.lower
        total = classes[0].add_row(name, lower, np.inf if expectation.upper is None else expectation.upper)
        terms = _ColumnWeights(expectation.columns)
        for node_class, extension, stage in zip(problem.classes, classes, stages.numbers, strict=True):
            if expectation.stages is None or stage in expectation.stages:
                weights = terms.weights(node_class.columns, node_class.carried)
                if len(columns := np.flatnonzero(weights)):
                    amount, row = extension.add_columns([name]), extension.add_row(f"{name} here", 0.0, 0.0)
                    extension.put("W", row, np.append(columns, amount), np.append(weights[columns], -1))
                    extension.sum_into(total, amount)
        for pattern in terms.unmatched:
            where = " in the stages of" if expectation.stages else ", for"
            hint = "".join(f"; the nearest is {n!r}" for n in get_close_matches(pattern, terms.seen, 1, 0))
            cause = f"no column matches {pattern!r}{where} the expectation {name!r}{hint}"
            settings.refuse(cause, *keys, "columns", pattern)


class _ColumnWeights:
    """In a name, * stands for any text. Where several names match a column, the last one counts."""

    def __init__(self, given: dict[str, float]) -> None:
        self._given, self.unmatched = given, dict.fromkeys(given)
        self.seen: list[str] = []
        self._known: dict[Names, Floats] = {}

    def weights(self, columns: Names, carried: int) -> Floats:
        if columns not in self._known:
            search = NameSearch(columns, len(columns) - carried)
            weights = self._known[columns] = np.zeros(len(columns) - carried)
            for pattern, weight in self._given.items():
                if not len(found := search.matching(pattern)):
                    self.seen += islice(search.candidates(pattern), MOST_COMPARED - len(self.seen))
                else:
                    weights[found] = weight
                    self.unmatched.pop(pattern, None)
        return self._known[columns]
