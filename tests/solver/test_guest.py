"""A solve leaves its caller's process as it found it."""

import pytest

from ooc_solver.runtime import machine

# The first solve to start is the first to end, while the second still runs.
OVERLAPPING = """
import sys, threading, ooc_solver as ooc
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info

def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

def solve(runs, awaited):
    def callback(event):
        if event["event"] == "iteration":
            during.extend(blas_threads())
            runs.set()
            assert awaited.wait(60)

    return ooc.solve(sys.argv[1:], threads=1, callback=callback).status

ooc.solve(sys.argv[1:])  # loads every BLAS
first_runs, second_runs, first_ended, during = threading.Event(), threading.Event(), threading.Event(), []
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(solve, first_runs, second_runs)
    assert first_runs.wait(60)
    second = pool.submit(solve, second_runs, first_ended)
    assert first.result() == "optimal"
    first_ended.set()
    assert second.result() == "optimal"
assert set(blas_threads()) == {2} and set(during) == {1}, (blas_threads(), during)
"""


@pytest.mark.skipif(machine.cores() < 2, reason="BLAS takes no more threads than there are cores")
def test_blas_is_as_it_was_after_solves_that_overlap(python, hydro):
    """In a process of its own, since a thread of another test may still control the limit."""
    done = python("-c", OVERLAPPING, *hydro, OPENBLAS_NUM_THREADS="2", OMP_THREAD_LIMIT="2")
    assert done.code == 0, done.stderr


OWN_HIGHS = """
import sys, highspy, ooc_solver as ooc

def own():
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 2)
    highs.maximize(highs.addVariable(0, 3))
    assert highs.getObjectiveValue() == 3, highs.getModelStatus()

if sys.argv[1] == "before":
    own()
assert ooc.solve(sys.argv[2:], method="benders", threads=1).status == "optimal"
own()
"""


@pytest.mark.parametrize("when", ["before", "after"])
def test_the_callers_highs_keeps_its_threads(python, hydro, when):
    done = python("-c", OWN_HIGHS, when, *hydro)
    assert done.code == 0, done.stderr
