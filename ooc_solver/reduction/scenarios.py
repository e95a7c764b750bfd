"""A tree's scenarios: the strategic nodes that have no successor, in the order of their numbers."""

from collections.abc import Iterable, Iterator
from numbers import Integral

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.info import has_children
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Batch, Segment, at_nodes

LABELS_AT_A_TIME = 2**12


def by_class(problem: Problem, numbers: Ints) -> Iterator[tuple[int, slice, Ints]]:
    """For ascending numbers of nodes: each class, its run of the numbers, and their indices in the class."""
    edges = numbers.searchsorted(problem.first_nodes)
    for class_index in np.flatnonzero(np.diff(edges)).tolist():
        run = slice(edges[class_index], edges[class_index + 1])
        yield class_index, run, numbers[run] - problem.first_nodes[class_index]


def labels_at(problem: Problem, class_index: int, nodes: Ints) -> list[str]:
    def read(segment: Segment) -> np.ndarray:
        return np.array(problem.labels(segment), object)

    return list(at_nodes(read, class_index, nodes, LABELS_AT_A_TIME))


def refuse_several_groups(problem: Problem) -> None:
    """Each group's probabilities sum to one, so a path through one of several is not a whole scenario."""
    for class_index, own in enumerate(problem.classes):
        groups = sorted({problem.classes[child].group for child in problem.successors(class_index)})
        if len(groups) > 1:
            raise InputError(
                f"the nodes of {own.name!r} have successors in the groups {groups[0]!r} and {groups[1]!r}, "
                "so their scenarios are not paths; a group that is kept whole must be named 'operational'"
            )


def list_scenarios(problem: Problem) -> tuple[Ints, Floats]:
    """The number of each scenario's last node, and its probability. These are rescaled to sum to one."""
    strategic = {k for k, is_operational in enumerate(problem.is_operational) if not is_operational}
    steps = [max(2**8, WINDOW // max(problem.stages))] * len(problem.classes)
    numbers, probabilities = [], []
    for segment, weights, _ in problem.walk(Batch.root(), strategic, steps):
        ends = np.flatnonzero(~has_children(problem, segment, problem.successors(segment.class_index)))
        numbers.append(problem.first_nodes[segment.class_index] + segment.start + ends)
        probabilities.append(weights[ends])
    joined, weights = np.concatenate(numbers), np.concatenate(probabilities)
    order = np.argsort(joined, kind="stable")
    return joined[order], weights[order] / weights[order].sum()


def find_scenarios(problem: Problem, numbers: Ints, wanted: Iterable[int | str]) -> Ints:
    """The places among `numbers` of some scenarios, by the labels or the numbers of their last nodes.

    As in `show`, a text that is no label may be a number, and `#7` always is one.
    """
    wanted = list(wanted)
    labelled = _with_labels(problem, {which for which in wanted if isinstance(which, str)})
    places = []
    for which in wanted:
        if isinstance(which, str) and which in labelled:
            number = labelled[which]
        elif isinstance(which, str) and which.removeprefix("#").isdecimal():
            number = int(which.removeprefix("#"))
        elif isinstance(which, Integral) and not isinstance(which, bool):
            number = int(which)
        else:
            raise InputError(f"no node has the label {which!r:.60}; {_example(problem, numbers)}")
        if not 0 <= number < problem.first_nodes[-1]:
            raise InputError(f"there is no node {number}; {_example(problem, numbers)}")
        places.append(min(int(numbers.searchsorted(number)), len(numbers) - 1))
        if numbers[places[-1]] != number:
            node = problem.describe_node(*problem.locate(number)[:2])
            raise InputError(f"no scenario ends in {node}; {_example(problem, numbers)}")
    return np.unique(np.array(places, np.int64))


def _with_labels(problem: Problem, labels: set[str]) -> dict[str, int]:
    """The number of the last strategic node that has each of the labels."""
    found: dict[str, int] = {}
    for class_index, first in enumerate(problem.first_nodes[:-1] if labels and problem.is_labelled else ()):
        if not problem.is_operational[class_index]:
            for segment in problem.whole(class_index).pieces(LABELS_AT_A_TIME):
                own = problem.labels(segment) or []
                found |= {
                    label: first + segment.start + own.index(label) for label in labels.intersection(own)
                }
    return found


def _example(problem: Problem, numbers: Ints) -> str:
    node = problem.describe_node(*problem.locate(int(numbers[-1]))[:2])
    return f"a scenario is named by its last node, such as {node}"
