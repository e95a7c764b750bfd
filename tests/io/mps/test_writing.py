"""The exported file is the extensive form, as HiGHS and our own reader see it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.errors import InputError
from ooc_solver.io.mps import extensive, write_mps
from ooc_solver.io.smps import read_smps
from ooc_solver.model.nodes import Node, from_nodes
from oracle import extensive_form, reference
from random_smps import RandomSmps
from smps_files import assert_same, by_name, exported, optimum, read
from trees import random_tree


def labelled(problem):
    """The oracle's extensive form, as `by_name` gives HiGHS's."""
    form = extensive_form(problem)
    nodes = [
        (c, first + i)
        for c, first in zip(problem.classes, problem.first_nodes, strict=False)
        for i in range(c.count)
    ]
    columns = [f"{name}_n{node}" for c, node in nodes for name in c.columns.to_list()]
    rows = [f"{name}_n{node}" for c, node in nodes for name in c.rows.to_list()]
    content = {("constant",): form.constant, ("maximize",): float(form.maximize)}
    for field in ("cost", "lower", "upper", "row_lower", "row_upper"):
        names = rows if field.startswith("row") else columns
        content |= {(field, name): value for name, value in zip(names, getattr(form, field), strict=True)}
    content |= {("A", rows[i], columns[j]): value for i, j, value in zip(*sp.find(form.A), strict=True)}
    terms = zip(*sp.find(form.Q), strict=True)
    return content | {("Q", *sorted([columns[i], columns[j]])): value for i, j, value in terms}


@pytest.mark.parametrize("piece", [extensive.PIECE, 60, 1])
@pytest.mark.parametrize("seed", range(12))
def test_any_tree_is_written_whole_in_pieces_of_any_size(tmp_path, monkeypatch, seed, piece):
    monkeypatch.setattr(extensive, "PIECE", piece)
    problem = random_tree(seed, quadratic=seed % 2 == 1)
    assert_same(by_name(exported(problem, tmp_path)), labelled(problem))


@pytest.mark.parametrize("piece", [200, 1])
@pytest.mark.parametrize("seed", range(6))
def test_carried_columns_are_traced_in_pieces_of_any_size(tmp_path, monkeypatch, seed, piece):
    monkeypatch.setattr(extensive, "PIECE", piece)
    model = RandomSmps(seed, "laws", quadratic=True)
    assert_same(by_name(exported(read(tmp_path, *model.files()), tmp_path)), model.extensive_form())


@pytest.mark.parametrize("seed", range(4))
def test_the_file_reads_back_as_a_root_with_the_same_optimum(tmp_path, seed):
    problem = random_tree(seed, quadratic=seed % 2 == 1)
    write_mps(problem, tmp_path / "flat.mps")
    assert reference(read_smps(tmp_path / "flat.mps"))[1] == pytest.approx(reference(problem)[1], rel=1e-7)


def test_numbers_keep_every_bit(tmp_path):
    values = [1 / 3, 0.1 + 0.2, np.nextafter(1, 2), 1e-7 / 3]
    root = Node(
        "root", cost=values, upper=values, W=[values, values], row_lower=[-1e19, 0.1], row_upper=[0.1, 1e19]
    )
    problem = from_nodes([root])
    assert by_name(exported(problem, tmp_path)) == {label: v for label, v in labelled(problem).items() if v}


def test_names_are_made_safe_and_stay_distinct(tmp_path):
    names = [
        "a b",
        "a_b",
        "a\tb",
        "é",
        "e",
        "",
        "$x",
        "*x",
        "'MARKER'",
        "OBJ",
        "x\nENDATA",
        "y" * 300,
        "y" * 301,
        "水",
    ]
    root = Node("root", cost=1, W=np.eye(len(names)), row_lower=1, column_names=names, row_names=names)
    problem = from_nodes([root], name="two\nlines")
    assert optimum(problem, tmp_path) == len(names)
    lp = exported(problem, tmp_path).getLp()
    assert len(set(lp.col_names_)) == len(set(lp.row_names_)) == len(names)
    assert (lp.col_names_[1], lp.col_names_[4]) == ("a_b_n0", "e_n0")
    assert max(map(len, lp.col_names_)) <= 255


def test_a_file_is_replaced_only_on_request(tmp_path):
    problem, target = from_nodes([Node("root", cost=[1])]), tmp_path / "out.mps"
    target.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_mps(problem, target)
    assert target.read_text() == "mine"
    write_mps(problem, str(target), overwrite=True)
    assert target.read_text().endswith("ENDATA\n")
    with pytest.raises(InputError, match="not a regular file"):
        write_mps(problem, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="cannot write"):
        write_mps(problem, tmp_path / "absent" / "out.mps")
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"row_lower": 2, "row_upper": 1}, "row 'r0' is above its upper"),
        ({"cost": np.nan}, "cost .* not a finite"),
    ],
)
def test_a_failed_export_leaves_the_old_file(tmp_path, data, cause):
    target = tmp_path / "out.mps"
    target.write_text("mine")
    with pytest.raises(InputError, match=f"node 'root': .*{cause}"):
        write_mps(from_nodes([Node("root", W=[[1]], **data)]), target, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_memory_does_not_grow_with_the_tree(tmp_path, monkeypatch):
    monkeypatch.setattr(extensive, "PIECE", 2048)
    peaks = []
    for outcomes in (16, 64):
        lines = [
            f" RHS {row} {k} SUMMER {1 / outcomes}" for row in ("WATER2", "WATER3") for k in range(outcomes)
        ]
        problem = read(tmp_path, stoch="\n".join(["INDEP", *lines, "ENDATA"]))
        tracemalloc.start()
        try:
            write_mps(problem, tmp_path / "out.mps", overwrite=True)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]  # for 16 times the nodes
