"""Fold the scenarios of a Pyomo model, written in mpi-sppy's convention, into a tree.

A number belongs to the first stage whose nodes each have one value of it, and a row to the first that knows
all its numbers and columns. Scenarios are made one at a time, and their numbers wait in a temporary file.
"""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.levels import Level, SpooledLevel
from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.problem import BuiltProblem
from ooc_solver.assembly.scalars import BOUNDS, LIMITS, Key, TermList, absent
from ooc_solver.assembly.terms import NONE, SHIFT
from ooc_solver.errors import InputError, ModelWarning, context
from ooc_solver.io.pyomo.scenario import Scenario
from ooc_solver.model.problem import Problem
from ooc_solver.runtime.spool import Spool


def from_pyomo(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[str],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    name: str = "pyomo",
    relax: bool = False,
) -> Problem:
    """Fold Pyomo scenarios, written as for mpi-sppy, into a tree.

    Args:
        scenario_creator: Called once with each name, and gives a model that has `_mpisppy_node_list`,
            and `_mpisppy_probability` unless all scenarios are equally likely.
        scenario_names: The distinct names of the scenarios.
        scenario_creator_kwargs: Keyword arguments for each call.
        name: The problem's name.
        relax: Take integer variables as continuous.

    Returns:
        The problem.
    """
    if find_spec("pyomo") is None:
        raise InputError("Pyomo is not installed; install it, or this package with its extra `pyomo`")
    names = list(scenario_names)
    if not names or len(set(names)) < len(names):
        raise InputError("scenario_names must list at least one scenario, and none twice")
    scenarios = _ScenarioSet()
    for own in names:
        model = scenario_creator(own, **scenario_creator_kwargs or {})
        with context(f"scenario {own!r}"):
            scenarios.add(str(own), Scenario(model, relax))
    if integers := scenarios.first.integers:
        message = f"relaxed {len(integers)} integer variable(s), such as {integers[0]!r}"
        warnings.warn(message, ModelWarning, stacklevel=2)
    stages, values = scenarios.revealed_stages()
    parts = _PartsWriter(scenarios, stages, values).parts
    return BuiltProblem(name, parts, scenarios.levels(stages), scenarios.first.maximize)


class _ScenarioSet:
    first: Scenario

    def __init__(self) -> None:
        self.keys: dict[Key, int] = {}
        self._places, self._values, self._ends = Spool(np.int64), Spool(np.float64), [0]
        self._nodes: dict[tuple[int, str], int] = {}  # by the parent's number and the name
        self._paths: list[tuple[int, ...]] = []
        self._probabilities: list[float | None] = []

    def add(self, name: str, scenario: Scenario) -> None:
        if not self._paths:
            self.first = scenario
        first = self.first
        for trait, own in scenario.outline.items():
            if own != first.outline[trait]:
                raise InputError(f"it differs from the first scenario in {trait}")
        path = [-1]
        for node in (*scenario.path, name):
            path.append(self._nodes.setdefault((path[-1], node), len(self._nodes)))
        self._paths.append(tuple(path[1:]))
        self._probabilities.append(scenario.probability)
        self._places.append([self.keys.setdefault(key, len(self.keys)) for key in scenario.numbers])
        self._values.append(list(scenario.numbers.values()))
        self._ends.append(len(self._values))

    def _in_order(self) -> Iterator[tuple[int, tuple[int, ...], Floats]]:
        """Depth first: how many nodes each shares with the one before, its nodes, and all its numbers."""
        defaults, last = np.array([absent(key) for key in self.keys]), tuple[int, ...]()
        for at in sorted(range(len(self._paths)), key=self._paths.__getitem__):
            span, values, path = self._ends[at : at + 2], defaults.copy(), self._paths[at]
            values[self._places.read(*span)] = self._values.read(*span)
            yield sum(a == b for a, b in zip(path, last, strict=False)), path, values
            last = path

    def revealed_stages(self) -> tuple[Ints, Floats]:
        """The stage of each number, from 0, and its value in one scenario."""
        stages, last = np.zeros(len(self.keys), int), np.zeros(len(self.keys))
        for shared, _, values in self._in_order():
            stages, last = np.maximum(stages, shared * (values != last)), values
        return stages, last

    def levels(self, stages: Ints) -> list[Level]:
        siblings = Counter(parent for parent, _ in self._nodes)
        totals: dict[int, float] = defaultdict(int)  # the path probability of each node
        for path, probability in zip(self._paths, self._probabilities, strict=True):
            for node in path[1:]:
                totals[node] += 1 / len(self._paths) if probability is None else probability
        totals[0] = totals[-1] = 1  # so that a wrong total shows in the root's children
        known = [(stages == stage) & (stage > 0) for stage in range(len(self.first.path) + 1)]
        levels: list[SpooledLevel] = []
        for own in known:
            levels.append(SpooledLevel(levels[-1] if levels else None, int(own.sum())))
            levels[-1].has_whole_names = True
        nodes = list(self._nodes)
        for shared, path, values in self._in_order():
            for stage in range(shared, len(path)):
                parent, name = nodes[path[stage]]
                probability = totals[path[stage]] / totals[parent] if totals[parent] else 1 / siblings[parent]
                levels[stage].add_nodes([levels[stage - 1].count - 1 if stage else 0], [probability])
                levels[stage].add_data([values[known[stage]]], [name])
        return list(levels)


