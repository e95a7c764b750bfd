"""Merge runs of small classes, so that the cost of a solve follows its data and not its number of stages."""

import numpy as np

from ooc_solver.blocks.copies import WithoutCopies, find_copies
from ooc_solver.blocks.stacked import Stacked
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW
from ooc_solver.model.validation import is_faultless, validate

# A checkpoint holds a point of the merged problem, so a change of these needs a new `chain.VERSION`.
FEW_CLASSES = 16  # a tree with no more is left alone
FEWER_CLASSES, SMALL_TREE = 8, 400_000  # or no more than these, if its size is within that
LEAST_SAVING = 0.25  # the share of the classes that merging must remove
SMALL, LARGEST = 4_000, 60_000  # a member's size, and a merged node's


def merge_runs(source: Problem, favours_small_trees: bool = True) -> tuple[Problem, list[str]]:
    """The merged problem and a note on it, or else the source and no note."""
    before = len(source.classes)
    is_small = favours_small_trees and sum(own.count * _size(own) for own in source.classes) <= SMALL_TREE
    if before <= FEW_CLASSES and not (is_small and before > FEWER_CLASSES):
        return source, []
    runs = _runs(source)
    if before - len(runs) < max(1, LEAST_SAVING * before):
        return source, []
    stacked = Stacked(source, runs)
    if not source.is_validated and (_has_coupled_squares(stacked) or not is_faultless(stacked)):
        validate(source)
    merged = [run for run in runs if len(run) > 1]
    note = f"merged {sum(map(len, merged)):,} small classes that do not branch into {len(merged):,}"
    copies = find_copies(stacked)
    if copies:
        note += f", without {sum(len(found.columns) for found in copies.values()):,} carried columns"
    note += ", since each class takes time in every pass"
    return WithoutCopies(stacked, copies) if copies else stacked, [note]


def _size(node_class: NodeClass) -> int:
    return node_class.entries + len(node_class.columns) + len(node_class.rows)


def _runs(problem: Problem) -> list[list[int]]:
    """A side branch ends a run: the states of all its members would otherwise meet in one dense matrix."""
    sizes = [_size(node_class) for node_class in problem.classes]
    is_small = [size <= SMALL for size in sizes]
    if any(len(node_class.summed) for node_class in problem.classes):
        is_small[0] = False  # the expectation rows stay in a root of their own
    runs, totals, numbers = [[0]], [sizes[0]], [0]
    for class_index, node_class in enumerate(problem.classes[1:], 1):
        parent, size = node_class.parent, sizes[class_index]
        number = numbers[parent]
        fits = is_small[parent] and is_small[class_index] and totals[number] + size <= LARGEST
        if not (fits and _is_only_child(problem, class_index)):
            number = len(runs)
            runs.append([])
            totals.append(0)
        runs[number].append(class_index)
        totals[number] += size
        numbers.append(number)
    return runs


def _is_only_child(problem: Problem, class_index: int) -> bool:
    """Whether each node of the parent class has one child, which is in this class and has probability one."""
    own = problem.classes[class_index]
    if len(problem.child_classes[own.parent]) > 1 or not 0 < own.count == problem.classes[own.parent].count:
        return False
    for nodes in problem.whole(class_index).pieces(WINDOW):
        is_own = problem.parents(nodes) == np.arange(nodes.start, nodes.stop)
        if np.count_nonzero(is_own & (problem.probabilities(nodes) == 1)) < nodes.size:
            return False
    return True


def _has_coupled_squares(stacked: Stacked) -> bool:
    """What counts as rounding in such a Q depends on the largest entry of the model's own node."""
    return any((node_class.Q.rows != node_class.Q.columns).any() for node_class in stacked.classes)
