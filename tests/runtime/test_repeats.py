"""A cluster may repeat any task of a pass at any time."""

import pytest

import ooc_solver as ooc
from cases.support import network
from ooc_solver.runtime import executor, plan
from ooc_solver.runtime.visit import RepeatableVisitor


class Stammering(RepeatableVisitor):
    ascents = 0

    def ascend(self, chunk, above, below):
        Stammering.ascents += 1
        super().ascend(chunk, above, {name: rows.copy() for name, rows in below.items()})
        report = super().ascend(chunk, above, below)
        self.descend(chunk, above)
        return report

    def traverse(self, chunk, above):
        super().traverse(chunk, above)
        return super().traverse(chunk, above)


@pytest.mark.parametrize("linking", ["tree", "pcg"])
def test_repeated_tasks_change_nothing(monkeypatch, linking):
    monkeypatch.setattr(plan, "SHORTEST_TASK", 1)
    problem, options = network(stages=3, branches=2, quadratic=True), dict(threads=2, linking=linking)
    once = ooc.solve(problem, **options)
    monkeypatch.setattr(executor, "PassVisitor", Stammering)
    monkeypatch.setattr(Stammering, "ascents", 0)
    repeated = ooc.solve(problem, **options)
    assert Stammering.ascents and repeated.status == "optimal"
    assert (repeated.objective, repeated.gap) == (once.objective, once.gap)
