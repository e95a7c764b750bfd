"""A solve leaves its caller's process as it found it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ooc_solver as ooc


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_blas_is_as_it_was_after_solves_that_overlap(hydro):
    """The first solve to start is the first to end, while the second still runs."""
    ooc.solve(hydro)  # loads every BLAS
    first_runs, second_runs, first_ended, during = threading.Event(), threading.Event(), threading.Event(), []

    def solve(runs, awaited):
        def callback(event):
            if event["event"] == "iteration":
                during.extend(blas_threads())
                runs.set()
                assert awaited.wait(60)

        return ooc.solve(hydro, threads=1, callback=callback).status

    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:  # a thread that ends, since threadpoolctl lets only one set limits
        pool.submit(threadpool_limits, 2, "blas").result()
    try:
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(solve, first_runs, second_runs)
            assert first_runs.wait(60)
            second = pool.submit(solve, second_runs, first_ended)
            assert first.result() == "optimal"
            first_ended.set()
            assert second.result() == "optimal"
            assert set(blas_threads()) == {2} and set(during) == {1}
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, min(before), "blas").result()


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
