"""Check each node's parent and probability, and rescale groups that do not sum to one."""

import warnings
from collections.abc import Iterator

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View
from ooc_solver.model.tree import OPERATIONAL

# How far a group's sum may be from one. The excess lets 0.333333 x 3 and 0.95 pass despite rounding.
SILENT, TOLERATED = 1e-6 + 1e-12, 0.05 + 1e-12

_REMEDY = "--normalize (normalize=True) rescales them"
_BATCH = 2**16  # nodes
_WINDOW, _WINDOWS_KEPT = 2**12, 64  # parents whose sums `normalized` works out together, and its cache


def check_tree(problem: Problem) -> None:
    """Refuse parents out of order or range, and probabilities that cannot be used. Warn of inexact sums."""
    if message := tree_warning(problem):
        warnings.warn(message, ModelWarning, stacklevel=3)


def tree_warning(problem: Problem) -> str:
    """The errors of `check_tree`, and the text of its warning if there is one."""
    _check_root(problem)
    summed = not problem.probabilities_checked
    first, inexact = "", 0
    for parents, group, sums in _all_sums(problem):
        off = np.flatnonzero(summed & (np.abs(sums - 1) > SILENT))
        if len(off) == 0:
            continue
        refused = off[np.abs(sums[off] - 1) > TOLERATED]
        at = int((refused if len(refused) else off)[0])
        parent = problem.describe_node(parents.class_index, parents.start + at)
        children = "operational children" if group == OPERATIONAL else "children"
        fault = f"the probabilities of the {children} of {parent} sum to {sums[at]:.10g}"
        if len(refused):
            raise InputError(f"{fault}, not 1" + (f"; {_REMEDY}" if sums[at] > 0 else ""))
        first, inexact = first or fault, inexact + len(off)
    if not inexact:
        return ""
    others = f" (the first of {inexact:,} such groups)" if inexact > 1 else ""
    return f"{first}{others}; they are used as written, and {_REMEDY}"


def _check_root(problem: Problem) -> None:
    probability = problem.probabilities(Segment(0, 0, 1))[0]
    if not abs(probability - 1) <= SILENT:
        root = problem.describe_node(0, 0)
        raise InputError(f"{root} is the root, so its probability must be 1, not {probability:.10g}")


def _groups(problem: Problem, class_index: int) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for child in problem.child_classes[class_index]:
        groups.setdefault(problem.classes[child].group, []).append(child)
    return groups


def _all_sums(problem: Problem) -> Iterator[tuple[Segment, str, Floats]]:
    for class_index in range(len(problem.classes)):
        for group, class_indices in _groups(problem, class_index).items():
            cursors = dict.fromkeys(class_indices, 0)
            for parents in problem.whole(class_index).pieces(_BATCH):
                yield parents, group, _sums(problem, parents, cursors)


def _sums(problem: Problem, parents: Segment, cursors: dict[int, int]) -> Floats:
    """Each parent's sum over its children in some classes, or 1 if it has none there.

    `cursors` holds the first such child in each class, and is moved past the last.
    """
    sums, has_children = np.zeros(parents.size), np.zeros(parents.size, bool)
    for class_index in cursors:
        count, least = problem.classes[class_index].count, parents.start
        while cursors[class_index] < count:
            batch = Segment(class_index, cursors[class_index], min(cursors[class_index] + _BATCH, count))
            owners = _checked_parents(problem, batch, least)
            owners = owners[: np.searchsorted(owners, parents.stop)]
            cursors[class_index] += len(owners)
            if len(owners):
                children = batch._replace(stop=cursors[class_index])
                probabilities = _checked_probabilities(problem, children, owners)
                np.add.at(sums, owners - parents.start, probabilities)
                has_children[owners - parents.start] = True
            if len(owners) < batch.size:
                break
            least = int(owners[-1])
    return np.where(has_children, sums, 1.0)


def _checked_parents(problem: Problem, batch: Segment, least: int) -> Ints:
    parents = problem.parents(batch)
    above = problem.classes[problem.classes[batch.class_index].parent]
    outside = (parents < 0) | (parents >= above.count)
    wrong = outside if outside.any() else parents < np.concatenate([[least], parents[:-1]])
    if wrong.any():
        at = int(wrong.argmax())
        fault = f"which has {above.count:,}" if outside[at] else "but nodes must be sorted by parent"
        node = problem.describe_node(batch.class_index, batch.start + at)
        raise InputError(f"the parent of {node} is number {parents[at]} in the class {above.name}, {fault}")
    return parents


def _checked_probabilities(problem: Problem, batch: Segment, parents: Ints) -> Floats:
    probabilities = problem.probabilities(batch)
    usable = np.isfinite(probabilities) & (probabilities >= 0)
    if not usable.all():
        at = int(usable.argmin())
        node = problem.describe_node(batch.class_index, batch.start + at)
        parent = problem.describe_node(problem.classes[batch.class_index].parent, int(parents[at]))
        raise InputError(
            f"{node}, a child of {parent}, has the probability {probabilities[at]:.10g}; "
            "it must be finite and not negative"
        )
    return probabilities


def normalized(problem: Problem) -> Problem:
    """The same tree with each group rescaled to sum to one. One that sums to zero is left to be refused."""
    return _Normalized(problem)


class _Normalized(View):
    def __init__(self, source: Problem) -> None:
        super().__init__(source, source.classes)
        # Without a cache, each range of a large family would sum the whole family again.
        self._kept: dict[tuple[int, str, int], Floats] = {}

    def probabilities(self, segment: Segment) -> Floats:
        probabilities = self.source.probabilities(segment)
        if segment.class_index == 0 or segment.size == 0:
            return probabilities
        parents = _checked_parents(self.source, segment, 0)
        windows, starts = np.unique(parents // _WINDOW, return_index=True)
        parts = zip(windows.tolist(), np.split(parents % _WINDOW, starts[1:]), strict=True)
        sums = np.concatenate(
            [self._window_sums(segment.class_index, window)[part] for window, part in parts]
        )
        return probabilities / np.where(sums > 0, sums, 1)

    def _window_sums(self, class_index: int, window: int) -> Floats:
        above, group = self.classes[class_index].parent, self.classes[class_index].group
        sums = self._kept.get((above, group, window))
        if sums is None:
            start = window * _WINDOW
            parents = Segment(above, start, min(start + _WINDOW, self.classes[above].count))
            cursors = {child: self.first_child(child, start) for child in _groups(self, above)[group]}
            sums = _sums(self.source, parents, cursors)
            if len(self._kept) >= _WINDOWS_KEPT:
                self._kept.clear()
            self._kept[above, group, window] = sums
        return sums

    @property
    def resident_bytes(self) -> int:
        return self.source.resident_bytes + 8 * _WINDOW * _WINDOWS_KEPT
