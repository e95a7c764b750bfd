"""Write a tree with one class for each stage as SMPS files, in bounded memory."""

import os
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.io.mps.names import INTEGERS_BEGIN, INTEGERS_END, safe_name
from ooc_solver.io.output import new_file
from ooc_solver.io.smps.written_period import UniqueNamer, WrittenPeriod, line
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
        found, namer, periods = survey(problem), UniqueNamer(), list[WrittenPeriod]()
        if found.crossed and found.crossed.line == "row":
            node = problem.describe_node(*found.crossed[:2])
            raise InputError(f"{node}: a row's lower limit is above its upper one, which SMPS cannot express")
        for class_index, own in enumerate(found.classes):
            above = periods[-1].columns if periods else []
            periods.append(WrittenPeriod(problem, class_index, own, namer, above))
        name = safe_name(problem.name)
        listing = (f"./{os.path.basename(stem)}.{end}\n" for end in ends[1:])
        texts = listing, _core(problem, name, periods), _time(name, periods), _stoch(problem, name, periods)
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


def _core(problem: Problem, name: str, periods: list[WrittenPeriod]) -> Iterator[str]:
    yield f"NAME {name}\n" + "OBJSENSE\n    MAX\n" * problem.maximize + "ROWS\n N OBJ\n"
    for period in periods:
        yield from (f" {sense} {row}\n" for sense, row in zip(period.types, period.rows, strict=True))
        yield f" L {period.filler}\n" * bool(period.filler)
    yield "COLUMNS\n"
    for period, below in zip(periods, [*periods[1:], None], strict=True):
        yield from _columns(period, below)
    yield "RHS\n"
    for period in periods:
        for row, rhs in zip(period.rows, period.first["rhs"], strict=True):
            yield line(f"    RHS {row}", rhs)
        yield f"    RHS {period.filler} 1.0\n" * bool(period.filler)
    yield "RANGES\n" * any(period.is_ranged.any() for period in periods)
    for period in periods:
        ranged = np.flatnonzero(period.is_ranged)
        yield from (line(f"    RNG {period.rows[row]}", period.first["range"][row]) for row in ranged)
    yield "BOUNDS\n"
    for period in periods:
        lower, upper = period.first["lower"].tolist(), period.first["upper"].tolist()
        yield from map(_bounds, period.columns, lower, upper)
        for at in period.node_class.integers.tolist():  # some readers would take these for binary
            yield f" PL BND {period.columns[at]}\n" * (lower[at] > -np.inf and upper[at] == np.inf)
        yield f" FX BND {period.one} 1.0\n" * bool(period.one)
    yield "QUADOBJ\n" * any(len(period.node_class.Q) for period in periods)
    for period in periods:
        Q, columns = period.node_class.Q, period.columns
        for i, j, value in zip(Q.rows, Q.columns, period.first["Q"], strict=True):
            yield line(f"    {columns[j]} {columns[i]}", value)
    yield "ENDATA\n"


def _columns(period: WrittenPeriod, below: WrittenPeriod | None) -> Iterator[str]:
    matrices = [(period, "W")] + ([] if below is None else [(below, "T")])
    patterns = [getattr(owner.node_class, name) for owner, name in matrices]
    edges = [pattern.columns.searchsorted(np.arange(len(period.columns) + 1)) for pattern in patterns]
    integers = set(period.node_class.integers.tolist())
    for at, column in enumerate(period.columns):
        yield INTEGERS_BEGIN * (at in integers and at - 1 not in integers)
        yield line(f"    {column} OBJ", period.first["cost"][at])
        for (owner, name), pattern, ends in zip(matrices, patterns, edges, strict=True):
            for entry in range(ends[at], ends[at + 1]):
                yield line(f"    {column} {owner.rows[pattern.rows[entry]]}", owner.first[name][entry])
        yield INTEGERS_END * (at in integers and at + 1 not in integers)
    if period.one:
        yield line(f"    {period.one} OBJ", period.first["constant"][0])


