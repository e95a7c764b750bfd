"""`verify` covers all that a result shows, also when it is edited through plain Zarr."""

import math
import shutil

import numpy as np
import pytest
import zarr

import ooc_solver as ooc
from ooc_storage import seal, unseal
from smps_files import chain, read
from trees import random_tree

RISK = {"measure": "ecvar", "gamma": 0.5, "beta": 0.25}


def attributes(edit):
    def apply(group):
        content = unseal(dict(group.attrs), "")
        edit(content)
        group.attrs.put(seal(content))

    return apply


def summary(**changes):
    return attributes(lambda content: content["summary"].update(changes))


def array(name, edit):
    def apply(group):
        group[name][...] = edit(group[name][...])

    return apply


def swapped(first, second):
    def edit(text):
        parts = [part.replace(second, first) for part in text.tobytes().split(first)]
        return np.frombuffer(second.join(parts), np.uint8)

    return edit


EDITS = {
    "cost of": array("classes/2/costs", lambda costs: costs + 0.01),
    "probability of": array("probabilities", lambda p: np.r_[1, 0.9, 0.05, 0.05, p[4:]]),
    "parent of": array("parents", lambda parents: np.r_[parents[:4], 0, 0, 0, 0, 1, 2]),
    "names of the columns": array("names", swapped(b"HYDRO1", b"SPILL1")),
    "names of the rows": array("names", swapped(b"WATER2", b"WATER3")),
    "another name": attributes(lambda content: content["classes"][1].update(name="other")),
    "sense": attributes(lambda content: content.update(maximize=True)),
    "dual objective": summary(dual_objective=1.0),
    "saved gap": summary(gap=0.5),
    "absolute_gap": summary(absolute_gap=10.0),
    "primal_residual": summary(primal_residual=0.1),
    "variables": summary(variables=7),
    "tolerance": summary(tol=1e9),
    "certificate": summary(status="infeasible"),
}


@pytest.fixture(scope="module")
def saved(hydro, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    ooc.solve(hydro, out=folder / "plain")
    ooc.solve(hydro, out=folder / "risk", risk=RISK)
    return folder


def edited(source, folder, edit):
    shutil.copytree(source, folder / "copy")
    edit(zarr.open(folder / "copy", mode="r+"))
    return folder / "copy"


@pytest.mark.parametrize("name", ["plain", "risk"])
def test_an_edit_that_changes_nothing_passes(hydro, saved, tmp_path, name):
    assert ooc.verify(hydro, edited(saved / name, tmp_path, summary())).ok


@pytest.mark.parametrize("words", EDITS)
def test_an_edit_is_named(hydro, saved, tmp_path, words):
    found = ooc.verify(hydro, edited(saved / "plain", tmp_path, EDITS[words]))
    assert not found.ok and words in found.message


def test_the_figures_of_risk_are_covered(hydro, saved, tmp_path):
    edit = attributes(lambda content: content["summary"]["risk"]["stages"][0].update(cvar=1.0))
    found = ooc.verify(hydro, edited(saved / "risk", tmp_path, edit))
    assert not found.ok and "risk.stages[0].cvar" in found.message


def test_labels_are_covered(tmp_path):
    problem = random_tree(0)
    assert ooc.verify(problem, ooc.solve(problem, out=tmp_path / "result")).ok
    found = ooc.verify(problem, edited(tmp_path / "result", tmp_path, array("labels", swapped(b"1", b"2"))))
    assert not found.ok and "label" in found.message


def test_a_proof_has_no_objective(tmp_path):
    problem = ooc.from_nodes([ooc.Node("root", cost=[1.0], W=[[1.0]], row_upper=[-1.0])])
    result = ooc.solve(problem, out=tmp_path / "result")
    assert result.status == "infeasible" and math.isnan(result.objective) and ooc.verify(problem, result).ok
    assert not ooc.verify(problem, edited(tmp_path / "result", tmp_path, summary(objective=1.0))).ok


def test_a_huge_tree_is_told_from_a_sample_by_its_sizes(tmp_path):
    huge = read(tmp_path, *chain(21, outcomes=10))
    assert huge.classes[-1].count == 10**20
    with pytest.raises(ooc.InputError, match="another problem"):
        ooc.verify(huge, ooc.solve(read(tmp_path, *chain(21))))
