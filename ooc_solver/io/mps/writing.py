"""Write the extensive form of a tree as a free-format MPS file, in bounded memory."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Bools, Floats, Ints, Texts
from ooc_solver.errors import BudgetError, InputError
from ooc_solver.io.mps.chained import ChainedForm
from ooc_solver.io.mps.extensive import ExtensiveForm, Triplets
from ooc_solver.io.mps.names import INTEGERS_BEGIN, INTEGERS_END, safe_name, safe_names
from ooc_solver.io.output import new_file
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.sizes import format_bytes
from ooc_solver.transforms.split import Split

_INFINITY = 1e20
_NO_LIMIT = 1e30
_LINE_BYTES = 10  # no line is shorter


def write_mps(
    problem: Problem, path: str | os.PathLike[str], *, split: bool = False, overwrite: bool = False
) -> None:
    """Write the extensive form as one LP, QP or MIP. Costs are weighted by path probability.

    Args:
        problem: The problem. Column X of node 17 is named `X_n17`.
        path: The file, which appears only when it is complete.
        split: Give each node a copy `X_copy` of each state X that it uses, and a linking row `X_link`.
        overwrite: Replace a file that is already there.
    """
    problem = Split(problem) if split else problem
    with new_file(path, overwrite) as partial:
        _check_disk(problem, partial.parent)
        with partial.open("w", encoding="ascii", newline="\n") as stream:
            stream.writelines(_MpsWriter(problem).text())


def _check_disk(problem: Problem, folder: Path) -> None:
    lines = sum(c.count * (len(c.columns) + len(c.rows) - 2 * c.carried) for c in problem.classes)
    least, free = lines * _LINE_BYTES, shutil.disk_usage(folder).free
    if least > free:
        raise BudgetError(
            f"the extensive form of {problem.first_nodes[-1]:,} nodes needs at least {format_bytes(least)} "
            f"of disk, but {folder} has {format_bytes(free)} free",
            least,
        )


class _MpsWriter:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.form = form = ChainedForm(problem) if isinstance(problem, Split) else ExtensiveForm(problem)
        columns, rows = [], []
        for node_class, width, height in zip(problem.classes, form.widths, form.heights, strict=True):
            columns += safe_names(node_class.columns.to_list()[:width])
            rows += safe_names(node_class.rows.to_list()[:height])
        self.columns = np.array(columns, object)
        self.rows = np.array([*rows, "OBJ"], object)  # the objective is row -1

    def text(self) -> Iterator[str]:
        form = self.form
        yield f"NAME {safe_name(self.problem.name)}\n"
        yield "OBJSENSE\n    MAX\n" * self.problem.maximize
        yield "ROWS\n N OBJ\n"
        yield from map(self.senses, form.segments())
        yield "COLUMNS\n"
        constant = 0.0
        for batch in form.batches():
            constant += float(batch.weights @ form.values(batch.segment, "constant", np.arange(1))[:, 0])
            yield from self.marked_entries(form.columns(batch))
        yield "RHS\n" + f" RHS OBJ {-constant!r}\n" * (constant != 0)
        yield from map(self.right_sides, form.segments())
        yield from _section("RANGES", map(self.ranges, form.segments()))
        yield from _section("BOUNDS", map(self.bounds, form.segments()))
        if any(len(node_class.Q) for node_class in self.problem.classes):
            pieces = (piece for batch in form.batches() for piece in form.quadratic(batch))
            yield from _section("QUADOBJ", (self.entries(piece, self.columns) for piece in pieces))
        yield "ENDATA\n"

    def marked_entries(self, pieces: Iterable[Triplets]) -> Iterator[str]:
        """With markers around each run of integer columns. A column may go on in the next piece."""
        integers, is_open = self.problem.classes[0].integers, False
        for piece in (piece for piece in pieces if len(piece.columns)):
            is_integer = np.isin(piece.columns, integers)
            for start, stop in pairwise([0, *(1 + np.flatnonzero(np.diff(is_integer))), len(is_integer)]):
                if is_integer[start] != is_open:
                    is_open = not is_open
                    yield INTEGERS_BEGIN if is_open else INTEGERS_END
                yield self.entries(Triplets._make(part[start:stop] for part in piece), self.rows)
        yield INTEGERS_END * is_open

    def entries(self, piece: Triplets, rows: Texts) -> str:
        column = self.columns[piece.columns], _suffixes(piece.column_nodes)
        return _join(" ", *column, " ", rows[piece.rows], _suffixes(piece.row_nodes), _numbers(piece.values))

    def senses(self, segment: Segment) -> str:
        lower, upper = self.row_limits(segment)
        codes = np.where(lower == upper, 0, np.where(_from_above(lower, upper), 1, 2))
        senses = np.array([" E ", " L ", " G "], object)[codes.ravel()]
        return _join(senses, *self.row_names(segment, np.ones(lower.shape, bool)), "\n")

    def right_sides(self, segment: Segment) -> str:
        lower, upper = self.row_limits(segment)
        sides = np.where(_from_above(lower, upper), upper, lower)
        return _join(" RHS ", *self.row_names(segment, sides != 0), _numbers(sides[sides != 0]))

    def ranges(self, segment: Segment) -> str:
        lower, upper = self.row_limits(segment)
        ranged = (lower > -_NO_LIMIT) & (lower < upper) & (upper < _NO_LIMIT)
        return _join(" RNG ", *self.row_names(segment, ranged), _numbers((upper - lower)[ranged]))

    def bounds(self, segment: Segment) -> str:
        lower, upper = self.limits(segment, "lower", "upper", self.form.widths[segment.class_index])
        no_lower, no_upper, fixed = lower == -_NO_LIMIT, upper == _NO_LIMIT, lower == upper
        is_integer = np.isin(np.arange(lower.shape[1]), self.problem.classes[segment.class_index].integers)
        text = []
        # In this order, readers that let MI or a negative UP touch the other side get the same bounds.
        for code, chosen, values in (
            ("FR", no_lower & no_upper, None),
            ("FX", fixed, lower),
            ("MI", no_lower & ~no_upper & ~fixed, None),
            ("PL", is_integer & ~no_lower & no_upper & ~fixed, None),  # or some readers take it for binary
            ("UP", ~no_upper & ~fixed, upper),
            ("LO", ~no_lower & ~fixed & ((lower != 0) | (upper < 0)), lower),
        ):
            names = self.names(segment, chosen, self.columns[self.form.first_columns[segment.class_index] :])
            text.append(_join(f" {code} BND ", *names, "\n" if values is None else _numbers(values[chosen])))
        return "".join(text)

    def limits(self, segment: Segment, low: str, high: str, count: int) -> tuple[Floats, Floats]:
        lower, upper = (self.form.values(segment, field, np.arange(count)) for field in (low, high))
        for values in (lower, upper):
            np.copysign(_NO_LIMIT, values, out=values, where=np.abs(values) >= _INFINITY)
        return lower, upper

    def row_limits(self, segment: Segment) -> tuple[Floats, Floats]:
        lower, upper = self.limits(segment, "row_lower", "row_upper", self.form.heights[segment.class_index])
        for node, row in np.argwhere(lower > upper).tolist():
            name = self.problem.classes[segment.class_index].rows[row]
            where = self.problem.describe_node(segment.class_index, segment.start + node)
            raise InputError(
                f"{where}: the lower limit of row {name!r} is above its upper limit, which MPS cannot express"
            )
        return lower, upper

    def row_names(self, segment: Segment, chosen: Bools) -> tuple[Texts, Texts]:
        return self.names(segment, chosen, self.rows[self.form.first_rows[segment.class_index] :])

    def names(self, segment: Segment, chosen: Bools, names: Texts) -> tuple[Texts, Texts]:
        nodes, places = np.nonzero(chosen)
        return names[places], _suffixes(self.form.numbers(segment)[nodes])


def _from_above(lower: Floats, upper: Floats) -> Bools:
    """Whether a row is of type L. A range starts at the smaller limit, so as not to round it."""
    return (np.abs(upper) <= np.abs(lower)) & (lower < _NO_LIMIT)


def _section(header: str, texts: Iterable[str]) -> Iterator[str]:
    """A section, if it has any lines."""
    for count, text in enumerate(filter(None, texts)):
        yield text if count else f"{header}\n{text}"


def _format(values: NDArray[Any], spell: Callable[[Any], str]) -> Texts:
    """Each distinct value is spelled once."""
    distinct, index = np.unique(values, return_inverse=True)
    return np.array(list(map(spell, distinct.tolist())), object)[index]


def _suffixes(nodes: Ints) -> Texts:
    return _format(nodes, lambda node: f"_n{node}" if node >= 0 else "")


def _numbers(values: Floats) -> Texts:
    """The last field of a line, with the fewest digits that read back exactly."""
    return _format(values + 0.0, " {!r}\n".format)


def _join(*parts: str | Texts) -> str:
    """Lines made of these parts side by side."""
    cells = np.empty((next(len(part) for part in parts if not isinstance(part, str)), len(parts)), object)
    for at, part in enumerate(parts):
        cells[:, at] = part
    return "".join(cells.ravel().tolist())
