"""Find the classes that new probabilities are for. The survey checks their sums, as it does any problem's."""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.changes.settings import Change, Changes
from ooc_solver.errors import InputError
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW
from ooc_solver.results.selection import classes_of

MOST_CHECKED = 10**7  # nodes of a class; a tree may be far too large to read


def new_probabilities(problem: Problem, changes: Changes) -> dict[int, Floats]:
    """By class: numbers that its nodes take in turn, from the first again when they run out."""
    found: dict[int, Floats] = {}
    for change in changes.of_probabilities:
        try:
            found |= _by_class(problem, change)
        except InputError as error:
            changes.refuse(str(error), change.kind, change.name)
    return found


def _by_class(problem: Problem, change: Change) -> dict[int, Floats]:
    name, values = change.name, change.values
    if name.isdecimal() and all(own.name != name for own in problem.classes):
        chosen = [k for k in classes_of(problem, int(name)) if not problem.is_operational[k]]
    else:
        chosen = classes_of(problem, name)
    if not chosen or 0 in chosen:
        raise InputError(f"{name!r} is not a stage after the first, so it has no probabilities")
    counts = [problem.classes[k].count for k in chosen]
    if len(values) == sum(counts):
        return dict(zip(chosen, np.split(values, np.cumsum(counts)[:-1]), strict=True))
    branches = {_branches(problem, k) for k in chosen}
    if branches == {len(values)}:
        return dict.fromkeys(chosen, values)
    wanted = f"one for each of its {sum(counts):,} nodes"
    if len(branches) == 1 and (each := branches.pop()) not in (0, sum(counts)):
        wanted += f", or for each of a parent's {each:,} children"
    raise InputError(f"{name!r} has {len(values):,} probabilities, but it needs {wanted}")


def _branches(problem: Problem, class_index: int) -> int:
    """How many children each parent has in a class, or 0 if they differ."""
    own = problem.classes[class_index]
    each, rest = divmod(own.count, problem.classes[own.parent].count)
    if rest:
        return 0
    for piece in problem.whole(class_index)._replace(stop=min(own.count, MOST_CHECKED)).pieces(WINDOW):
        if (problem.parents(piece) != np.arange(piece.start, piece.stop) // each).any():
            return 0
    return each
