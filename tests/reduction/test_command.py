"""`ooc-solver reduce`."""

import json

import pytest

import ooc_solver as ooc
from ooc_solver.io.store import fingerprint


def test_it_writes_the_reduced_tree_and_tells_the_distance(cli, hydro, tmp_path):
    done = cli("reduce", *hydro, tmp_path / "small", "--scenarios", 2, "--json")
    told, reduced = json.loads(done.stdout), ooc.reduce(hydro, scenarios=2)
    assert done.code == 0 and told == reduced.to_dict()
    assert (told["scenarios"], told["nodes"]) == (2, ooc.info(tmp_path / "small")["nodes"])
    assert sum(kept["probability"] for kept in told["kept"]) == pytest.approx(1)
    assert fingerprint(ooc.open_problem(tmp_path / "small")) == fingerprint(reduced)


def test_a_store_is_replaced_only_on_request(cli, hydro, tmp_path):
    command = "reduce", *hydro, tmp_path / "small", "--scenarios"
    assert "Kept 2 scenarios at a distance of" in cli(*command, 2).stdout
    assert cli(*command, 1).code == cli(*command, 0, "--overwrite").code == 2
    assert ooc.info(tmp_path / "small")["scenarios"] == 2
    assert cli(*command, 1, "--overwrite").code == 0
    assert ooc.info(tmp_path / "small")["scenarios"] == 1


def test_a_store_can_be_replaced_by_its_own_reduction(cli, hydro, tmp_path):
    store = tmp_path / "tree"
    cli("import", *hydro, store)
    assert cli("reduce", store, store, "--scenarios", 2, "--overwrite").code == 0
    assert fingerprint(ooc.open_problem(store)) == fingerprint(ooc.reduce(hydro, 2))
