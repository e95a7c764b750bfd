"""Read one field of a class once: refuse values that cannot be used, and measure the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.curvature import Curvature, Violation
from ooc_solver.model.problem import Problem, Segment

INFINITE_BOUND = 1e20  # a bound of this size, on a column or a row, counts as absent
BATCH_VALUES = 2**18  # 2 MiB

_OPEN_ENDS = {"lower": -np.inf, "row_lower": -np.inf, "upper": np.inf, "row_upper": np.inf}
_SINGLE = np.finfo(np.float32)
_NOUNS = {
    "cost": "the cost of column",
    "lower": "the lower bound of column",
    "upper": "the upper bound of column",
    "row_lower": "the lower limit of row",
    "row_upper": "the upper limit of row",
}


class FieldEntry(NamedTuple):
    """A value in the model. `variant` is its row of the field's table, or -1 if all nodes have it."""

    size: float
    class_index: int
    field: str
    position: int
    variant: int

    def describe(self, problem: Problem) -> str:
        return f"{self._place(problem)} in {self.describe_node(problem)}"

    def _place(self, problem: Problem) -> str:
        own = problem.classes[self.class_index]
        if self.field == "constant":
            return "the objective's constant"
        if self.field in _NOUNS:
            names = own.rows if self.field.startswith("row") else own.columns
            return f"{_NOUNS[self.field]} {names[self.position]!r}"
        pattern = getattr(own, self.field)
        row = (own.columns if self.field == "Q" else own.rows)[pattern.rows[self.position]]
        owner = problem.classes[own.parent] if self.field == "T" else own
        column = owner.columns[pattern.columns[self.position]]
        if self.field == "Q":
            return f"the entry ({row!r}, {column!r}) of Q"
        whose = "the parent's column" if self.field == "T" else "column"
        return f"the entry of row {row!r} and {whose} {column!r}"

    def describe_node(self, problem: Problem) -> str:
        if self.variant < 0:
            return problem.describe_node(self.class_index, 0)
        for batch in node_batches(problem, self.class_index):
            for index in np.flatnonzero(problem.variants(batch, self.field) == self.variant)[:1]:
                return problem.describe_node(self.class_index, batch.start + int(index))
        return f"the class {problem.classes[self.class_index].name}"


class Extent(NamedTuple):
    """A field over the nodes of a class. The first three have a value for each position."""

    lowest: Floats
    highest: Floats
    magnitudes: NDArray[np.float32]  # the largest finite absolute value
    extremes: list[FieldEntry]  # the smallest and the largest nonzero finite one, if any
    warning: str = ""  # for a Q that is semidefinite only up to rounding


def node_batches(problem: Problem, class_index: int) -> Iterator[Segment]:
    return problem.whole(class_index).pieces(BATCH_VALUES // 4)


def as_bounds(values: Floats) -> Floats:
    """The values, with those too large to be bounds made infinite."""
    huge = np.abs(values) >= INFINITE_BOUND
    return np.where(huge, np.copysign(np.inf, values), values) if huge.any() else values


def measure(problem: Problem, class_index: int, name: str) -> Extent:
    field = problem.classes[class_index].fields[name]
    count = len(field.base)
    if count == 0:
        return Extent(field.base, field.base, np.zeros(0, np.float32), [])
    lowest, highest, magnitudes = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count)
    extremes: list[FieldEntry] = []
    convexity = _Convexity(problem, class_index) if name == "Q" else None
    for batch in _batches(problem, class_index, name, convexity):
        values, at = batch.values, batch.positions
        if name in _OPEN_ENDS:
            values = as_bounds(values)
        lowest[at] = np.minimum(lowest[at], values.min(axis=0))
        highest[at] = np.maximum(highest[at], values.max(axis=0))
        sizes = _finite_sizes(problem, batch, values)
        magnitudes[at] = np.maximum(magnitudes[at], sizes.max(axis=0))
        extremes = _with_extremes(extremes, batch, sizes)
    np.clip(magnitudes, _SINGLE.tiny, _SINGLE.max, out=magnitudes, where=magnitudes > 0)
    warning = convexity.warning if convexity else ""
    return Extent(lowest, highest, magnitudes.astype(np.float32), extremes, warning)


def extreme_values(problem: Problem, class_index: int, name: str) -> tuple[list[FieldEntry], str]:
    """The `extremes` and the `warning` of `measure`."""
    extremes: list[FieldEntry] = []
    is_curved = name == "Q" and len(problem.classes[class_index].Q) > 0
    convexity = _Convexity(problem, class_index) if is_curved else None
    for batch in _batches(problem, class_index, name, convexity):
        values = as_bounds(batch.values) if name in _OPEN_ENDS else batch.values
        extremes = _with_extremes(extremes, batch, _finite_sizes(problem, batch, values))
    return extremes, convexity.warning if convexity else ""


