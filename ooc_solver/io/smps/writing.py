"""Write a tree with one class for each stage as SMPS files, in bounded memory."""

import os
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.io.names import safe_name
from ooc_solver.io.output import new_file
from ooc_solver.io.smps.sheet import Namer, Sheet, line
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.info import childless
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Batch, Segment, at_nodes
from ooc_solver.model.validation import survey

_BATCH_VALUES = 2**17
_MOST_NODES = 10**9  # all are read


def write_smps(problem: Problem, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a problem's tree as SMPS files.

    Args:
        problem: The problem.
        path: NAME or NAME.smps. The file NAME.smps lists the others: NAME.cor, NAME.tim and NAME.sto.
        overwrite: Replace files that are already there.
    """
    stem = os.fspath(path)
    stem = stem[: -len(".smps")] if stem.lower().endswith(".smps") else stem
    _check_shape(problem)
    with ExitStack() as stack:
        ends = ("smps", "cor", "tim", "sto")  # the list appears last
        files = [stack.enter_context(new_file(f"{stem}.{end}", overwrite)) for end in ends]
        found, namer, sheets = survey(problem), Namer(), list[Sheet]()
        if found.crossed and found.crossed.line == "row":
            node = problem.describe_node(*found.crossed[:2])
            raise InputError(f"{node}: a row's lower limit is above its upper one, which SMPS cannot express")
        for class_index, own in enumerate(found.classes):
            sheets.append(Sheet(problem, class_index, own, namer, sheets[-1].columns if sheets else []))
        name = safe_name(problem.name)
        listing = (f"./{os.path.basename(stem)}.{end}\n" for end in ends[1:])
        texts = listing, _core(problem, name, sheets), _time(name, sheets), _stoch(problem, name, sheets)
        for file, text in zip(files, texts, strict=True):
            with file.open("w", encoding="utf-8", newline="\n") as stream:
                stream.writelines(text)


def _check_shape(problem: Problem) -> None:
    classes, fault = problem.classes, ""
    if problem.first_nodes[-1] > _MOST_NODES:
        raise InputError(f"a tree of more than {_MOST_NODES:,} nodes cannot be exported")
    if any(problem.is_operational):
        fault = "operational scenarios"
    elif len(problem.expectations):
        fault = "expectation constraints"
    elif any(own.parent != class_index - 1 for class_index, own in enumerate(classes)):
        fault = "nodes of one stage with different columns or rows"
    elif any(childless(problem, class_index, [class_index + 1]) for class_index in range(len(classes) - 1)):
        fault = "scenarios that end before the last stage"
    if fault:
        raise InputError(f"SMPS cannot express {fault}; export to MPS instead")


def _core(problem: Problem, name: str, sheets: list[Sheet]) -> Iterator[str]:
    yield f"NAME {name}\n" + "OBJSENSE\n    MAX\n" * problem.maximize + "ROWS\n N OBJ\n"
    for sheet in sheets:
        yield from (
            f" {class_index} {row}\n" for class_index, row in zip(sheet.types, sheet.rows, strict=True)
        )
        yield f" L {sheet.filler}\n" * bool(sheet.filler)
    yield "COLUMNS\n"
    for sheet, below in zip(sheets, [*sheets[1:], None], strict=True):
        yield from _columns(sheet, below)
    yield "RHS\n"
    for sheet in sheets:
        yield from (line(f"    RHS {row}", b) for row, b in zip(sheet.rows, sheet.first["rhs"], strict=True))
        yield f"    RHS {sheet.filler} 1.0\n" * bool(sheet.filler)
    yield "RANGES\n" * any(sheet.is_ranged.any() for sheet in sheets)
    for sheet in sheets:
        ranged = np.flatnonzero(sheet.is_ranged)
        yield from (line(f"    RNG {sheet.rows[row]}", sheet.first["range"][row]) for row in ranged)
    yield "BOUNDS\n"
    for sheet in sheets:
        yield from map(_bounds, sheet.columns, sheet.first["lower"].tolist(), sheet.first["upper"].tolist())
        yield f" FX BND {sheet.one} 1.0\n" * bool(sheet.one)
    yield "QUADOBJ\n" * any(len(sheet.node_class.Q) for sheet in sheets)
    for sheet in sheets:
        Q, columns = sheet.node_class.Q, sheet.columns
        for i, j, value in zip(Q.rows, Q.columns, sheet.first["Q"], strict=True):
            yield line(f"    {columns[j]} {columns[i]}", value)
    yield "ENDATA\n"


def _columns(sheet: Sheet, below: Sheet | None) -> Iterator[str]:
    matrices = [(sheet, "W")] + ([] if below is None else [(below, "T")])
    patterns = [getattr(owner.node_class, name) for owner, name in matrices]
    edges = [pattern.columns.searchsorted(np.arange(len(sheet.columns) + 1)) for pattern in patterns]
    for at, column in enumerate(sheet.columns):
        yield line(f"    {column} OBJ", sheet.first["cost"][at])
        for (owner, name), pattern, ends in zip(matrices, patterns, edges, strict=True):
            for entry in range(ends[at], ends[at + 1]):
                yield line(f"    {column} {owner.rows[pattern.rows[entry]]}", owner.first[name][entry])
    if sheet.one:
        yield line(f"    {sheet.one} OBJ", sheet.first["constant"][0])


def _bounds(column: str, lower: float, upper: float) -> str:
    if lower == upper:
        return line(f" FX BND {column}", lower)
    if lower == -np.inf:
        return (
            f" FR BND {column}\n"
            if upper == np.inf
            else f" MI BND {column}\n" + line(f" UP BND {column}", upper)
        )
    above = line(f" UP BND {column}", upper) * (upper < np.inf)
    return above + line(f" LO BND {column}", lower) * (lower != 0 or upper < 0)


def _time(name: str, sheets: list[Sheet]) -> Iterator[str]:
    yield f"TIME {name}\nPERIODS IMPLICIT\n"
    for sheet in sheets:
        yield f"    {[*sheet.columns, sheet.one][0]} {[*sheet.rows, sheet.filler][0]} {sheet.period}\n"
    yield "ENDATA\n"


def _stoch(problem: Problem, name: str, sheets: list[Sheet]) -> Iterator[str]:
    yield f"STOCH {name}\n"
    if all(_repeats(problem, sheet) for sheet in sheets[1:]):
        yield from _blocks(problem, sheets)
    else:
        yield from _scenarios(problem, sheets)
    yield "ENDATA\n"


def _step(sheet: Sheet) -> int:
    return max(1, _BATCH_VALUES // sum(map(len, sheet.first.values())))


def _repeats(problem: Problem, sheet: Sheet) -> bool:
    """Whether all parents have the same children in this class."""
    class_index, own = sheet.class_index, sheet.node_class
    family = problem.children(Segment(class_index - 1, 0, 1), class_index)
    if family.size * problem.classes[class_index - 1].count != own.count or (
        family.size > 1 and not sheet.targets
    ):
        return False
    readers = [problem.probabilities] + [sheet.variants(name) for name in FIELDS if own.fields[name].varies]
    for segment in Segment(class_index, family.size, own.count).pieces(WINDOW):
        parents, places = np.divmod(np.arange(segment.start, segment.stop), family.size)
        if (problem.parents(segment) != parents).any():
            return False
        if any((read(segment) != at_nodes(read, class_index, places)).any() for read in readers):
            return False
    return True


def _blocks(problem: Problem, sheets: list[Sheet]) -> Iterator[str]:
    yield "BLOCKS DISCRETE\n"
    for sheet in sheets[1:]:
        family = problem.children(Segment(sheet.class_index - 1, 0, 1), sheet.class_index)
        for segment in family.pieces(_step(sheet)) if sheet.targets else ():
            changes = sheet.changes(np.arange(segment.start, segment.stop))
            for chance, text in zip(problem.probabilities(segment).tolist(), changes, strict=True):
                yield line(f" BL B{sheet.class_index + 1} {sheet.period}", chance) + text


def _scenarios(problem: Problem, sheets: list[Sheet]) -> Iterator[str]:
    """Each branches from the one before it, in the first period in which they have different nodes."""
    yield "SCENARIOS DISCRETE\n"
    steps, last = [min(map(_step, sheets))] * len(sheets), np.full(len(sheets), -1)
    for segment, weights, _ in problem.walk(Batch.root(), range(len(sheets)), steps):
        if segment.class_index == len(sheets) - 1:
            paths = _paths(problem, segment)
            yield from _branches(
                sheets, segment, weights, paths, np.diff(paths, axis=0, prepend=last[None]) != 0
            )
            last = paths[-1]


def _paths(problem: Problem, leaves: Segment) -> Ints:
    nodes: list[Ints] = [np.arange(leaves.start, leaves.stop)]
    for class_index in range(leaves.class_index, 0, -1):
        nodes.append(at_nodes(problem.parents, class_index, nodes[-1]))
    return np.column_stack(nodes[::-1])


def _branches(
    sheets: list[Sheet], leaves: Segment, weights: Floats, paths: Ints, is_new: Bools
) -> Iterator[str]:
    changes = [
        iter(sheet.changes(paths[is_new[:, sheet.class_index], sheet.class_index])) for sheet in sheets
    ]
    firsts = 1 + is_new[:, 1:].argmax(axis=1)
    for number, (weight, first) in enumerate(
        zip(weights.tolist(), firsts.tolist(), strict=True), leaves.start
    ):
        parent = f"S{number}" if first > 1 else "ROOT"
        yield f" SC S{number + 1} {parent} {weight!r} {sheets[first].period}\n"
        yield from map(next, changes[first:])
