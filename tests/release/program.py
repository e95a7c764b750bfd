"""A program written for release 0.1.0, from that release's manual. It writes to the current folder.

Do not adapt it to a later release: it must keep running as it is.
"""

import math
import pickle
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import ooc_solver as ooc

hydro = [Path(sys.argv[1]) / f"hydro.{suffix}" for suffix in ("cor", "tim", "sto")]


def close(found, wanted):
    return math.isclose(found, wanted, rel_tol=1e-5, abs_tol=1e-4)


@contextmanager
def raises(kind):
    try:
        yield
    except kind as error:
        copy = pickle.loads(pickle.dumps(error))
        assert type(copy) is type(error) and str(copy) == str(error) and vars(copy) == vars(error)
    else:
        raise AssertionError(f"no {kind.__name__}")


# Read, plan and solve.
problem = ooc.read_smps(*hydro)
assert isinstance(problem, ooc.Problem) and ooc.info(problem)["variables"] == 49
assert ooc.info(hydro, split=True)["linking_rows"] > 0
assert ooc.plan(problem, memory="1GiB", threads=1)["memory_bytes"] == 2**30
events = []
result = ooc.solve(problem, memory="1GiB", tol=1e-8, out="result.zarr", callback=events.append)
assert isinstance(result, ooc.Result) and result.status == "optimal" and close(result.objective, 3752.5)
assert {"plan", "iteration", "result"} <= {event["event"] for event in events}
assert close(result.root.values["STORE1"], 100) and "WATER2" in result.node(1).duals
assert result.node(1).path == [0, 1] and result.node(1).stage == 2 and 1 in result.root.children
nodes = [result.node(number) for number in range(result.nodes)]
assert close(sum(node.probability * node.cost for node in nodes), result.objective)
assert ooc.solve(problem, max_iterations=1).status == "iteration_limit"
assert ooc.solve(problem, callback=lambda event: event["event"] == "iteration").status == "interrupted"
assert close(ooc.solve(problem, method="benders", cuts="multi").objective, 3752.5)
averse = ooc.solve(problem, tol=1e-8, risk={"measure": "ecvar", "gamma": 0.5, "beta": 0.1})
assert close(averse.objective, 5670) and close(averse.risk["expected_cost"], 3790)

# Tables and the report.
assert len(result.table()) == sum(map(len, result.tables())) == 49
assert close(result.table("values", names="STORE1", nodes=0)["value"].item(), 100)
assert {"probability", "mean", "std", "min", "max"} <= set(result.statistics(stages=2))
result.write_table("duals.csv", "duals", stages=[1, 2])
ooc.report("result.zarr", "report.html", names="STORE*")
assert "WATER2" in Path("duals.csv").read_text() and "STORE" in Path("report.html").read_text()

# Save, open, verify and value.
ooc.write_problem(problem, "hydro.zarr", codec="zstd")
ooc.write_mps(problem, "hydro.mps")
ooc.write_smps(problem, "copy.smps")
stored, saved = ooc.open_problem("hydro.zarr"), ooc.open_result("result.zarr")
assert ooc.info("copy.smps") == ooc.info(stored) and ooc.info("hydro.mps")["variables"] == 49
assert saved.objective == result.objective and dict(saved.root.values) == dict(result.root.values)
verdict = ooc.verify(stored, saved)
assert verdict.ok and verdict.tol == 1e-8 and close(verdict.objective, 3752.5)
worth = ooc.value("hydro.zarr")
assert close(worth.evpi, 596.5) and close(worth.to_dict()["wait_and_see"], 3156)

# Build. The twelfth van saves 100 on half of the days, and a thirteenth on only a quarter.
model = ooc.Model("fleet")
year = model.stage("year")
vans = year.variable("vans", ["own"], cost=30)
day = year.operational("day")
hired = day.variable("hired", cost=100)
day.constraint("routes", vans.sum() + hired >= day.random("routes"))
day.outcomes({"routes": [8, 10, 12, 20]}, names=["a", "b", "c", "d"])
fleet = ooc.solve(model.build(), tol=1e-8)
assert close(fleet.objective, 560) and close(fleet.node("d").values["hired"], 8)
model.expectation("hiring", hired <= 1)
assert close(ooc.solve(model.build("fleet.zarr"), tol=1e-8).root.duals["hiring"], -20)
matrices = [ooc.Node("now", cost=[30.0], column_names=["vans"])]
matrices += [ooc.Node(str(n), "now", 0.25, cost=100, T=[[1]], W=[[1]], row_lower=n) for n in (8, 10, 12, 20)]
assert close(ooc.solve(ooc.from_nodes(matrices), tol=1e-8).objective, 560)
assert ooc.info(ooc.generate_inventory(3, 2, 4))["nodes"] == ooc.info(ooc.generate_rm(3, 2, 8, 3))["nodes"]

# Print and pickle.
assert repr(model) == "Model('fleet', stages=['year', 'day'])" and repr(year) == "Stage('year')"
assert repr(result).startswith("Result(status='optimal', objective=3752.")
assert repr(fleet.node("d")) == "Node(4, 'd', in 'day')" and repr(fleet.root.values).startswith(
    "{'vans[own]': "
)
assert repr(verdict).startswith("Verification(ok=True, objective=")
assert repr(worth).startswith("Value(status='optimal', recourse=")
assert repr(matrices[0]).startswith("Node(name='now', parent=None, probability=1.0")
for answer in (verdict, worth):
    assert pickle.loads(pickle.dumps(answer)) == answer
assert ooc.info(pickle.loads(pickle.dumps(stored))) == ooc.info(stored)
assert ooc.info(pickle.loads(pickle.dumps(model)).build()) == ooc.info(model.build())
assert repr(pickle.loads(pickle.dumps(matrices))) == repr(matrices)

# Errors and warnings.
with raises(ooc.InputError):
    ooc.solve(problem, tol=2)
with raises(ValueError):
    ooc.read_smps("absent.smps")
with raises(ooc.BudgetError):
    ooc.plan(problem, memory="1MiB")
with raises(ooc.RefusedError):
    ooc.solve(problem, out="result.zarr")
with raises(KeyError):
    result.root.values["ABSENT"]
Path("hydro.zarr/zarr.json").write_text("{")
with raises(ooc.StorageError):
    ooc.open_problem("hydro.zarr")
matrices[1].probability = 0.24
with warnings.catch_warnings(action="error", category=ooc.ModelWarning), raises(ooc.ModelWarning):
    ooc.solve(ooc.from_nodes(matrices))

print("done")