def _with_extremes(extremes: list[FieldEntry], batch: "_ValueBlock", sizes: Floats) -> list[FieldEntry]:
    """Overwrites `sizes`."""
    if not sizes.flat[largest := sizes.argmax()] > 0:
        return extremes
    sizes[sizes == 0] = np.inf
    both = [*extremes, batch.entry(sizes.argmin()), batch.entry(largest)]
    return [min(both), max(both)]


class _ValueBlock(NamedTuple):
    """Some values of a field: a row for each of `variants`, and a column for each of `positions`."""

    class_index: int
    field: str
    values: Floats
    variants: Ints
    positions: Ints

    def entry(self, flat_index: int | np.integer) -> FieldEntry:
        row, column = divmod(int(flat_index), len(self.positions))
        size = abs(float(self.values[row, column]))
        return FieldEntry(
            size, self.class_index, self.field, int(self.positions[column]), int(self.variants[row])
        )


def _batches(
    problem: Problem, class_index: int, name: str, convexity: "_Convexity | None"
) -> Iterator[_ValueBlock]:
    """The base's own positions, then the table. Q's curvature is tested after the caller has seen a batch."""
    field = problem.classes[class_index].fields[name]
    is_shared = np.ones(len(field.base), bool)
    is_shared[field.varying] = False
    for start in range(0, len(is_shared), BATCH_VALUES):
        if len(shared := start + np.flatnonzero(is_shared[start : start + BATCH_VALUES])):
            yield _ValueBlock(class_index, name, field.base[None, shared], np.array([-1]), shared)
    if not field.varies:
        if convexity:
            convexity.check(field.base[None], np.array([-1]))
        return
    step = max(1, BATCH_VALUES // len(field.base if convexity else field.varying))
    for start in range(0, field.variants, step):
        variants = np.arange(start, min(start + step, field.variants))
        table = problem.table(class_index, name, variants)
        yield _ValueBlock(class_index, name, table, variants, field.varying)
        if convexity:
            convexity.check(field.expand(table), variants)


def _finite_sizes(problem: Problem, batch: _ValueBlock, values: Floats) -> Floats:
    """Absolute values, with zero for a bound that is absent. Any other value must be finite."""
    sizes = np.abs(values)
    if np.isfinite(sizes.max()):
        return sizes
    if batch.field in _OPEN_ENDS:
        sizes[values == _OPEN_ENDS[batch.field]] = 0
    for first in np.flatnonzero(~np.isfinite(sizes))[:1]:
        value = batch.values.flat[first]
        found = "NaN" if np.isnan(value) else f"{value:+g}"
        if np.isfinite(value):
            found += ", which counts as infinite"
        raise InputError(f"{batch.entry(first).describe(problem)} is {found}")
    return sizes


class _Convexity:
    """Refuses a Q that is not semidefinite, or words a warning if rounding explains that."""

    def __init__(self, problem: Problem, class_index: int) -> None:
        self._problem, self._class_index = problem, class_index
        self._curvature = Curvature(problem.classes[class_index])
        self._sense, self._shape = (-1, "concave") if problem.maximize else (1, "convex")
        self.warning = ""

    def check(self, values: Floats, variants: Ints) -> None:
        if (found := self._curvature.find_violation(self._sense * values)) is None:
            return
        entry = FieldEntry(0, self._class_index, "Q", found.position, int(variants[found.matrix]))
        cause = self._cause(found, entry, values[found.matrix, found.position])
        if not found.is_rounding:
            sign = "negative" if self._problem.maximize else "positive"
            raise InputError(f"the objective is not {self._shape}: {cause}, so Q is not {sign} semidefinite")
        self.warning = (
            f"the objective is {self._shape} only up to rounding: {cause}; "
            "rounding its entries to six digits can explain that, so Q is used as it is"
        )

    def _cause(self, found: Violation, entry: FieldEntry, value: float) -> str:
        size = f"an eigenvalue of {self._sense * found.eigenvalue:.1e} when scaled to a unit diagonal"
        if found.is_rounding or found.columns > 2:
            own = self._problem.classes[self._class_index]
            column = own.columns[own.Q.columns[found.position]]
            block = f"the block of Q that couples {column!r} with {found.columns - 1:,} other column(s)"
            return f"in {entry.describe_node(self._problem)}, {block} has {size}"
        cause = f"{entry.describe(self._problem)} is {value:g}"
        if found.columns == 1:
            return cause
        if np.isinf(found.eigenvalue):
            return f"{cause}, though one of these columns has no diagonal entry"
        return f"{cause}, which gives these two columns {size}"
