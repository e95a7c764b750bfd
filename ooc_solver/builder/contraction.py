"""A matrix times an array of expressions: which index is summed over, and the terms that come of it."""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_solver.assembly.terms import Monomials
from ooc_solver.builder import axes as ax
from ooc_solver.builder.axes import Axes, Axis
from ooc_solver.errors import InputError


def contract(matrix: Any, axes: Axes, terms: Monomials, is_left: bool) -> tuple[Axes, Monomials, int]:
    """`matrix @ x`, or else `x @ matrix.T`. The matrix's rows take the place of the index that is summed.

    Gives the axes, the terms and that place.
    """
    if not axes:
        raise InputError("a matrix multiplies an expression with an index, and this has none")
    rows, place, name = None, None, None
    if hasattr(matrix, "iloc"):
        name = matrix.columns.name
        if ax.is_keyed(matrix):
            rows = replace(Axis.of(matrix.index), is_movable=True)
        if ax.has_labels(matrix.columns):
            place, picks = _by_labels(matrix.columns, axes)
            matrix = matrix.iloc[:, picks]
    entries = sp.coo_array(matrix if sp.issparse(matrix) else ax.plain_values(matrix))
    if place is None:
        place = _by_position(entries.shape, name, axes, is_left)
    result = (*axes[:place], Axis.plain(entries.shape[0]) if rows is None else rows, *axes[place + 1 :])
    # Each entry of the matrix takes one slice of the operand to one slice of the result.
    sources = np.moveaxis(ax.numbering(axes), place, 0)[entries.col].ravel()
    targets = np.moveaxis(ax.numbering(result), place, 0)[entries.row].ravel()
    factors = np.repeat(ax.plain_values(entries.data), len(sources) // max(entries.nnz, 1))
    taken = terms.take(sources)
    return result, taken.scaled(factors[taken.at]).moved(targets[taken.at]), place


def _by_position(shape: tuple[int, ...], name: Any, axes: Axes, is_left: bool) -> int:
    """From the left, the first index, though NumPy takes the last but one; from the right, the last."""
    named = [place for place, axis in enumerate(axes) if name is not None and axis.name == str(name)]
    usual = sorted({0, max(len(axes) - 2, 0)}) if is_left else [len(axes) - 1]
    places = [place for place in named or usual if len(axes[place]) == shape[1]]
    if len(places) > 1:
        raise InputError(
            f"a matrix with {shape[1]} columns fits more than one index of {ax.describe(axes)}; "
            "give it as a DataFrame with labels"
        )
    if not places:
        place, given = (named or usual)[0], shape if is_left else shape[::-1]
        hint = f" of {axes[place]}; A @ x sums over the first index, and x @ A over the last" * (
            len(axes) > 1
        )
        raise InputError(f"a matrix of shape {given} cannot multiply {len(axes[place])} elements{hint}")
    return places[0]


def _by_labels(labels: Any, axes: Axes) -> tuple[int, list[int]]:
    """The index whose labels the matrix has, and where it has each."""
    known = {label: position for position, label in enumerate(labels)}
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"the matrix has the label {label!r:.60} twice")
    labelled = [place for place, axis in enumerate(axes) if axis.origin != "plain" or len(axes) == 1]
    shared = {place: sum(label in known for label in axes[place].labels) for place in labelled}
    name = None if labels.name is None else str(labels.name)
    named = [place for place in labelled if name is not None and axes[place].name == name]
    covered = [place for place in named or labelled if shared[place] == len(axes[place])]
    places = [place for place in covered if shared[place] == len(known)] or covered
    if len(places) > 1:
        raise InputError(
            f"the matrix's labels {Axis(tuple(known))} fit more than one index of {ax.describe(axes)}; "
            "give its axis the name of one of them"
        )
    if not places:
        nearest = max(named or labelled, key=shared.__getitem__, default=None)
        if nearest is None or not shared[nearest]:
            raise InputError(
                f"the matrix's labels {Axis(tuple(known))} are not in any index of {ax.describe(axes)}; "
                "A @ x matches the columns of A, and x @ A its rows"
            )
        absent = next(label for label in axes[nearest].labels if label not in known)
        raise InputError(f"there is no value for the label {absent!r:.60} in the matrix")
    return places[0], [known[label] for label in axes[places[0]].labels]


_deferring: set[type] = set()


def make_pandas_defer(operand: type) -> None:
    """Have `frame @ operand` reach `operand.__rmatmul__`. Any other product is left as it is.

    In pandas, `@` alone ignores `__pandas_priority__`, and fails before Python can ask the operand.
    """
    if operand in _deferring or not hasattr(pandas := sys.modules.get("pandas"), "DataFrame"):
        return
    _deferring.add(operand)

    def deferring(product: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        @wraps(product)
        def matmul(self: Any, other: Any) -> Any:
            return NotImplemented if isinstance(other, operand) else product(self, other)

        return matmul

    for name in ("DataFrame", "Series"):
        kind = getattr(pandas, name)
        kind.__matmul__ = deferring(kind.__matmul__)
