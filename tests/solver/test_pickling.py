"""Problems, results and errors can pass between the processes of a pool."""

import pickle

import numpy as np
import pytest

import ooc_solver as ooc
from models import shop
from ooc_solver.io.store import fingerprint
from ooc_solver.runtime import spool
from trees import random_tree


def copied(value):
    return pickle.loads(pickle.dumps(value))


def newsvendor():
    model = ooc.Model()
    first, second = model.stage(), model.stage()
    order = first.variable("order", cost=2)
    sold = second.variable("sold", ["here", "there"], cost=-5, upper=second.random("demand"))
    second.constraint("stock", sold.sum() <= order)
    second.branches(lambda parent: [{"demand": demand} for demand in (20, 35, 50)])
    return model.build()


PROBLEMS = {
    "nodes": lambda: random_tree(1),
    "outcomes": lambda: shop()[0].build(),
    "branches": newsvendor,
    "snd": lambda: ooc.generate_snd(2, 2, 2, 2, 3, 3),
    "rm": lambda: ooc.generate_rm(3, 2, 10, 4),
    "inventory": lambda: ooc.generate_inventory(3, 2, 4),
    "portfolio": lambda: ooc.generate_portfolio((3, 3)),
}


def assert_same_problem(copy, problem):
    assert fingerprint(copy) == fingerprint(problem)
    for index, (own, other) in enumerate(zip(problem.classes, copy.classes, strict=True)):
        assert (own.columns.to_list(), own.rows.to_list()) == (other.columns.to_list(), other.rows.to_list())
        assert copy.labels(copy.whole(index)) == problem.labels(problem.whole(index))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_in_temporary_files(monkeypatch, name):
    monkeypatch.setattr(spool, "IN_MEMORY", 8)
    problem = PROBLEMS[name]()
    assert_same_problem(copied(problem), problem)


@pytest.mark.parametrize("options", [{}, {"normalize": True}, {"sample": 4}])
def test_a_problem_from_files(hydro, tmp_path, options):
    problem = ooc.read_smps(*hydro, **options)
    ooc.write_problem(problem, tmp_path / "store")
    for one in (problem, ooc.open_problem(tmp_path / "store")):
        assert_same_problem(copied(one), problem)


def assert_same_result(copy, result, problem):
    np.testing.assert_equal(
        copy.to_dict() | {"seconds": 0, "peak_memory_bytes": 0},
        result.to_dict() | {"seconds": 0, "peak_memory_bytes": 0},
    )
    for what in ("values", "duals", "costs"):
        assert copy.table(what).equals(result.table(what))
    assert ooc.verify(problem, copy).ok


@pytest.mark.parametrize(
    "options", [{}, {"method": "benders"}, {"risk": {"measure": "ecvar", "gamma": 0.5, "beta": 0.25}}]
)
def test_a_result_in_memory(hydro, options):
    result = ooc.solve(hydro, **options)
    assert_same_result(copied(result), result, hydro)
    assert copied(result.root.values) == dict(result.root.values)


def test_a_result_outlives_its_temporary_folder(hydro, streaming):
    pickled, result = pickle.dumps(ooc.solve(hydro)), ooc.solve(hydro)
    assert pickle.loads(pickled).table().equals(result.table())


def test_a_saved_result_travels_as_its_path(hydro, tmp_path):
    result = ooc.solve(hydro, out=tmp_path)
    for one in (result, ooc.open_result(tmp_path)):
        pickled = pickle.dumps(one)
        assert len(pickled) < 2000
        assert_same_result(pickle.loads(pickled), result, hydro)
    ooc.solve(hydro, out=tmp_path, overwrite=True, max_iterations=1)
    with pytest.raises(ooc.StorageError, match="another result"):
        pickle.loads(pickled)


def test_results_without_an_optimum(hydro):
    stopped = copied(ooc.solve(hydro, time_limit=0))
    assert stopped.status == "time_limit"
    with pytest.raises(ooc.InputError, match="no values"):
        dict(stopped.root.values)
    problem = ooc.from_nodes([ooc.Node("root", cost=[1.0], W=[[1.0]], row_upper=[-1.0])])
    assert ooc.verify(problem, copied(ooc.solve(problem))).ok


def test_a_refusal_keeps_its_figure(hydro):
    with pytest.raises(ooc.BudgetError) as refusal:
        ooc.solve(hydro, memory="1MiB")
    assert copied(refusal.value).needed_bytes == refusal.value.needed_bytes > 0
