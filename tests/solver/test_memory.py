"""The budget holds as the kernel measures it, and a refusal names one that works."""

import re
import sys

import pytest

import ooc_solver as ooc
from ooc_solver.runtime.plan import RESERVED
from ooc_solver.sizes import MIB
from ooc_solver.solver.planning import describe

# A child's peak starts from its parent's, so a small process stands between pytest and the solver.
MEASURE = """
import resource, subprocess, sys
code = subprocess.call([sys.executable, "-m", "ooc_solver", *sys.argv[1:]])
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(code)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count resident memory otherwise")
@pytest.mark.slow
def test_the_peak_is_within_a_tight_budget_with_and_without_compiling(python, tmp_path):
    store = tmp_path / "store"
    problem = ooc.generate_snd(3, 3, operational=6, plants=20, suppliers=300, customers=600)
    ooc.write_problem(problem, store)
    budget = ooc.plan(store)["minimum_memory_bytes"] + 16 * MIB
    in_ram = ooc.plan(store, memory="64GiB")["components"] | {"runtime": RESERVED}
    assert sum(in_ram.values()) > budget + 100 * MIB
    for cache in ("cold", "warm"):
        arguments = ["solve", store, "--memory", budget, "--out", tmp_path / cache, "--json"]
        done = python("-c", MEASURE, *arguments, NUMBA_CACHE_DIR=str(tmp_path / "kernels"))
        assert done.code == 0, done.stderr
        assert ("Compiling" in done.stderr) == (cache == "cold")
        # With cached kernels, the vectors take the compiler's room and hardly stream.
        assert (done.json["bytes_written"] > budget) == (cache == "cold")
        peak = int(done.stderr.split()[-1])
        assert peak <= budget
        assert done.json["peak_memory_bytes"] == pytest.approx(peak, rel=0.05)
    assert ooc.verify(store, tmp_path / "cold").ok


@pytest.mark.parametrize("products", [40, 400, 4000])
def test_the_least_budget_in_the_log_works(products):
    problem = ooc.generate_rm(3, 2, products=products, resources=8)
    least = re.search(r"least budget.* is (.*)", describe(ooc.plan(problem)))[1]
    assert ooc.solve(problem, memory=least, max_iterations=1).iterations == 1


def test_a_refusal_names_the_least_budget_that_works(tmp_path):
    problem = ooc.generate_rm(3, 2, products=40, resources=8)
    with pytest.raises(ooc.BudgetError) as refusal:
        ooc.solve(problem, memory="100MiB", out=tmp_path / "result")
    assert not (tmp_path / "result").exists()
    figure = re.findall(r"\d+MiB", str(refusal.value))[-1]
    for budget in (figure, refusal.value.needed_bytes):
        assert ooc.solve(problem, memory=budget).status == "optimal"
    with pytest.raises(ooc.BudgetError):
        ooc.solve(problem, memory=refusal.value.needed_bytes - MIB)
