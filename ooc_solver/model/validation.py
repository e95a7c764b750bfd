"""Check a problem's values in one streaming pass, and gather what scaling and the standard form need."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.extents import (
    BATCH_VALUES,
    Extent,
    FieldEntry,
    as_bounds,
    extreme_values,
    measure,
    node_batches,
)
from ooc_solver.model.probabilities import check_tree, tree_warning
from ooc_solver.model.problem import Problem

WIDEST_RANGE = 1e10  # the ratio of largest to smallest that passes without a warning

_RANGES = {
    "matrix": ("W", "T"),
    "cost": ("cost",),
    "quadratic": ("Q",),
    "bounds": ("lower", "upper"),
    "row_limits": ("row_lower", "row_upper"),
}
_Line = Literal["column", "row"]
_BOUNDS: dict[_Line, tuple[str, str]] = {"column": ("lower", "upper"), "row": ("row_lower", "row_upper")}


class Crossing(NamedTuple):
    """A column or row of one node whose lower bound is above its upper one."""

    class_index: int
    node: int  # within the class
    line: _Line
    position: int


@dataclass(frozen=True)
class ClassSurvey:
    """What holds over all nodes of a class. Classes may share a vector of magnitudes, so it is read-only."""

    magnitudes: dict[str, NDArray[np.float32]]  # each position's largest finite absolute value, by field
    equality: Bools  # rows whose two bounds are equal in every node
    fixed: Bools  # columns likewise
    spans: dict[str, Floats]  # by field, two rows: the least and the most at each position that varies


@dataclass(frozen=True)
class Survey:
    """`ranges` has the smallest and largest nonzero magnitude of "matrix", "cost", "quadratic", "bounds"
    and "row_limits", leaving out any that has none. If `crossed` is set, the model is infeasible."""

    classes: list[ClassSurvey]
    ranges: dict[str, tuple[float, float]]
    crossed: Crossing | None

    @property
    def equalities(self) -> list[Bools]:
        return [found.equality for found in self.classes]

    def without_spans(self) -> "Survey":
        """They are as large as a node's data, and only presolve needs them."""
        return replace(self, classes=[replace(found, spans={}) for found in self.classes])


def survey(problem: Problem) -> Survey:
    """Raise InputError for a model that cannot be solved as it is written, and warn of a doubtful one.

    The time grows with the tree, so refuse a hopelessly large one first.
    """
    if not problem.is_validated:
        check_tree(problem)
    classes, crossed, warning = [], None, ""
    extremes: dict[str, list[FieldEntry]] = {name: [] for name in FIELDS}
    shared: dict[tuple[str, int], NDArray[np.float32]] = {}
    for class_index, node_class in enumerate(problem.classes):
        magnitudes, bounds, spans = {}, {}, {}
        for name in FIELDS:
            extent, field = measure(problem, class_index, name), node_class.fields[name]
            extremes[name] += extent.extremes
            warning = warning or extent.warning
            extent.magnitudes.flags.writeable = False
            # One Field that varies can have a different table in each class.
            key = (name, id(field))
            magnitudes[name] = (
                extent.magnitudes if field.varies else shared.setdefault(key, extent.magnitudes)
            )
            spans[name] = np.array([extent.lowest[field.varying], extent.highest[field.varying]])
            if name.endswith(("lower", "upper")):
                bounds[name] = extent
        fixed, column = _compare(problem, class_index, "column", bounds["lower"], bounds["upper"])
        equality, row = _compare(problem, class_index, "row", bounds["row_lower"], bounds["row_upper"])
        crossed = crossed or min(filter(None, (column, row)), default=None)
        classes.append(ClassSurvey(magnitudes, equality, fixed, spans))
    if warning and not problem.is_validated:
        warnings.warn(warning, ModelWarning, stacklevel=2)
    return Survey(classes, _ranges(problem, extremes), crossed)


def validate(problem: Problem) -> None:
    """The errors and warnings of `survey`, in little memory however large a class is."""
    check_tree(problem)
    extremes, warning = _extremes(problem)
    if warning:
        warnings.warn(warning, ModelWarning, stacklevel=2)
    _ranges(problem, extremes)


def is_faultless(problem: Problem) -> bool:
    """Whether the values give no cause for an error or a warning. This raises neither."""
    try:
        if tree_warning(problem):
            return False
        extremes, warning = _extremes(problem)
    except InputError:
        return False
    sizes = ([entry.size for name in names for entry in extremes[name]] for names in _RANGES.values())
    return not warning and all(max(found) <= WIDEST_RANGE * min(found) for found in sizes if found)


def _extremes(problem: Problem) -> tuple[dict[str, list[FieldEntry]], str]:
    extremes: dict[str, list[FieldEntry]] = {name: [] for name in FIELDS}
    warning = ""
    for class_index in range(len(problem.classes)):
        for name in FIELDS:
            found, doubt = extreme_values(problem, class_index, name)
            extremes[name] += found
            warning = warning or doubt
    return extremes, warning


def _compare(
    problem: Problem, class_index: int, line: _Line, low: Extent, high: Extent
) -> tuple[Bools, Crossing | None]:
    """Where the bounds are equal in every node, and the first place where they cross."""
    equal = (low.lowest == high.lowest) & (low.highest == high.highest)
    # Elsewhere, no node's lower bound is above any node's upper one, and the extremes tell all.
    doubtful = np.flatnonzero(low.highest > high.lowest)
    crossing = None
    if len(doubtful):
        for nodes, lower, upper in _pairs(problem, class_index, _BOUNDS[line], doubtful):
            equal[doubtful] &= (lower == upper).all(axis=0)
            for pair, at in np.argwhere(lower > upper)[:1]:
                crossing = crossing or Crossing(class_index, int(nodes[pair]), line, int(doubtful[at]))
    return equal, crossing


def _pairs(
    problem: Problem, class_index: int, names: tuple[str, str], positions: Ints
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Ascending nodes that stand for every pair of variants, with both their bounds at some positions."""
    fields = problem.classes[class_index].fields
    step = max(1, BATCH_VALUES // 2 // len(fields[names[0]].base))

    def bounds(name: str, variants: Ints) -> Floats:
        field = fields[name]
        rows, index = np.unique(variants, return_inverse=True)
        vectors = field.expand(problem.table(class_index, name, rows)) if field.varies else field.base[None]
        return as_bounds(vectors[:, positions])[index]

    for batch in node_batches(problem, class_index):
        low, high = (
            problem.variants(batch, name) if fields[name].varies else np.zeros(batch.size, np.int64)
            for name in names
        )
        order = np.lexsort((high, low))
        firsts = np.sort(
            order[(np.diff(low[order], prepend=-1) != 0) | (np.diff(high[order], prepend=-1) != 0)]
        )
        for start in range(0, len(firsts), step):
            nodes = firsts[start : start + step]
            yield batch.start + nodes, bounds(names[0], low[nodes]), bounds(names[1], high[nodes])


def _ranges(problem: Problem, extremes: dict[str, list[FieldEntry]]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for title, names in _RANGES.items():
        entries = [entry for name in names for entry in extremes[name]]
        if not entries:
            continue
        smallest, largest = min(entries), max(entries)
        ranges[title] = smallest.size, largest.size
        if largest.size > WIDEST_RANGE * smallest.size and not problem.is_validated:
            warnings.warn(
                f"magnitudes range from {smallest.size:.3g} ({smallest.describe(problem)}) "
                f"to {largest.size:.3g} ({largest.describe(problem)}); so wide a range can cost accuracy",
                ModelWarning,
                stacklevel=3,
            )
    return ranges