def _bounds(column: str, lower: float, upper: float) -> str:
    if lower == upper:
        return line(f" FX BND {column}", lower)
    if lower == -np.inf and upper == np.inf:
        return f" FR BND {column}\n"
    if lower == -np.inf:
        return f" MI BND {column}\n" + line(f" UP BND {column}", upper)
    above = line(f" UP BND {column}", upper) * (upper < np.inf)
    return above + line(f" LO BND {column}", lower) * (lower != 0 or upper < 0)


def _time(name: str, periods: list[WrittenPeriod]) -> Iterator[str]:
    yield f"TIME {name}\nPERIODS IMPLICIT\n"
    for period in periods:
        yield f"    {[*period.columns, period.one][0]} {[*period.rows, period.filler][0]} {period.name}\n"
    yield "ENDATA\n"


def _stoch(problem: Problem, name: str, periods: list[WrittenPeriod]) -> Iterator[str]:
    yield f"STOCH {name}\n"
    if all(_repeats(problem, period) for period in periods[1:]):
        yield from _blocks(problem, periods)
    else:
        yield from _scenarios(problem, periods)
    yield "ENDATA\n"


def _step(period: WrittenPeriod) -> int:
    return max(1, _BATCH_VALUES // sum(map(len, period.first.values())))


def _repeats(problem: Problem, period: WrittenPeriod) -> bool:
    """Whether all parents have the same children in this class."""
    class_index, own = period.class_index, period.node_class
    family = problem.children(Segment(class_index - 1, 0, 1), class_index)
    is_even = family.size * problem.classes[class_index - 1].count == own.count
    if not is_even or (family.size > 1 and not period.targets):
        return False
    readers = [problem.probabilities] + [period.variants(name) for name in FIELDS if own.fields[name].varies]
    for segment in Segment(class_index, family.size, own.count).pieces(WINDOW):
        parents, places = np.divmod(np.arange(segment.start, segment.stop), family.size)
        if (problem.parents(segment) != parents).any():
            return False
        if any((read(segment) != at_nodes(read, class_index, places)).any() for read in readers):
            return False
    return True


def _blocks(problem: Problem, periods: list[WrittenPeriod]) -> Iterator[str]:
    yield "BLOCKS DISCRETE\n"
    for period in periods[1:]:
        family = problem.children(Segment(period.class_index - 1, 0, 1), period.class_index)
        for segment in family.pieces(_step(period)) if period.targets else ():
            changes = period.changes(np.arange(segment.start, segment.stop))
            for probability, text in zip(problem.probabilities(segment).tolist(), changes, strict=True):
                yield line(f" BL B{period.class_index + 1} {period.name}", probability) + text


def _scenarios(problem: Problem, periods: list[WrittenPeriod]) -> Iterator[str]:
    """Each scenario branches from the previous scenario, in the first period in which their nodes differ."""
    yield "SCENARIOS DISCRETE\n"
    steps, last = [min(map(_step, periods))] * len(periods), np.full(len(periods), -1)
    for segment, weights, _ in problem.walk(Batch.root(), range(len(periods)), steps):
        if segment.class_index == len(periods) - 1:
            paths = _paths(problem, segment)
            is_new = np.diff(paths, axis=0, prepend=last[None]) != 0
            yield from _branches(periods, segment, weights, paths, is_new)
            last = paths[-1]


def _paths(problem: Problem, leaves: Segment) -> Ints:
    nodes: list[Ints] = [np.arange(leaves.start, leaves.stop)]
    for class_index in range(leaves.class_index, 0, -1):
        nodes.append(at_nodes(problem.parents, class_index, nodes[-1]))
    return np.column_stack(nodes[::-1])


def _branches(
    periods: list[WrittenPeriod], leaves: Segment, weights: Floats, paths: Ints, is_new: Bools
) -> Iterator[str]:
    changes = [iter(period.changes(paths[is_new[:, at], at])) for at, period in enumerate(periods)]
    firsts = 1 + is_new[:, 1:].argmax(axis=1)
    scenarios = zip(weights.tolist(), firsts.tolist(), strict=True)
    for number, (weight, first) in enumerate(scenarios, leaves.start):
        parent = f"S{number}" if first > 1 else "ROOT"
        yield f" SC S{number + 1} {parent} {weight!r} {periods[first].name}\n"
        yield from map(next, changes[first:])
