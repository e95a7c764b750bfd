"""What `auto` chooses, and whether the plan's counts are what PCG allocates."""

import tracemalloc
from functools import partial

import pytest

import ooc_solver as ooc
from ooc_solver.ipm.planning import set_up
from ooc_solver.kkt import choice
from ooc_solver.model.validation import survey
from ooc_solver.options import Options
from ooc_solver.sizes import KIB, MIB


def test_narrow_states_go_to_tree():
    plan = ooc.plan(ooc.generate_inventory(3, 2, items=20))
    assert plan["linking"] == "tree" and "40 links" in plan["linking_reason"]
    assert "preconditioner" not in plan["components"]


def test_very_wide_states_go_to_pcg_without_an_analysis_for_tree(monkeypatch):
    monkeypatch.setattr(choice, "TreeBackend", None)
    plan = ooc.plan(ooc.generate_inventory(3, 2, items=20_000), memory="1GiB")
    assert plan["linking"] == "pcg" and "tree needs more than" in plan["linking_reason"]
    assert plan["components"]["preconditioner"] > 8 * 6 * 20_000
    assert sum(plan["components"].values()) <= plan["projected_memory_bytes"] <= 2**30


def test_between_them_work_and_memory_decide():
    exact = ooc.plan(ooc.generate_inventory(3, 2, items=600), memory="8GiB", tol=1e-9)
    assert exact["linking"] == "pcg" and "estimated" in exact["linking_reason"]
    plan = partial(ooc.plan, ooc.generate_rm(3, 3, products=600, resources=60, tight=True), presolve=False)
    loose, tight = (plan(memory="8GiB", tol=tol) for tol in (1e-2, 1e-9))
    assert (loose["linking"], tight["linking"]) == ("pcg", "tree")
    assert "estimated" in loose["linking_reason"] and "estimated" in tight["linking_reason"]
    with pytest.raises(ooc.BudgetError) as refusal:
        plan(memory="100MiB", tol=1e-9)
    assert 0 <= refusal.value.needed_bytes - tight["minimum_memory_bytes"] < MIB
    assert plan(memory=refusal.value.needed_bytes, tol=1e-9)["linking"] == "pcg"


def test_a_smaller_budget_gets_a_leaner_form():
    problem = ooc.generate_inventory(5, 4, items=60)
    roomy = ooc.plan(problem, linking="pcg", memory="8GiB")
    lean = ooc.plan(problem, linking="pcg", memory=roomy["minimum_memory_bytes"])
    assert "condensed_blocks" in roomy["components"] and "condensed_blocks" not in lean["components"]


@pytest.mark.parametrize(
    ("shape", "options", "form"),
    [
        ((5, 4, 20), {}, "whole blocks"),
        ((5, 4, 20), dict(preconditioner="tridiagonal", series_terms=2), "condensed"),
        ((5, 4, 300), {}, "diagonal"),
        ((4, 3, 2000), {}, "all long rows"),
        ((4, 3, 2000), dict(preconditioner="tridiagonal"), "a pass"),
    ],
)
def test_the_plan_counts_what_is_allocated(shape, options, form):
    problem = ooc.generate_inventory(*shape)
    setup = set_up(problem, survey(problem).equalities, Options(2**33, 1, linking="pcg", **options))
    assert form in setup.reason
    tracemalloc.start()
    try:
        setup.backend.prepare()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    needs = setup.backend.needs()
    counted = needs.resident_bytes + sum(needs.components.values()) - needs.components["pcg_kernels"]
    assert 0.8 * counted <= held <= counted + 64 * KIB


COMPILES_NOTHING_LATER = """
import gc, numba, ooc_solver as ooc
from ooc_solver.ipm import warmup
from ooc_solver.runtime.log import Log

def compiled():
    kernels = (each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))
    ours = [kernel for kernel in kernels if ".kkt.pcg." in kernel.__module__]
    return {(k.__name__, str(types)) for k in ours for types in k.signatures}

warmup.take_steps("pcg")
warm = compiled()
for shape in ((3, 2, 5), (3, 2, 300), (5, 4, 130)):
    for preconditioner in ("coupled", "tridiagonal"):
        problem = ooc.generate_inventory(*shape)
        ooc.solve(problem, linking="pcg", preconditioner=preconditioner, max_iterations=1)
assert len(warm) > 20 and compiled() == warm, compiled() - warm
"""


@pytest.mark.slow
def test_the_warm_up_reaches_every_kernel(python):
    done = python("-c", COMPILES_NOTHING_LATER)
    assert done.code == 0, done.stderr
