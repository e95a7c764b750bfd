"""The order of a reduction's work, and its memory."""

import shutil
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import BudgetError, InputError, ModelWarning
from ooc_solver.model.info import sizes
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import validate
from ooc_solver.reduction.features import ScenarioFeatures
from ooc_solver.reduction.layers import layer_classes
from ooc_solver.reduction.points import Points, extended
from ooc_solver.reduction.reduced import ReducedProblem
from ooc_solver.reduction.scaling import check_scale
from ooc_solver.reduction.scenarios import find_scenarios, list_scenarios, refuse_several_groups
from ooc_solver.reduction.selection import ForwardSelection, sample_candidates, usual_candidates
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import LOADED, Budget, OverBudget, refusal
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.spool import Spool
from ooc_solver.sizes import MIB, format_bytes

_WORKING_BYTES = 64 * MIB  # blocks of points, and their temporary copies
_SCENARIO_BYTES = 112  # its number, probability, nearest and distance, and their temporary copies
_KEPT_BYTES = 400
_ENTRY_BYTES = 240  # for a number that varies: its moments, and its part of the few points that are held
_ALIGNED_BYTES = 160  # for each name and matrix entry of a stage that has several classes
_WIDE = 16  # coordinates, beyond which a distance is quicker to look up than to compute


@dataclass(frozen=True)
class ReductionRequest:
    """What is asked for, as in `reduce`."""

    scenarios: int
    keep: Sequence[int | str]
    extremes: int
    scale: str
    candidates: int | None
    seed: int

    def __post_init__(self) -> None:
        _check_whole("scenarios", self.scenarios, 1)
        _check_whole("extremes", self.extremes, 0)
        _check_whole("seed", self.seed, 0)
        if self.candidates is not None:
            _check_whole("candidates", self.candidates, self.scenarios)
        check_scale(self.scale)

    def candidates_among(self, count: int) -> int:
        return int(min(count, self.candidates or usual_candidates(count, self.scenarios)))


def _check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r:.60}")


class _Selected(NamedTuple):
    places: Ints  # among the scenarios that were chosen from
    masses: Floats
    distance: float
    relative_distance: float
    candidates: int


def reduce(problem: Problem, asked: ReductionRequest, budget: Budget, log: Log) -> ReducedProblem:
    """`budget` is the one that the problem was read within."""
    assert budget.memory is not None
    refuse_several_groups(problem)
    needed = _least_bytes(problem, asked)
    if budget.memory < LOADED + needed:
        raise refusal(budget.memory, "to reduce this problem", LOADED + needed)
    validate(problem)
    numbers, probabilities = list_scenarios(problem)
    named = find_scenarios(problem, numbers, asked.keep)
    if len(named) + asked.extremes > asked.scenarios:
        raise InputError(
            f"{len(named)} named and {asked.extremes} extreme scenarios "
            f"are more than the {asked.scenarios} to keep"
        )
    # A scenario of probability zero stands for no other, and is kept only if it is named or there is room.
    possible, is_kept = np.flatnonzero(probabilities), np.zeros(len(numbers), bool)
    is_kept[named] = True
    count = asked.scenarios - int(np.count_nonzero(probabilities[named] == 0))
    if count < 1:
        raise InputError("the named scenarios all have probability zero, so there must be room for one more")
    if count >= len(possible):
        selected = _Selected(np.arange(len(possible)), probabilities[possible], 0.0, 0.0, len(possible))
    else:
        with machine.BlasLimit() as limit:
            limit.apply()
            selector = _Selector(asked, budget, budget.memory - LOADED - needed, log)
            forced = np.flatnonzero(is_kept[possible])
            selected = selector.select(problem, numbers[possible], probabilities[possible], forced, count)
    masses = np.zeros(len(numbers))
    masses[possible[selected.places]], is_kept[possible[selected.places]] = selected.masses, True
    is_kept[np.flatnonzero(~is_kept)[: min(asked.scenarios - int(is_kept.sum()), len(numbers))]] = True
    _warn_of_dropped_constraints(problem, numbers[~is_kept & (probabilities == 0)])
    reduced = _copy(problem, numbers[is_kept], masses[is_kept], budget, needed)
    reduced.distance, reduced.relative_distance, reduced.candidates = selected[2:]
    return reduced


