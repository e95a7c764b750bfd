"""The split-variable form: its sizes against the paper's, and its file against HiGHS."""

from collections import defaultdict

import pytest

import ooc_solver as ooc
from ooc_solver.io.mps import chained, extensive
from oracle import reference
from random_smps import RandomSmps
from smps_files import by_name, load, read
from trees import random_tree


def test_the_sizes_are_the_papers():
    rm, snd = ooc.info(ooc.generate_rm(5, 5), split=True), ooc.info(ooc.generate_snd(4, 4, 10), split=True)
    assert (rm["linking_rows"], snd["linking_rows"]) == (624_000, 37_360)
    assert (rm["constraints"] - rm["linking_rows"], snd["constraints"]) == (687_300, 5_212_245)
    assert rm["variables"] + 625 * 100 == 1_936_100  # the paper counts a slack for each capacity


def split_optimum(problem, path):
    ooc.write_mps(problem, path, split=True)
    highs, sizes = load(path), ooc.info(problem, split=True)
    assert (highs.getNumCol(), highs.getNumRow()) == (sizes["variables"], sizes["constraints"])
    return reference(ooc.read_smps(path))[1]


@pytest.mark.parametrize("piece", [extensive.PIECE, 60, 1])
@pytest.mark.parametrize("seed", range(4))
def test_the_file_has_the_same_optimum_in_pieces_of_any_size(tmp_path, monkeypatch, seed, piece):
    monkeypatch.setattr(extensive, "PIECE", piece)
    monkeypatch.setattr(chained, "PIECE", piece)
    problem = random_tree(seed, quadratic=seed % 2 == 1, stages=3)
    assert split_optimum(problem, tmp_path / "split.mps") == pytest.approx(reference(problem)[1], rel=1e-6)


def test_carried_columns_are_split_like_other_states(tmp_path):
    problems = (read(tmp_path, *RandomSmps(seed, "laws").files()) for seed in range(200))
    problem = next(p for p in problems if any(c.carried for c in p.classes) and reference(p)[0] == "optimal")
    assert split_optimum(problem, tmp_path / "split.mps") == pytest.approx(reference(problem)[1], rel=1e-6)


def test_copies_are_chained_through_strategic_and_then_operational_children(cli, tmp_path):
    problem = ooc.generate_snd(2, 2, operational=2, plants=3, suppliers=2, customers=2)
    ooc.write_problem(problem, tmp_path / "store")
    assert cli("export", tmp_path / "store", tmp_path / "split.mps", "--split").code == 0
    rows, state = defaultdict(dict), problem.classes[0].columns.to_list()[problem.states[0][0]]
    for label, value in by_name(load(tmp_path / "split.mps")).items():
        if label[0] == "A" and "_link" in label[1]:
            rows[label[1]][value] = label[2]
    assert len(rows) == cli("info", tmp_path / "store", "--split", "--json").json["linking_rows"] == 24
    following = {row[1.0]: row[-1.0] for row in rows.values()}
    name, groups = f"{state}_n0", []
    while name in following:
        name = following[name]
        groups.append(problem.classes[problem.locate(int(name.rpartition("_n")[2])).class_index].group)
    assert groups == ["strategic"] * 2 + ["operational"] * 2
