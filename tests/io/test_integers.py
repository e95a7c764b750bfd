"""Integer columns through every reader, writer and store."""

import json

import pyomo.environ as pyo
import pytest
import zarr
from mpisppy.utils import sputils

import ooc_solver as ooc
from integer_models import integer_tree, matched, mip_reference, quiet_highs, run_highs, trucks
from ooc_solver.io.store.content import fingerprint
from ooc_solver.model.integers import relaxed


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("make", [trucks, lambda: integer_tree(0), lambda: integer_tree(4)])
def test_highs_solves_an_export_as_a_mip(tmp_path, make, split):
    ooc.write_mps(make(), tmp_path / "model.mps", split=split)
    highs = quiet_highs()
    highs.readModel(str(tmp_path / "model.mps"))
    assert run_highs(highs) == pytest.approx(mip_reference(make()))
    assert sum(map(int, highs.getLp().integrality_)) == len(make().classes[0].integers)


def test_smps_files_through_the_commands(cli, tmp_path):
    files, store, out = tmp_path / "trucks.smps", tmp_path / "store", tmp_path / "result"
    ooc.write_smps(trucks(), files)
    assert cli("import", files, store).code == 0
    refused = cli("solve", store)
    assert refused.code == 2 and "--method benders" in refused.stderr
    summary = cli("solve", store, "--method", "benders", "--out", out, "--json").json
    assert [summary["objective"], summary["dual_objective"]] == pytest.approx([316, 316])
    verified = cli("verify", files, out)
    assert verified.code == 0 and "branch and bound" in verified.stdout
    assert cli("solve", store, "--method", "benders", "--relax", "--json").json["objective"] == pytest.approx(
        306
    )


def test_smps_refuses_an_integer_in_a_later_period(tmp_path):
    ooc.write_smps(trucks(), tmp_path / "trucks.smps")
    core = tmp_path / "trucks.cor"
    core.write_text(core.read_text().replace("ENDATA", " UI BND hired 50\nENDATA"))
    with pytest.raises(ooc.InputError, match=r"cor, line \d+: later periods have 1 .*'hired'.*--relax"):
        ooc.read_smps(core)
    with pytest.warns(ooc.ModelWarning, match="relaxed 3 integer"):
        assert not len(ooc.read_smps(core, relax=True).classes[0].integers)


def test_only_a_store_with_integers_has_the_new_version(tmp_path):
    for version, problem in enumerate([relaxed(trucks()), trucks()], 1):
        ooc.write_problem(problem, tmp_path / str(version))
        assert zarr.open_group(tmp_path / str(version)).attrs["version"] == version
        stored = ooc.open_problem(tmp_path / str(version))
        assert stored.classes[0].integers.tolist() == problem.classes[0].integers.tolist()
        assert fingerprint(stored) == fingerprint(problem)
    assert fingerprint(relaxed(stored)) == fingerprint(relaxed(trucks())) != fingerprint(stored)


def pyomo_trucks(name, domain=pyo.NonNegativeIntegers):
    model = pyo.ConcreteModel()
    model.small, model.large = pyo.Var(within=pyo.Binary), pyo.Var(within=domain)
    model.hired = pyo.Var(within=pyo.NonNegativeReals)
    model.carried = pyo.Constraint(expr=10 * model.large + 7 * model.small + model.hired >= int(name))
    model.cost = pyo.Objective(expr=100 * model.large + 80 * model.small + 18 * model.hired)
    sputils.attach_root_node(model, 0, [model.large, model.small])
    return model


def test_pyomo():
    loads = ["20", "27", "33"]
    assert matched(ooc.from_pyomo(pyomo_trucks, loads)).objective == pytest.approx(316)
    with pytest.warns(ooc.ModelWarning, match="relaxed 2 integer"):
        assert not len(ooc.from_pyomo(pyomo_trucks, loads, relax=True).classes[0].integers)
    with pytest.raises(ooc.InputError, match="the domain of 'large'"):
        ooc.from_pyomo(lambda name: pyomo_trucks(name, pyo.RangeSet(0, 8, 2)), loads)


def sof_trucks(path, later_kind="Reals", firsts=1):
    def affine(**terms):
        listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
        return {"type": "ScalarAffineFunction", "terms": listed, "constant": 0}

    def subproblem(costs, row, kinds, randoms):
        sets = [(affine(**row), {"type": "GreaterThan", "lower": 0})]
        sets += [({"type": "Variable", "name": name}, {"type": "GreaterThan", "lower": 0}) for name in costs]
        sets += [({"type": "Variable", "name": name}, {"type": kind}) for name, kind in kinds.items()]
        model = {
            "variables": [{"name": name} for name in dict.fromkeys(["had", "has", *row])],
            "objective": {"sense": "min", "function": affine(**costs)},
            "constraints": [{"function": function, "set": domain} for function, domain in sets],
        }
        states = {"tonnes": {"in": "had", "out": "has"}}
        return {"state_variables": states, "random_variables": randoms, "subproblem": model}

    kinds, loads = dict(large="Integer", small="ZeroOne"), (20, 27, 33)
    buy = subproblem(dict(large=100, small=80), dict(large=10, small=7, has=-1), kinds, [])
    carry = subproblem(dict(hired=18), dict(had=1, hired=1, load=-1), dict(hired=later_kind), ["load"])
    first = {"successors": {"carry": 1}, "realizations": [{"probability": 1 / firsts}] * firsts}
    second = {"realizations": [{"probability": 1 / 3, "support": {"load": load}} for load in loads]}
    graph = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"tonnes": 0}, "successors": {"buy": 1}},
        "nodes": {"buy": {"subproblem": "buy"} | first, "carry": {"subproblem": "carry"} | second},
        "subproblems": {"buy": buy, "carry": carry},
    }
    path.write_text(json.dumps(graph))
    return path


def test_stochoptformat(tmp_path):
    path = tmp_path / "trucks.sof.json"
    assert matched(ooc.read_sof(sof_trucks(path))).objective == pytest.approx(316)
    with pytest.raises(ooc.InputError, match=r"node 'buy': 'large' is integer.*may be random"):
        ooc.read_sof(sof_trucks(path, firsts=2))
    with pytest.raises(ooc.InputError, match=r"node 'carry': 'hired' is integer.*--relax"):
        ooc.read_sof(sof_trucks(path, "Integer"))
    with pytest.warns(ooc.ModelWarning, match="relaxed 3 integer"):
        assert not len(ooc.read_sof(path, relax=True).classes[0].integers)
