"""Find the columns and rows that each change names, in each class."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.changes.settings import Change, Changes
from ooc_solver.errors import InputError
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.names import Names
from ooc_solver.model.naming import NameSearch, suggestion
from ooc_solver.model.problem import Problem
from ooc_solver.results.selection import classes_of


class ChangeTarget(NamedTuple):
    """What a change matches in one class, with a value for each position."""

    change: Change
    positions: Ints
    values: Floats


def targets(problem: Problem, changes: Changes) -> dict[int, list[ChangeTarget]]:
    """By class, in the order of the changes. Classes with the same names share their targets."""
    patterns = {change.name for change in changes.of_fields}
    matches: dict[tuple[Names, int], dict[str, Ints]] = {}
    by_class: dict[int, list[ChangeTarget]] = {}
    for change in changes.of_fields:
        found: dict[tuple[Names, int], ChangeTarget] = {}
        try:
            class_indices = classes_of(problem, change.stages)
            for class_index in class_indices:
                if (line := _own_names(problem.classes[class_index], change.is_of_rows)) not in matches:
                    matches[line] = dict(_matches(*line, patterns))
                if len(positions := matches[line].get(change.name, np.zeros(0, int))):
                    if line not in found:
                        values = _spread(change, line[0], positions, problem.classes[class_index].name)
                        found[line] = ChangeTarget(change, positions, values)
                    by_class.setdefault(class_index, []).append(found[line])
            if not found:
                _refuse_unknown(problem, change, class_indices)
        except InputError as error:
            changes.refuse(str(error), change.kind, change.name)
    return by_class


def _own_names(node_class: NodeClass, is_of_rows: bool) -> tuple[Names, int]:
    """The names, and how many of them are the model's own. A carried copy follows its original."""
    names = node_class.rows if is_of_rows else node_class.columns
    return names, len(names) - node_class.carried


def _matches(names: Names, count: int, patterns: Collection[str]) -> Iterator[tuple[str, Ints]]:
    """As `NameSearch.matching`, but with one pass over the names for all patterns that are whole names."""
    exact, stems = {}, {family.name for family in names.families}
    for positions, listed in names.loose(count):
        for position, name in zip(positions.tolist(), listed, strict=True):
            if name in patterns:
                exact[name] = position
            elif (stem := name.partition("[")[0]) in patterns:
                stems.add(stem)
    search = NameSearch(names, count)
    for pattern in patterns:
        if pattern in exact:
            yield pattern, np.array([exact[pattern]])
        elif "*" in pattern or pattern in stems:
            yield pattern, search.matching(pattern)
        else:
            elements = (family.position(pattern) for family in names.families)
            yield pattern, np.array([position for position in elements if position is not None][:1], int)


def _spread(change: Change, names: Names, positions: Ints, stage: str) -> Floats:
    """From one number, a vector with one for each position, or an array of a family's shape."""
    values = change.values
    if values.shape in ((), positions.shape):
        return np.broadcast_to(values, positions.shape)
    wanted = f"{len(positions):,} in a list"
    for family in names.families:
        if family.name == change.name and family.size == len(positions):
            if family.shape == values.shape:
                return values.ravel()[family.elements()]
            wanted = " by ".join(map(str, family.shape))
    given = " by ".join(map(str, values.shape))
    raise InputError(f"{change.name!r} has {given} numbers, but in {stage!r} it needs one, or {wanted}")


def _refuse_unknown(problem: Problem, change: Change, class_indices: list[int]) -> NoReturn:
    def searches(is_of_rows: bool, chosen: Collection[int]) -> Iterator[NameSearch]:
        lines = dict.fromkeys(_own_names(problem.classes[k], is_of_rows) for k in chosen)
        return (NameSearch(*line) for line in lines)

    def is_among(is_of_rows: bool, chosen: Collection[int]) -> bool:
        return any(len(search.matching(change.name)) for search in searches(is_of_rows, chosen))

    name, is_of_rows = change.name, change.is_of_rows
    if change.stages and is_among(is_of_rows, classes_of(problem, None)):
        hint = "; other stages have it"
    elif is_among(not is_of_rows, class_indices):
        hint = "; it is a variable, which has costs, lower and upper"
        hint = hint if is_of_rows else "; it is a constraint, which has limits, row_lower and row_upper"
    else:
        known = (own for search in searches(is_of_rows, class_indices) for own in search.candidates(name))
        hint = suggestion(name, known)
    noun, where = "constraint" if is_of_rows else "variable", " in those stages" * bool(change.stages)
    raise InputError(f"no {noun}{where} matches {name!r}{hint}")
