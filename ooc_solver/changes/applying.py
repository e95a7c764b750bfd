"""Make the changed problem, and refuse changes that are ambiguous or that cross two bounds."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.changes.matching import ChangeTarget, targets
from ooc_solver.changes.probabilities import MOST_CHECKED, new_probabilities
from ooc_solver.changes.problem import Affine, ChangedField, ChangedProblem
from ooc_solver.changes.settings import KINDS, Changes
from ooc_solver.errors import ModelWarning
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import _pairs

_ROUNDING = 1e-12
_BOUNDS, _LIMITS = ("lower", "upper"), ("row_lower", "row_upper")


def apply_changes(problem: Problem, changes: Changes, normalize: bool = False) -> Problem:
    """Changes of a changed problem are merged with the earlier ones, so that no chain grows."""
    by_class = targets(problem, changes)
    old = problem if isinstance(problem, ChangedProblem) else ChangedProblem(problem, {}, {})
    earlier, fields = old.changed, dict(old.changed)
    shared: dict[tuple[object, ...], ChangedField] = {}
    for class_index, found in by_class.items():
        _refuse_ambiguous(problem, class_index, found, changes)
        for name, field in problem.classes[class_index].fields.items():
            if not (own := [target for target in found if name in KINDS[target.change.kind]]):
                continue
            before = earlier.get((class_index, name))
            if (key := (name, field, before, *map(id, own))) not in shared:
                shared[key] = ChangedField(name, field, before.of_table if before else None)
                for target in own:
                    shared[key].apply(_step(target))
            fields[class_index, name] = shared[key]
    changed = ChangedProblem(old.source, fields, old.cycles | new_probabilities(problem, changes))
    for class_index, found in by_class.items():
        _refuse_crossed(changed, class_index, found, changes)
    _warn_of_idle(problem, changed, by_class, changes)
    return normalized(changed) if normalize and changes.of_probabilities else changed


def _step(target: ChangeTarget) -> Affine:
    """Setting `limits` sets those that a row has, so that a one-sided row stays one."""
    change, positions, values = target
    zeros, ones, stays = (np.broadcast_to(value, values.shape) for value in (0.0, 1.0, np.nan))
    if change.operation == "scale":
        return Affine(positions, values, zeros, stays)
    if change.operation == "add":
        return Affine(positions, ones, values, stays)
    return Affine(positions, zeros, values, stays if change.kind == "limits" else values)


class _BoundFault(NamedTuple):
    target: ChangeTarget  # the last that names it
    place: str
    lower: float
    upper: float


def _faults(
    problem: Problem,
    class_index: int,
    found: list[ChangeTarget],
    ends: tuple[str, str],
    is_faulty: Callable[[Floats, Floats], Bools],
) -> Iterator[_BoundFault]:
    """Columns or rows of the targets whose two bounds fail a test in some node."""
    if not found:
        return
    own = problem.classes[class_index]
    positions = np.unique(np.concatenate([target.positions for target in found]))
    varies = any(np.isin(own.fields[end].varying, positions).any() for end in ends)
    for nodes, lower, upper in _pairs(problem, class_index, ends, positions):
        for pair, at in np.argwhere(is_faulty(lower, upper))[:1]:
            target = next(target for target in reversed(found) if positions[at] in target.positions)
            name = (own.rows if ends == _LIMITS else own.columns)[positions[at]]
            place = f"{name!r} in {problem.describe_node(class_index, int(nodes[pair]))}"
            yield _BoundFault(target, place, lower[pair, at], upper[pair, at])
        if not varies or nodes[-1] >= MOST_CHECKED:
            return


def _refuse_ambiguous(
    problem: Problem, class_index: int, found: list[ChangeTarget], changes: Changes
) -> None:
    def is_ranged(lower: Floats, upper: Floats) -> Bools:
        return np.isfinite(lower) & np.isfinite(upper) & ~np.isclose(lower, upper, rtol=_ROUNDING, atol=0)

    own = problem.classes[class_index]
    setting = [
        target for target in found if (target.change.kind, target.change.operation) == ("limits", "set")
    ]
    remedy = "so set row_lower or row_upper"
    for change, positions, _ in setting:
        for position in positions[_is_idle(own, "limits", positions, False)][:1]:
            changes.refuse(f"{own.rows[position]!r} has no limit, {remedy}", change.kind, change.name)
    for (change, *_), place, lower, upper in _faults(problem, class_index, setting, _LIMITS, is_ranged):
        cause = f"{place} has two limits, {lower:.12g} and {upper:.12g}, {remedy}"
        changes.refuse(cause, change.kind, change.name)


def _refuse_crossed(problem: Problem, class_index: int, found: list[ChangeTarget], changes: Changes) -> None:
    def is_crossed(lower: Floats, upper: Floats) -> Bools:
        return (lower > upper) & ~np.isclose(lower, upper, rtol=_ROUNDING, atol=0)

    for ends, noun in ((_BOUNDS, "bound"), (_LIMITS, "limit")):
        own = [target for target in found if KINDS[target.change.kind][0] in ends]
        for (change, *_), place, lower, upper in _faults(problem, class_index, own, ends, is_crossed):
            cause = f"{place} would have its lower {noun}, {lower:.12g}, above its upper one, {upper:.12g}"
            changes.refuse(cause, change.kind, change.name)


def _is_idle(node_class: NodeClass, kind: str, positions: Ints, or_zero: bool) -> Bools:
    """Where a kind's values are absent, or perhaps zero, and are not random."""
    is_idle = np.ones(len(positions), bool)
    for field in (node_class.fields[name] for name in KINDS[kind]):
        values = as_bounds(field.base[positions])
        is_idle &= np.isinf(values) | ((values == 0) & or_zero)
        if field.varies:
            is_idle &= field.varying.take(field.varying.searchsorted(positions), mode="clip") != positions
    return is_idle


def _warn_of_idle(
    old: Problem, new: Problem, by_class: dict[int, list[ChangeTarget]], changes: Changes
) -> None:
    """Of scaling a zero or shifting an absent bound, where the user probably meant another name or kind."""
    idle = dict.fromkeys(change for change in changes.entries if change.operation != "set")
    for class_index, found in by_class.items():
        for change, positions, _ in found:
            classes, or_zero = (
                (old.classes[class_index], new.classes[class_index]),
                change.operation == "scale",
            )
            if change in idle and not all(
                _is_idle(c, change.kind, positions, or_zero).all() for c in classes
            ):
                del idle[change]
    for change in idle:
        cause = "zero or absent" if change.operation == "scale" else "absent"
        message = (
            f"in {change.kind}, {change.operation} does nothing to {change.name!r}, whose values are {cause}"
        )
        warnings.warn(message, ModelWarning, stacklevel=4)
