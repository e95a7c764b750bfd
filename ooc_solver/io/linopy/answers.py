"""Write a solution into a linopy model, by the names of its variables and constraints.

The model may have only some of the problem's scenarios. Its duals are those of the extensive form.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.linopy import adapter
from ooc_solver.io.linopy.tree import own_name
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.solution import Solution, dual_weights
from ooc_solver.model.tree import Segment, Tree, at_nodes


class Answer(Protocol):
    """What is needed of a result."""

    tree: Tree
    solution: Solution
    status: str
    objective: float


def write_answer(model: Any, dimension: str | None, answer: Answer) -> bool:
    """Says whether the status comes with values."""
    if not adapter.set_status(model, answer.status):
        return False
    found = _AnswerByName(answer.tree, answer.solution, dimension, adapter.scenario_labels(model, dimension))
    adapter.set_answer(model, answer.objective, partial(found.array, "columns"), partial(found.array, "rows"))
    return True


class _AnswerByName:
    def __init__(self, tree: Tree, solution: Solution, dimension: str | None, scenarios: list[str]) -> None:
        self._dimension, self._scenarios = dimension, scenarios
        # By "columns" or "rows" and name: the family, its nodes' labels, and their values.
        self._root: dict[tuple[str, str], tuple[Family, Floats]] = {}
        self._leaves: dict[tuple[str, str], list[tuple[Family, list[str], Floats]]] = defaultdict(list)
        wanted = set(scenarios)

        def read(segment: Segment) -> Floats:
            return np.hstack(solution.read(segment)[:2])

        for class_index, node_class in enumerate(tree.classes):
            whole = tree.whole(class_index)
            labels = (tree.labels(whole) or []) if class_index else [""]
            nodes = np.flatnonzero([not class_index or label in wanted for label in labels])
            if not len(nodes):
                continue
            both = at_nodes(read, class_index, nodes)
            primal, duals = np.hsplit(both, [len(node_class.columns)])
            duals *= dual_weights(tree.probabilities(whole)[nodes])[:, None]
            own = [labels[node] for node in nodes]
            for lines, values in (("columns", primal), ("rows", duals)):
                for family in getattr(node_class, lines).families:
                    part = values[:, family.start : family.stop]
                    if class_index:
                        self._leaves[lines, family.name].append((family, own, part))
                    else:
                        self._root[lines, family.name] = family, part

    def array(self, lines: str, name: str, dimensions: tuple[Dimension, ...]) -> Floats:
        """The sum of what the root and the leaves hold of it. No element is in both."""
        array = np.zeros(tuple(map(len, dimensions)))
        order = [dimension.name for dimension in dimensions]
        found = self._root.get((lines, name))
        if self._scenarios:
            found = self._root.get((lines, own_name(name, self._scenarios)), found)
        if found is not None:
            array += self._in_model_terms(_spread(*found)[0], found[0].dimensions, dimensions)
        for family, labels, values in self._leaves.get((lines, name), ()):
            if len(family.dimensions) == len(dimensions):
                total = _spread(family, values.sum(axis=0, keepdims=True))[0]
                array += self._in_model_terms(total, family.dimensions, dimensions)
            elif self._dimension in order:
                by_scenario = (Dimension.of(self._dimension, np.array(labels, object)), *family.dimensions)
                array += self._in_model_terms(_spread(family, values), by_scenario, dimensions)
        if not dimensions and found is None and (lines, name) not in self._leaves:
            array += self._of_one_scenario(lines, name)
        return array

    def _of_one_scenario(self, lines: str, name: str) -> float:
        """A scalar constraint named like `excess-<scenario>`."""
        for cut in (at for at, letter in enumerate(name) if letter == "-"):
            for family, labels, values in self._leaves.get((lines, name[:cut]), ()):
                if not family.dimensions and name[cut + 1 :] in labels:
                    return float(values[labels.index(name[cut + 1 :]), 0])
        return 0.0

    def _in_model_terms(self, array: Floats, own: Sequence[Dimension], wanted: Sequence[Dimension]) -> Floats:
        """With the model's order of dimensions and its scenarios, and zero for those that the array lacks."""
        names = [dimension.name for dimension in own]
        array = array.transpose([names.index(dimension.name) for dimension in wanted])
        for axis, dimension in enumerate(wanted):
            if dimension.name == self._dimension:
                places = _places(own[names.index(dimension.name)].spelled(), dimension.spelled())
                if places is not None:
                    array = np.insert(array, array.shape[axis], 0.0, axis).take(places, axis)
        return array


def _places(labels: list[str], wanted: list[str]) -> Ints | None:
    """-1 for a label that is absent, and None if the two are the same."""
    if labels == wanted:
        return None
    numbers = {label: number for number, label in enumerate(labels)}
    return np.array([numbers.get(label, -1) for label in wanted], np.int64)


def _spread(family: Family, values: Floats) -> Floats:
    """An array for each node, with zeros where the family is masked."""
    if family.mask is not None:
        values, present = np.zeros((len(values), len(family.mask))), values
        values[:, family.mask] = present
    return values.reshape(len(values), *family.shape)