class _PartsWriter:
    def __init__(self, scenarios: _ScenarioSet, stages: Ints, values: Floats) -> None:
        shared, keys = scenarios.first.shared, list[Any](scenarios.keys)
        self.parts = [Part(stage, f"stage {stage + 1}", stage - 1) for stage in range(len(shared) + 1)]
        self._terms = [TermList() for _ in self.parts]
        self._columns = [list(names) for names in (*shared, [])]
        self._rows = [list[str]() for _ in self.parts]
        self._ids: dict[Hashable, int] = {}
        for stage, own in (key[1] for key in keys if key[0] == "lower"):
            is_leaf = stage == len(shared)
            self._ids[stage, own] = (stage << SHIFT) + (len(self._columns[stage]) if is_leaf else own)
            self._columns[stage] += [own] * is_leaf
        randoms = np.full(len(keys), NONE)
        for part in self.parts[1:]:
            own = np.flatnonzero(stages == part.number)
            randoms[own] = part.add_randoms(list(map(str, own)))
        self._numbers = dict(zip(keys, zip(values.tolist(), randoms.tolist(), strict=True), strict=True))
        self._stages = dict(zip(keys, stages.tolist(), strict=True))
        self._write_bounds()
        self._write_rows([key for key in keys if key[0] in (*LIMITS, "body")])
        self._write_objective([key for key in keys if key[0] == "objective"])
        for stage, part in enumerate(self.parts):
            self._terms[stage].fill(part, self._columns[stage], self._rows[stage])

    def _write_bounds(self) -> None:
        """A bound that the scenarios of a node differ on holds in each of them, as a row."""
        for column, number in self._ids.items():
            stage, at = divmod(number, 1 << SHIFT)
            last = max(self._stages[field, column] for field in BOUNDS)
            for field, open_end in zip(BOUNDS, (-math.inf, math.inf), strict=True):
                is_known = self._stages[field, column] <= stage
                bound = self._numbers[field, column] if is_known else (open_end,)
                self._terms[stage].add(field, at, (), *bound)
                if last > stage:
                    limit = (open_end,) if is_known else self._numbers[field, column]
                    self._terms[last].add(f"row_{field}", len(self._rows[last]), (), *limit)
            if last > stage:
                self._terms[last].add("body", len(self._rows[last]), [number], 1.0)
                self._rows[last].append(f"bounds of {self._columns[stage][at]}")

    def _needed(self, key: Any, columns: Iterable[Any]) -> int:
        return max([self._stages[key], *(stage for stage, _ in columns)])

    def _write_rows(self, keys: list[Any]) -> None:
        stages: dict[str, int] = {}
        for key in keys:
            stages[key[1]] = max(stages.get(key[1], 0), self._needed(key, key[2:]))
        places = {}
        for row, stage in stages.items():
            places[row] = len(self._rows[stage])
            self._rows[stage].append(row)
        for key in keys:
            field, row, *columns = key
            ids = [self._ids[column] for column in columns]
            self._terms[stages[row]].add(field, places[row], ids, *self._numbers[key])

    def _write_objective(self, keys: list[Any]) -> None:
        """Products that join stages stay together in the leaves, since a part of them need not be convex."""
        is_joined = any(self._needed(key, key[1:]) > key[1][0] for key in keys if len(key) == 3)
        for key in keys:
            stage = -1 if is_joined and len(key) == 3 else self._needed(key, key[1:])
            self._terms[stage].add("objective", 0, [self._ids[c] for c in key[1:]], *self._numbers[key])
