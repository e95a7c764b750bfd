"""Labelled arrays, and the columns that tables have for indexes."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.names import Names
from ooc_solver.model.solution import DerivedSolution, Values
from ooc_solver.results import labelled, tables
from ooc_solver.results.store import write_result

TIMES = np.array(["2030-01-01T00", "2030-01-01T01"], "M8[ns]")
SNAPSHOTS = Dimension("snapshot", {"period": np.array([2030, 2040]), "timestep": TIMES})
UNITS, MORE_UNITS = (Dimension.of("name", np.array(list(labels), object)) for labels in ("ab=", "da"))


def result_of(columns, rows=None, path=None):
    """A root, two children and a grandchild of each. A number is 100 times its node, plus its position."""
    rows = rows or [Names.of([])] * 3
    places = [("r", None, 1), ("wet", "r", 1), ("dry", "r", 0), ("w", "wet", 1), ("d", "dry", 1)]
    nodes = []
    for (name, parent, chance), k in zip(places, [0, 1, 1, 2, 2], strict=True):
        width, height = len(columns[k]), len(rows[k])
        nodes.append(ooc.Node(name, parent, chance, cost=np.ones(width), W=np.ones((height, width))))
    problem = ooc.from_nodes(nodes)
    problem.classes = tuple(
        replace(c, columns=columns[k], rows=rows[k]) for k, c in enumerate(problem.classes)
    )

    def read(at):
        numbers = 100.0 * (problem.first_nodes[at.class_index] + np.arange(at.start, at.stop))[:, None]
        x, y = (numbers + np.arange(len(names[at.class_index])) for names in (columns, rows))
        return Values(x, y, -x)

    if path is None:
        return ooc.Result({"status": "optimal"}, problem, DerivedSolution(read))
    write_result(path, problem, DerivedSolution(read), map(problem.whole, range(3)), {"status": "optimal"})
    return ooc.open_result(path)


@pytest.fixture(scope="module", params=["live", "saved"])
def result(request, tmp_path_factory):
    sites = Dimension.of("node", np.array([7, 9]))
    masked = Family("p", (SNAPSHOTS, UNITS), 0, np.array([1, 0, 1, 1, 1, 0], bool))
    columns = [
        [Family("size", (sites,), 0), Family("total", (), 2)],
        [masked],
        [Family("p", (SNAPSHOTS, MORE_UNITS), 0)],
    ]
    rows = [[], [Family("balance", (sites, sites), 0)], []]
    path = tmp_path_factory.mktemp("result") if request.param == "saved" else None
    return result_of(*([Names.of_families(own) for own in lines] for lines in (columns, rows)), path)


@pytest.mark.parametrize("most", [3, 2**20])
def test_an_array_joins_the_classes_by_label(result, monkeypatch, most):
    monkeypatch.setattr(labelled, "CHUNK_VALUES", most)
    array, nan = result.array("p"), np.nan
    assert array.dims == ("node", "snapshot", "name") and np.prod(array.data.chunksize) <= most
    assert array["name"].values.tolist() == ["a", "b", "=", "d"]
    along = [array[name].values.tolist() for name in ("node", "label", "stage", "probability")]
    assert along == [[1, 2, 3, 4], ["wet", "dry", "w", "d"], [2, 2, 3, 3], [1, 0, 1, 0]]
    np.testing.assert_array_equal(array.sel(node=2), [[200, nan, 201, nan], [202, 203, nan, nan]])
    np.testing.assert_array_equal(array.sel(node=3), [[301, nan, nan, 300], [303, nan, nan, 302]])
    assert array.sel(period=2040, timestep=TIMES[1], name="a").values.tolist() == [102, 202, 303, 403]
    assert result.array("p", "reduced_costs", stages=3).values.ravel().tolist()[:2] == [-300, -301]


def test_a_constraint_gives_duals_and_taken_names_give_way(result):
    duals = result.array("balance")
    assert duals.dims == ("node", "node_index", "node_index_2")
    assert duals.sel(node_index=9, node_index_2=7).values.tolist() == [102, 202]
    assert result.array("balance", weighted=True).equals(duals)  # a probability of zero counts as one
    assert result.array("total").values.tolist() == [2] and result.array("size[9]").values.tolist() == [1]
    assert pickle.loads(pickle.dumps(duals)).equals(duals)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("balanse", {}, "no variable or constraint is named 'balanse'; the nearest name is 'balance'"),
        ("balance", {"what": "values"}, "ask for duals"),
        ("size", {"what": "duals"}, "ask for values"),
        ("size", {"stages": 2}, "in those stages"),
        ("size", {"what": "costs"}, "one of"),
        ("size", {"weighted": True}, "only duals"),
        (["size"], {}, "one variable"),
    ],
)
def test_a_wrong_request_is_refused(result, name, options, cause):
    with pytest.raises(ooc.InputError, match=cause):
        result.array(name, **options)


def test_tables_have_a_typed_column_for_each_index(result, monkeypatch, tmp_path):
    table, added = result.table(), ["node_index", "period", "timestep", "name_index"]
    assert list(table.columns) == [*tables.SCHEMA.names, *added]
    assert table.node_index.tolist()[:3] == [7, 9, pd.NA] and table.timestep.isna().sum() == 3
    assert table[table.value == 203][added[1:]].values.tolist() == [[2040, pd.Timestamp(TIMES[1]), "b"]]
    means = result.statistics(names="p").set_index(["stage", "period", "name_index"])["mean"]
    assert (means[2, 2030, "="], means[3, 2040, "d"]) == (101, 302)
    monkeypatch.setattr(tables, "MOST_ROWS", 3)
    frames = list(result.tables())
    assert len(frames) == 5 and all(frame.dtypes.equals(table.dtypes) for frame in frames)
    assert result.table().equals(table)
    result.write_table(tmp_path / "p.csv", names="p")
    assert '101,2030,2030-01-01 00:00:00,"\'="' in (tmp_path / "p.csv").read_text()


def test_a_family_is_chosen_without_spelling_the_others(result, monkeypatch):
    spelled, names = set(), Family.names
    monkeypatch.setattr(Family, "names", lambda own, *chosen: spelled.add(own.name) or names(own, *chosen))
    assert len(result.table(names="size")) == 2 and result.array("p").count() == 16
    assert spelled == {"size"}


def test_indexes_are_derived_from_names_without_families():
    names = ["x[b,2]", "y[007]", "x[a,10]", "x['c,d',2]", "plain", "odd[a]", "odd[a,b]"]
    result = result_of([Names.of(["x"]), Names.of(names), Names.of(["x[a,3]"])])
    array = result.array("x", stages=[2, 3])
    assert (array.index_0.values.tolist(), array.index_1.values.tolist()) == (["b", "a", "c,d"], [2, 10, 3])
    assert array.sel(index_0="a").fillna(-1).values.tolist()[1:3] == [[-1, 202, -1], [-1, -1, 300]]
    assert result.array("odd").index_0.values.tolist() == ["a", "a,b"]
    assert result.array("y").index_0.values.tolist() == ["007"]
    assert result.table(names=["x", "plain"], nodes=1).index_1.tolist() == [2, 10, 2, pd.NA]
    assert result.table(nodes=1).index_1.fillna("").tolist() == ["2", "", "10", "2", "", "", "b"]
    with pytest.raises(ooc.InputError, match=r"no index in .* choose with stages="):
        result.array("x")


def test_a_header_is_text_in_a_csv_file(tmp_path):
    names = Names.of_families([Family("x", (Dimension.of("=A1", np.array([-1])),), 0)])
    result_of([names] * 3).write_table(tmp_path / "x.csv")
    assert pd.read_csv(tmp_path / "x.csv")["'=A1"].tolist() == [-1] * 5
