"""A user's first decision: read by name, and checked against the root's own rows and bounds."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.tables.characters import plain
from ooc_solver.io.tables.table import UserTable
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.naming import NamePositions, suggestion
from ooc_solver.model.problem import Problem
from ooc_solver.results.result import Result
from ooc_solver.results.store import open_result
from ooc_solver.studies.wait_and_see import root_vector
from ooc_storage import is_url, local_path

METHOD = "evaluate"  # in the summary of an evaluation
SHOWN_NAMES = 3


class Decision(NamedTuple):
    values: Floats  # of the root's columns
    residual: float = 0.0  # the primal residual of the solve that gave it
    source: Result | None = None


def opened(given: Any) -> Any:
    """A saved result as a Result, and anything else as it is. A path with nothing there is refused."""
    if isinstance(given, str | os.PathLike):
        if is_url(given) or local_path(given).is_dir():
            return open_result(given)
        if not local_path(given).exists():
            raise InputError(f"there is no result or file at {given}")
    return given


def read_decision(problem: Problem, given: Any) -> Decision:
    """From a Result or its path, a table with the columns name and value, a mapping or a Series."""
    given = opened(given)
    if isinstance(given, Result):
        return _of_result(problem, given)
    if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        table = UserTable(given, ("name", "value", "node"), ("value",), None)
        return Decision(_by_name(problem, _table_entries(table), table.label))
    if isinstance(given, Mapping) or hasattr(given, "iloc"):
        entries = (("the decision", name, value) for name, value in given.items())
        return Decision(_by_name(problem, entries, "the decision"))
    raise InputError(
        "a decision is a result or its path, a table of name and value, or a mapping from names to values, "
        f"not {type(given).__name__}"
    )


def _of_result(problem: Problem, result: Result) -> Decision:
    if result.status in ("infeasible", "unbounded") and result.method != METHOD:
        raise InputError(f"the result is {result.status}, so it holds a proof and no decision")
    others: list[str] = []
    entries = (("the result", name, value) for name, value in result.root.values.items())
    values = _by_name(problem, entries, "the result", others)
    if others and not result.risk:  # risk adds columns of its own
        message = f"the result also sets {others[0]!r}, which is not in this problem's root and is ignored"
        warnings.warn(message, ModelWarning, stacklevel=2)
    is_solved = result.status in ("optimal", "feasible") and math.isfinite(result.primal_residual)
    return Decision(values, result.primal_residual if is_solved else 0.0, result)


def _table_entries(table: UserTable) -> Iterator[tuple[str, str, float]]:
    """Of a table that `show` wrote, only the root's rows count."""
    if not table.header:
        raise InputError(f"{table.label}: a decision needs a header with the columns name and value")
    name, value, node = table.require("name"), table.require("value"), table.find("node")
    for rows in table.batches():
        nodes = ["0"] * len(rows.lines) if node is None else table.texts(rows, node)
        cells = zip(rows.lines, nodes, table.texts(rows, name), table.numbers(rows, value), strict=True)
        for line, own, text, number in cells:
            if own == "0":
                yield f"{table.label}, {table.where(line)}", text, float(number)


def _by_name(
    problem: Problem, entries: Iterable[tuple[str, Any, Any]], label: str, others: list[str] | None = None
) -> Floats:
    """An entry is its place, a name and a value. An unknown name is refused, or the first put in `others`."""
    names = problem.classes[0].columns
    positions, values = NamePositions(names, len(names)), np.full(len(names), np.nan)
    as_typed: dict[str, int] | None = None
    for place, name, value in entries:
        if (position := positions.find(name)) is None:
            if others is not None:
                others[:] = others or [name]
                continue
            if (
                as_typed is None
            ):  # a table's cells lose odd spaces, and a spreadsheet's may start with a quote
                as_typed = {plain(own).strip(): at for at, own in enumerate(positions) if not own.isalnum()}
            position = as_typed.get(str(name).removeprefix("'"))
        if position is None:
            hint = suggestion(name, positions.candidates(name))
            raise InputError(f"{place}: the root has no column {name!r:.80}{hint}")
        if not math.isnan(values[position]):
            raise InputError(f"{place}: {name!r} is given twice")
        values[position] = _number(place, name, value)
    lower, upper = root_vector(problem, "lower"), root_vector(problem, "upper")
    values = np.where(np.isnan(values) & (lower == upper), lower, values)
    if len(missing := np.flatnonzero(np.isnan(values))):
        shown = ", ".join(map(repr, names.take(missing[:SHOWN_NAMES])))
        more = f" and {len(missing) - SHOWN_NAMES:,} more" * (len(missing) > SHOWN_NAMES)
        raise InputError(f"{label} gives no value for {shown}{more}; every column of the root needs one")
    return values


def _number(place: str, name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{place}: the value of {name!r} must be a finite number, not {value!r:.60}")


def root_fault(problem: Problem, x: Floats, allowance: float) -> str:
    """The worst breach of the root's own bounds, whole numbers or rows, if it is beyond the allowance."""
    root = problem.classes[0]
    terms = root_vector(problem, "W") * x[root.W.columns]
    activity, sizes = (np.bincount(root.W.rows, own, len(root.rows)) for own in (terms, abs(terms)))
    for noun, prefix, names, levels, size in (
        ("column", "", root.columns, x, abs(x)),
        ("row", "row_", root.rows, activity, sizes),
    ):
        lower, upper = (as_bounds(root_vector(problem, prefix + end)) for end in ("lower", "upper"))
        shares = np.maximum(lower - levels, levels - upper) / (1 + size)
        if prefix:
            shares[problem.expectations] = 0
        if count := int(np.count_nonzero(shares > allowance)):
            at = int(shares.argmax())
            side, limit = ("below", lower[at]) if levels[at] < lower[at] else ("above", upper[at])
            fault = f"the root's {noun} {names[at]!r} at {levels[at]:.9g}, {side} its limit of {limit:.9g}"
            return f"the decision puts {fault}" + f" (the worst of {count:,} such {noun}s)" * (count > 1)
    for at in root.integers[abs(x - np.round(x))[root.integers] > allowance][:1]:
        return f"the decision puts the root's integer column {root.columns[at]!r} at {x[at]:.9g}"
    return ""


def cleaned(problem: Problem, x: Floats) -> Floats:
    """Exactly within its bounds, and whole where it must be."""
    x, integers = x.copy(), problem.classes[0].integers
    x[integers] = np.round(x[integers])
    return np.clip(x, root_vector(problem, "lower"), root_vector(problem, "upper"))
