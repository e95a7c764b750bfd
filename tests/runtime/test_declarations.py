"""A pass is held to its declaration, and the declarations hold what the passes take."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.ipm import correctors, newton
from ooc_solver.runtime import arena
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.executor import Environment, Executor, Program
from ooc_solver.runtime.plan import SEGMENT_OVERHEAD, Needs, Planner
from ooc_solver.runtime.visit import Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import GIB
from trees import random_tree

PROBLEM = random_tree(0, stages=3)
WIDTHS = [(2,)] * len(PROBLEM.classes)
FIRST, SECOND = Vector.several("slot", 2, WIDTHS)
OTHER = Vector("other", WIDTHS)


@dataclass
class Using(Pass):
    use: object

    def down(self, nodes):
        self.use(nodes)


def executor(declaration):
    needs = Needs([FIRST, SECOND, OTHER], passes={Using: declaration})
    plan = Planner([c.count for c in PROBLEM.classes], lambda _: needs, 0).plan(GIB, 1)
    return Executor(Environment(), partial(Program, PROBLEM, plan))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda nodes: nodes.read(OTHER), "reads 'other'"),
        (lambda nodes: nodes.write(FIRST), "writes 'slot'"),
        (lambda nodes: nodes.to_children("y", np.zeros((nodes.size, 1))), "sends 'y'"),
        (lambda nodes: nodes.from_children("y", 1), "sends 'y'"),
    ],
)
def test_what_is_not_declared_is_refused(use, message):
    with executor(Declaration([FIRST], sends={"x": np.ones(len(WIDTHS), int)})) as running:
        with pytest.raises(RuntimeError, match=f"the pass Using {message}"):
            running.run(Using(use))
        with pytest.raises(RuntimeError, match="not in the memory plan"):
            running.run(Pass())


def test_a_declared_vector_stands_for_its_family():
    def fill(nodes):
        nodes.write(SECOND)[0].fill(1)

    def count(nodes):
        nodes.totals.add(entries=nodes.read(SECOND)[0].sum())

    with executor(Declaration(writes=[FIRST], sends={"x": np.ones(len(WIDTHS), int)})) as running:
        running.run(Using(fill))
        assert running.run(Using(count))["entries"] == 2 * PROBLEM.first_nodes[-1]


def test_the_plan_takes_the_most_demanding_pass():
    ones = np.ones(len(WIDTHS), int)
    passes = {Using: Declaration([FIRST], [SECOND], {"x": ones}), Pass: Declaration([FIRST], temporaries=8)}
    needs = Needs(passes=passes) + Needs(common=Declaration([OTHER], sends={"y": 3 * ones}))
    assert (needs.buffer_bytes, needs.message_bytes) == ([48] * len(WIDTHS), [32] * len(WIDTHS))
    assert replace(needs, check_bytes=100).buffer_bytes == [100] * len(WIDTHS)


EXPECTATION = {"expectation": dict(name="all", columns={"*": 1.0}, lower=0.0)}


@pytest.mark.parametrize("risk", [None, EXPECTATION], ids=["plain", "bordered"])
@pytest.mark.parametrize(("linking", "count"), [("tree", 0), ("tree", 2), ("pcg", 0)])
@pytest.mark.parametrize(
    "problem",
    [ooc.generate_snd(2, 2, 2, 20, 60, 100, quadratic=True), ooc.generate_inventory(3, 4, 400)],
    ids=["many columns", "many rows"],
)
def test_no_pass_takes_more_than_it_declares(monkeypatch, streaming, problem, linking, count, risk):
    used, seen, run = [], set(), Executor.run

    def measured(allocate):
        def wrapped(self, *arguments):
            array = allocate(self, *arguments)
            used.append(self._low + self._size - self._high)
            return array

        return wrapped

    def checked(self, work):
        used.clear()
        totals, needs = run(self, work), self.program.plan.needs
        declared = needs.declarations[work.declared_as]
        per_node = declared.buffer_bytes + declared.message_bytes
        (chunk,) = self.chunks
        room = sum(part.size * per_node[part.class_index] + SEGMENT_OVERHEAD for part in chunk.segments)
        assert max(used, default=0) <= room + needs.workspace_bytes, work.declared_as
        seen.add(work.declared_as)
        return totals

    for name in ("keep", "temporary"):
        monkeypatch.setattr(arena.Arena, name, measured(getattr(arena.Arena, name)))
    monkeypatch.setattr(Executor, "run", checked)
    monkeypatch.setattr(correctors, "worthwhile", lambda *_: count)
    ooc.solve(problem, linking=linking, risk=risk, threads=1, presolve=False, max_iterations=6)
    assert len(seen & set(newton.PASSES)) >= 6
