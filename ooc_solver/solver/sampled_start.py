"""Start a large tree from a rough solution of a few of its scenarios, after Colombo, Gondzio and Grothey.

This pays where the tree repeats its data, so that a small sample holds a near twin of every node.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.method import WarmStart
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results.store import open_result, write_result
from ooc_solver.runtime.budget import Budget, OverBudget
from ooc_solver.runtime.executor import Environment, Executor
from ooc_solver.runtime.workers import WorkersChangedError
from ooc_solver.solver import planning
from ooc_solver.solver.folders import Folders
from ooc_solver.solver.session import Session
from ooc_solver.solver.warm_start import matched, matching_classes
from ooc_solver.transforms.scaling import choose_scaling
from ooc_storage import Place

if TYPE_CHECKING:
    from ooc_solver.reduction.reduced import ReducedProblem

LEAST_COLUMNS = 3e6  # of the tree; a smaller one gains less than a second plan costs
ONE_IN, MOST_SCENARIOS = 64, 32
MOST_SHARE = 1 / 6  # of the tree's entries in the sample
LEAST_REPEATED = 0.9  # of the tree's entries, in classes with no more variants than the sample has nodes
ROUGH, MOST_ITERATIONS = 1e-2, 50
SENT_SHARE = 1 / 12  # of the budget, for tables that go to a cluster; with more, the driver solves the sample
GOLDEN = 0.6180339887498949  # its multiples spread evenly, and follow no period of the tree


def sample_size(problem: Problem) -> int:
    """How many scenarios to solve first, or zero."""
    classes = problem.classes
    if problem.is_extended or sum(own.count * len(own.columns) for own in classes) < LEAST_COLUMNS:
        return 0
    size, counts = min(-(-classes[_last_class(problem)].count // ONE_IN), MOST_SCENARIOS), [1]
    for own, is_operational in zip(classes[1:], problem.is_operational[1:], strict=True):
        below = counts[own.parent] * own.count // max(classes[own.parent].count, 1)
        counts.append(below if is_operational else min(own.count, size))
    total = sampled = repeated = 0
    for own, count in zip(classes, counts, strict=True):
        total, sampled = total + own.count * own.entries, sampled + count * own.entries
        if all(field.variants <= count for field in own.fields.values() if field.varies):
            repeated += own.count * own.entries
    return size if sampled <= MOST_SHARE * total and repeated >= LEAST_REPEATED * total else 0


def _last_class(problem: Problem) -> int:
    return max(
        index for index, own in enumerate(problem.classes) if own.count and not problem.is_operational[index]
    )


def sampled_start(
    problem: Problem, options: Options, folders: Folders, place: Place, session: Session
) -> WarmStart | None:
    """The sample's solution is kept at `place`. There is no start if that solve has any trouble."""
    log, poll, new_executor = session.log, session.stop.raise_if_asked, session.new_executor
    with suppress(BudgetError, OverBudget, InputError, WorkersChangedError), ExitStack() as stack:
        sample = _sample(problem, Budget(options.memory, options.scratch))
        if options.processes and not sample.hold_in_memory(int(SENT_SHARE * options.memory)):
            options, new_executor = replace(options, scheduler=None, processes=0), Executor
        planned, method = planning.plan_best(sample, options)
        method.compile(log, poll)
        scaling = choose_scaling(planned.prepared.reduced, planned.prepared.reduced_survey)
        scratch = stack.enter_context(folders.temporary()) if method.needs_scratch else None
        run = method.open(scaling, Environment(scratch, traffic=place.traffic, poll=poll), new_executor)
        stack.enter_context(run.executor)
        for iteration, step in enumerate(islice(run.iterate(None), MOST_ITERATIONS)):
            if step.ending or step.is_suspicious:
                break
            if step.error <= ROUGH:
                values = run.evaluate(step.candidate).solution
                write_result(place, sample, values, run.scheduler.segments(), {"status": "iteration_limit"})
                log.note(
                    f"Starting from a sample of {sample.first_nodes[-1]:,} nodes, "
                    f"solved roughly in {iteration} iterations."
                )
                stored = open_result(str(place))
                return matched(problem, stored, matching_classes(problem, stored.tree))
    return None


def _sample(problem: Problem, budget: Budget) -> "ReducedProblem":
    from ooc_solver.reduction.reduced import ReducedProblem
    from ooc_solver.reduction.scenarios import refuse_several_groups

    refuse_several_groups(problem)
    last, shares = _last_class(problem), (0.5 + GOLDEN * np.arange(sample_size(problem))) % 1
    nodes = problem.first_nodes[last] + np.unique((shares * problem.classes[last].count).astype(np.int64))
    sample = ReducedProblem(problem, nodes, np.full(len(nodes), 1 / len(nodes)), budget)
    sample.is_validated = True  # the whole tree has had its warnings
    return sample
