"""Fold the scenarios of a Pyomo model, written in mpi-sppy's convention, into a tree.

A number belongs to the first stage whose nodes each have one value of it, and a row to the first that knows
all its numbers and columns. Scenarios are made one at a time, and their numbers wait in a temporary file.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.levels import Level, SpooledLevel
from ooc_solver.assembly.problem import BuiltProblem
from ooc_solver.assembly.scalars import Key, absent
from ooc_solver.errors import InputError, ModelWarning, context
from ooc_solver.io.pyomo.nodes import NodeSet
from ooc_solver.io.pyomo.parts import PartsWriter
from ooc_solver.io.pyomo.scenario import Column, Scenario
from ooc_solver.model.probabilities import TOLERATED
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
        relax: Take integer variables as continuous. Otherwise only the root's may be integer.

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
            scenarios.add(Scenario(str(own), model, scenarios.tree, relax))
    if relax and (integers := list(scenarios.integers.values())):
        message = f"relaxed {len(integers)} integer variable(s), such as {integers[0]!r}"
        warnings.warn(message, ModelWarning, stacklevel=2)
    stages, values = scenarios.revealed_stages()
    writer = PartsWriter(scenarios.tree.classes, list(scenarios.keys), stages, values)
    writer.parts[0].integers = [] if relax else [int(place) for _, place in scenarios.integers]
    return BuiltProblem(name, writer.parts, scenarios.levels(writer.revealed), scenarios.first.maximize)


class _ScenarioSet:
    first: Scenario

    def __init__(self) -> None:
        self.keys: dict[Key, int] = {}
        self._places, self._values, self._ends = Spool(np.int64), Spool(np.float64), [0]
        self.tree = NodeSet()
        self.integers: dict[Column, str] = {}  # a shared variable is integer if any scenario says so
        self._paths: list[tuple[int, ...]] = []
        self._probabilities: list[float | None] = []

    def add(self, scenario: Scenario) -> None:
        if not self._paths:
            self.first = scenario
        first = self.first
        for trait, own in scenario.outline.items():
            if own != first.outline[trait]:
                raise InputError(f"it differs from the first scenario in {trait}")
        self.integers |= scenario.integers
        self._paths.append(tuple(scenario.path))
        self._probabilities.append(scenario.probability)
        places = [self.keys.setdefault(key, len(self.keys)) for key in scenario.numbers]
        for node in scenario.path:
            self.tree.classes[self.tree.nodes[node].class_index].numbers.update(places)
        self._places.append(places)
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

    def _conditional_probabilities(self) -> list[float]:
        nodes = self.tree.nodes
        siblings = Counter(node.parent for node in nodes)
        totals: dict[int, float] = defaultdict(int)  # the path probability of each node
        for path, probability in zip(self._paths, self._probabilities, strict=True):
            for number in path[1:]:
                totals[number] += 1 / len(self._paths) if probability is None else probability
        totals[0] = totals[-1] = 1  # so that a wrong total shows in the root's children
        return [
            totals[number] / totals[node.parent] if totals[node.parent] else 1 / siblings[node.parent]
            for number, node in enumerate(nodes)
        ]

    def _check_stated(self, probabilities: list[float]) -> None:
        """The author may have meant the nodes' probabilities, if the scenarios have none."""
        for node, used in zip(self.tree.nodes, probabilities, strict=True):
            if node.stated_probability is not None and abs(node.stated_probability - used) > TOLERATED * used:
                message = (
                    f"the node {node.name!r} has a cond_prob of {node.stated_probability:.6g}, but "
                    f"{used:.6g} is used, since scenarios with no `_mpisppy_probability` are equally likely"
                )
                warnings.warn(message, ModelWarning, stacklevel=4)
                return

    def levels(self, revealed: list[Ints]) -> list[Level]:
        """`revealed` has, for each class, the numbers that are its random values."""
        nodes, probabilities = self.tree.nodes, self._conditional_probabilities()
        if self.first.probability is None:
            self._check_stated(probabilities)
        levels: list[SpooledLevel] = []
        for layout, own in zip(self.tree.classes, revealed, strict=True):
            levels.append(SpooledLevel(levels[layout.parent] if levels else None, len(own)))
            levels[-1].has_whole_names = True
        for shared, path, values in self._in_order():
            for number in path[shared:]:
                node = nodes[number]
                level = levels[node.class_index]
                level.add_nodes([level.above.count - 1 if level.above else 0], [probabilities[number]])
                level.add_data([values[revealed[node.class_index]]], [node.name])
        return list(levels)
