"""The size of a problem as its author would count it."""

import sys

import numpy as np

from ooc_solver.arrays import Bools
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment, Tree

_BATCH = 2**17  # nodes
_MOST_READ = 2**22  # nodes of a class; a larger one is not read if it appears to branch evenly
_PROBES = 16


def sizes(problem: Problem) -> dict[str, int]:
    """`nodes`, `scenarios`, `stages`, `variables`, `constraints` and `nonzeros`, without what is carried.

    Operational nodes add no stage and no scenario. A matrix entry that varies counts in every node of its
    class, whatever its value there.
    """
    classes = problem.classes
    strategic = [k == 0 or (c.group != "operational" and c.count > 0) for k, c in enumerate(classes)]
    depths, scenarios = [1], 0
    for class_index, node_class in enumerate(classes):
        if class_index:
            depths.append(depths[node_class.parent] + strategic[class_index])
        if strategic[class_index]:
            successors = [child for child in problem.child_classes[class_index] if strategic[child]]
            scenarios += childless(problem, class_index, successors)
    return {
        "nodes": sum(int(c.count) for c in classes),
        "scenarios": scenarios,
        "stages": int(max(depths)),
        "variables": sum(int(c.count) * int(len(c.columns) - c.carried) for c in classes),
        "constraints": sum(int(c.count) * int(len(c.rows) - c.carried) for c in classes),
        "nonzeros": sum(int(c.count) * _entries(c) for c in classes),
    }


def _entries(node_class: NodeClass) -> int:
    total = len(node_class.summed)
    for pattern, field in ((node_class.W, node_class.fields["W"]), (node_class.T, node_class.fields["T"])):
        nonzero = field.base.astype(bool)
        if field.varies:
            nonzero[field.varying] = True
        if node_class.carried:
            nonzero &= pattern.rows < len(node_class.rows) - node_class.carried
        total += int(np.count_nonzero(nonzero))
    return total


def childless(problem: Tree, class_index: int, successors: list[int]) -> int:
    """How many nodes of a class have no child in any of some classes."""
    count = int(problem.classes[class_index].count)
    if not successors:
        return count
    if count == 1 or any(_is_large_and_even(problem, child) for child in successors):
        return 0
    for parents in problem.whole(class_index).pieces(_BATCH):
        count -= int(np.count_nonzero(has_children(problem, parents, successors)))
    return count


def has_children(problem: Tree, parents: Segment, class_indices: list[int]) -> Bools:
    found = np.zeros(parents.size, bool)
    for class_index in class_indices:
        for children in problem.children(parents, class_index).pieces(_BATCH):
            found[problem.parents(children) - parents.start] = True
    return found


def _is_large_and_even(problem: Tree, class_index: int) -> bool:
    own = problem.classes[class_index]
    count, parents = int(own.count), int(problem.classes[own.parent].count)
    siblings, rest = divmod(count, parents)
    if count <= _MOST_READ or rest:
        return False
    if count > sys.maxsize:  # too many to index, so only a rule can have made them
        return True
    probes = (1 + (parents - 1) * probe // _PROBES for probe in range(_PROBES))
    return all(problem.first_child(class_index, parent) == parent * siblings for parent in probes)