def _least_bytes(problem: Problem, asked: ReductionRequest) -> int:
    """Beyond the libraries, with the points in a file."""
    scenarios, classes = sizes(problem)["scenarios"], problem.classes
    entries = 0
    for class_indices in layer_classes(problem):
        own = [classes[class_index] for class_index in class_indices]
        entries += _ENTRY_BYTES * sum(len(field.varying) for c in own for field in c.fields.values())
        if len(own) > 1:
            entries += _ALIGNED_BYTES * sum(c.entries + 3 * len(c.columns) + 2 * len(c.rows) for c in own)
    held = _SCENARIO_BYTES * scenarios + _KEPT_BYTES * min(scenarios, int(asked.scenarios))
    return problem.resident_bytes + _WORKING_BYTES + entries + held


def _warn_of_dropped_constraints(problem: Problem, numbers: Ints) -> None:
    if len(numbers):
        node = problem.describe_node(*problem.locate(int(numbers[0]))[:2])
        others = f" and {len(numbers) - 1:,} more" * (len(numbers) > 1)
        message = (
            f"scenarios of probability zero are dropped with their constraints: that of {node}{others}; "
            "--keep (keep=) keeps one"
        )
        warnings.warn(message, ModelWarning, stacklevel=4)


def _copy(problem: Problem, numbers: Ints, masses: Floats, budget: Budget, needed: int) -> ReducedProblem:
    assert budget.memory is not None
    own = Budget(budget.memory, budget.scratch)
    try:
        own.claim("selection", needed)
        return ReducedProblem(problem, numbers, masses, own)
    except OverBudget:
        enough = LOADED + needed + ReducedProblem.most_bytes(problem, len(numbers))
        raise refusal(budget.memory, "to hold the reduced tree", enough) from None


class _Selector:
    """`spare` is the memory that may hold the points, and then their distances."""

    def __init__(self, asked: ReductionRequest, budget: Budget, spare: int, log: Log) -> None:
        self._asked, self._folder, self._spare, self._log = asked, budget.folder, spare, log

    def select(
        self, problem: Problem, numbers: Ints, probabilities: Floats, forced: Ints, count: int
    ) -> _Selected:
        asked = self._asked
        points = self._points(ScenarioFeatures(problem, asked.scale), numbers, probabilities)
        candidates = sample_candidates(probabilities, asked.candidates_among(len(numbers)), asked.seed)
        among = "all" if len(candidates) == len(numbers) else f"a sample of {len(candidates):,} of the"
        self._log.note(
            f"Choosing from {among} {len(numbers):,} scenarios, which differ in {points.width:,} numbers."
        )
        hold = points.width > _WIDE and 8 * len(candidates) * len(numbers) <= self._spare
        selection = ForwardSelection(points, probabilities, candidates, hold)
        first, alone = selection.best_alone()
        for point in forced.tolist():
            selection.keep(point)
        for _ in range(asked.extremes):
            selection.keep_extreme()
        while len(selection.kept) < count:
            selection.keep(selection.best()[0] if selection.kept else first)
            self._log.progress("selecting", len(selection.kept), count)
        relative = selection.distance / alone if alone else 0.0
        return _Selected(
            np.array(selection.kept), selection.masses(), selection.distance, relative, len(candidates)
        )

    def _points(self, features: ScenarioFeatures, numbers: Ints, probabilities: Floats) -> Points:
        """One pass finds the mean and the coordinates in which scenarios differ, and the next keeps those."""
        mean, low, high = np.zeros(features.width), np.inf, -np.inf
        for run, rows in features.blocks(numbers):
            mean += probabilities[run] @ rows
            low, high = np.minimum(low, rows.min(axis=0)), np.maximum(high, rows.max(axis=0))
            self._log.progress("reading", run.stop, 2 * len(numbers))
        used = np.flatnonzero(high - low > 1e-12 * features.deviation)
        size = 8 * len(numbers) * (len(used) + 2)
        held: Floats | Spool
        if size <= self._spare:
            held, self._spare = np.empty((len(numbers), len(used) + 2)), self._spare - size
        else:
            self._check_disk(size)
            held = Spool(np.float64, len(used) + 2, self._folder)
        for run, rows in features.blocks(numbers):
            block = extended(rows[:, used] - mean[used])
            if isinstance(held, Spool):
                held.append(block)
            else:
                held[run] = block
            self._log.progress("reading", len(numbers) + run.stop, 2 * len(numbers))
        return Points(held)

    def _check_disk(self, size: int) -> None:
        folder = self._folder or machine.temporary_root()
        if size > (free := shutil.disk_usage(folder).free):
            raise BudgetError(
                f"the scenarios' random numbers need {format_bytes(size)} of disk, but {format_bytes(free)} "
                f"is free at {folder}; --scratch (scratch=) names another folder",
                size,
            )
