"""A problem of one node, made from a matrix and vectors."""

from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.nodes import Matrix
from ooc_solver.model.problem import Problem, Segment


def from_matrices(
    cost: ArrayLike,
    A: Matrix,
    row_lower: ArrayLike = -np.inf,
    row_upper: ArrayLike = np.inf,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    Q: Matrix | None = None,
    blocks: ArrayLike | None = None,
    *,
    maximize: bool = False,
    constant: float = 0.0,
    name: str = "model",
    column_names: Sequence[str] | None = None,
    row_names: Sequence[str] | None = None,
) -> Problem:
    """Make a problem of one node. Shapes are checked here, and values before a solve.

        constant + cost' x + 1/2 x' Q x,  row_lower <= A x <= row_upper,  lower <= x <= upper

    A number stands for a vector of that value. Matrices are dense or sparse.

    Args:
        cost: The linear objective coefficients.
        A: The rows' coefficients.
        row_lower, row_upper: The bounds on the rows.
        lower, upper: The bounds on x.
        Q: The Hessian of the objective, with both triangles.
        blocks: A number or a string for each column, which names the block to cut it into. None, NaN or a
            negative number marks a linking column. By default, the solver chooses the blocks.
        maximize: Maximise the objective.
        constant: The objective's constant term.
        name: The problem's name.
        column_names, row_names: By default x0, x1, ... and r0, r1, ...

    Returns:
        The problem, which holds one copy of the data.
    """
    matrix = _matrix("A", A)
    height, width = matrix.shape
    by_column = {"cost": cost, "lower": lower, "upper": upper}
    by_row = {"row_lower": row_lower, "row_upper": row_upper}
    vectors = {key: _vector(key, value, width, "column") for key, value in by_column.items()}
    vectors |= {key: _vector(key, value, height, "row") for key, value in by_row.items()}
    if not isinstance(constant, Real):
        raise InputError("constant must be a number")
    columns, rows = _names("column", column_names, width), _names("row", row_names, height)
    triangle = sp.csc_array((width, width)) if Q is None else _lower_triangle(_matrix("Q", Q), columns)
    vectors |= {
        "W": matrix.data,
        "T": np.zeros(0),
        "Q": triangle.data,
        "constant": np.full(1, float(constant)),
    }
    fields = {key: Field(vector) for key, vector in vectors.items()}
    patterns = _pattern(matrix), Pattern(), _pattern(triangle)
    hint = None if blocks is None else _block_numbers(blocks, width)
    return FlatProblem(
        name, [NodeClass("root", -1, 1, columns, rows, *patterns, fields, blocks=hint)], maximize
    )


class FlatProblem(Problem):
    """The root alone, so no field varies."""

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def probabilities(self, segment: Segment) -> Floats:
        return np.ones(segment.size)

    def variants(self, segment: Segment, field: str) -> Ints:
        return np.zeros(segment.size, np.int64)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return np.zeros((len(rows), 0))

    @property
    def resident_bytes(self) -> int:
        hint = self.classes[0].blocks
        return super().resident_bytes + (0 if hint is None else hint.nbytes)


def _matrix(name: str, value: Any) -> sp.csc_array:
    """A copy, sorted and without zeros."""
    try:
        array = value if sp.issparse(value) else np.asarray(value, float)
        if array.ndim != 2 or array.dtype.kind == "c":
            raise TypeError
        matrix = sp.csc_array(array, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers, dense or sparse") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _pattern(matrix: sp.csc_array) -> Pattern:
    columns = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))
    return Pattern(matrix.indices.astype(np.int32, copy=False), columns)


def _vector(name: str, value: Any, count: int, line: str) -> Floats:
    try:
        array = np.asarray(value, float)
        if value is None or array.ndim > 1:
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a vector of numbers") from None
    if array.ndim:
        _check_count(name, len(array), count, line)
    return np.full(count, array)


def _check_count(name: str, given: int, count: int, line: str) -> None:
    if given != count:
        raise InputError(f"{name} has a length of {given:,}, but A has {count:,} {line}{'s' * (count != 1)}")


def _names(line: str, given: Sequence[str] | None, count: int) -> Names:
    if given is None:
        return Names.numbered("x" if line == "column" else "r", count)
    names = list(map(str, given))
    _check_count(f"{line}_names", len(names), count, line)
    for name, uses in Counter(names).items():
        if uses > 1 or Names.SEPARATOR in name:
            raise InputError(
                f"the {line} name {name!r} {'is used twice' if uses > 1 else 'holds a null character'}"
            )
    return Names.of(names)


def _lower_triangle(Q: sp.csc_array, columns: Names) -> sp.csc_array:
    if Q.shape != (len(columns), len(columns)):
        raise InputError(f"Q is {Q.shape[0]:,} by {Q.shape[1]:,}, but A has {len(columns):,} columns")
    if not np.isfinite(Q.data).all():
        pattern, at, names = _pattern(Q), int(np.isfinite(Q.data).argmin()), columns.to_list()
        place = f"({names[pattern.rows[at]]!r}, {names[pattern.columns[at]]!r})"
        raise InputError(f"Q must be finite, but has {Q.data[at]:g} at {place}")
    difference = sp.coo_array(Q - Q.T)
    for at in np.flatnonzero(abs(difference.data) > 1e-12 * abs(Q.data).max(initial=0))[:1]:
        i, j, names = difference.row[at], difference.col[at], columns.to_list()
        raise InputError(
            f"Q must be symmetric, but has {Q[i, j]:g} at ({names[i]!r}, {names[j]!r}) "
            f"and {Q[j, i]:g} at ({names[j]!r}, {names[i]!r})"
        )
    return sp.csc_array(sp.tril(Q, format="csc"))


def _block_numbers(blocks: Any, width: int) -> Ints | None:
    """As `NodeClass.blocks` has them, or None if there are fewer than two blocks."""
    labels = np.asarray(blocks, None if hasattr(blocks, "dtype") else object)
    if labels.ndim != 1:
        raise InputError("blocks must be a vector with a label for each column")
    _check_count("blocks", len(labels), width, "column")
    if labels.dtype.kind in "iuf":
        numbers, is_in_block = np.full(width, -1, np.int32), labels >= 0
        numbers[is_in_block] = np.unique(labels[is_in_block], return_inverse=True)[1]
    else:
        known: dict[Any, int] = {}
        listed = (-1 if _is_linking(label) else known.setdefault(label, len(known)) for label in labels)
        numbers = np.fromiter(listed, np.int32, width)
    return numbers if numbers.max(initial=0) > 0 else None


def _is_linking(label: Any) -> bool:
    if label is None or isinstance(label, str):
        return label is None
    if not isinstance(label, Real):
        raise InputError(f"a label in blocks must be a number, a string or None, which {label!r} is not")
    return not float(label) >= 0
