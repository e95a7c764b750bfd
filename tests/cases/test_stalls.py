"""A stall says how far it got and what holds it back, and near an optimum it starts no search."""

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import newsvendor
from ooc_solver.model.solution import Values
from ooc_solver.results import check, shortfall, verification
from ooc_solver.runtime.sweep import Scheduler

PROBLEM = newsvendor([0.25, 0.5, 0.25], [40, 70, 120])


def test_the_message_gives_the_accuracy_and_no_search_is_made():
    events = []
    result = ooc.solve(PROBLEM, tol=1e-300, threads=1, callback=events.append)
    assert result.status == "stalled" and result.objective == pytest.approx(-117.5)
    assert f"a primal residual of {result.primal_residual:.1e}" in result.message
    assert not any("no solution" in event.get("text", "") for event in events)


class Spoilt:
    """An optimum with one number of the last leaf changed."""

    def __init__(self, part, position, change):
        self.solution = ooc.solve(PROBLEM, tol=1e-12, threads=1).solution
        self.part, self.position, self.change = part, position, change

    def read(self, segment):
        values = Values(*map(np.array, self.solution.read(segment)))
        if segment.class_index and segment.stop == 3:
            getattr(values, self.part)[-1, self.position] += self.change
        return values


@pytest.mark.parametrize(
    ("part", "position", "change", "blame"),
    [
        ("primal", 0, 5.0, "the primal residual is largest in row 'STOCK' of node 'leaf2'"),
        ("primal", 0, -5.0, "the gap is largest in row 'STOCK' of node 'leaf2'"),
        ("reduced_costs", 0, 1.0, "the dual residual is largest in column 'SELL' of node 'leaf2'"),
    ],
)
def test_the_culprit_is_named(part, position, change, blame):
    solution, chunks = Spoilt(part, position, change), verification.chunks(PROBLEM)
    scheduler = Scheduler(chunks, 1, check.message_bytes(PROBLEM), 2**20)
    found = check.check(PROBLEM, solution, scheduler, lambda *_: None)
    message = shortfall.describe(PROBLEM, solution, found, scheduler, lambda *_: None)
    assert blame in message and "leaf1" not in message
