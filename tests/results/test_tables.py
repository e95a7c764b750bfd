"""Tables and statistics hold what the nodes hold, wherever the result lies."""

import csv

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from models import HOSTILE, example, hostile
from ooc_solver.results import selection
from ooc_solver.results.costs import scenario_costs
from trees import random_tree


@pytest.mark.parametrize("seed", range(6))
def test_tables_agree_with_the_nodes(monkeypatch, tmp_path, seed):
    monkeypatch.setattr(selection, "BATCH_VALUES", 40)
    problem = random_tree(seed, quadratic=seed % 2)
    result = ooc.solve(problem, tol=1e-8, out=tmp_path / "result" if seed > 1 else None)
    result = ooc.open_result(tmp_path / "result") if seed > 3 else result
    nodes = list(map(result.node, range(result.nodes)))
    assert [node.label for node in nodes] == list(problem.numbers)
    for what in ("values", "duals", "reduced_costs"):
        table = result.table(what)
        expected = [(n.number, n.label, n.stage, *item) for n in nodes for item in getattr(n, what).items()]
        assert list(table[["node", "label", "stage", "name", "value"]].itertuples(False, None)) == expected
        assert table.probability.tolist() == pytest.approx([nodes[n].probability for n in table.node])
        assert sum(map(len, result.tables(what))) == len(table)
        groups = table.groupby(["stage", "operational", "name"])
        for row in result.statistics(what).itertuples():
            own = groups.get_group((row.stage, row.operational, row.name))
            mean = np.average(own.value, weights=own.probability)
            spread = np.average((own.value - mean) ** 2, weights=own.probability) ** 0.5
            figures = mean, spread, own.value.min(), own.value.max(), own.probability.sum()
            assert (row.mean, row.std, row.min, row.max, row.probability) == pytest.approx(figures, abs=1e-9)
        assert len(result.statistics(what)) == len(groups)
    assert sum(node.probability * node.cost for node in nodes) == pytest.approx(result.objective)
    totals, chances = map(np.concatenate, zip(*scenario_costs(result.tree, result.costs), strict=True))
    assert (totals @ chances, len(totals)) == pytest.approx(
        (result.objective, ooc.info(problem)["scenarios"])
    )


def test_names_stages_and_nodes_choose_rows():
    result = example("hydro_thermal")["result"]
    assert set(result.table(names=["level", "*[oil]"]).name) == {"level[upper]", "level[lower]", "burnt[oil]"}
    assert result.table("duals", names="demand", stages=[2, 3]).stage.tolist() == [2] * 3 + [3] * 9
    path = result.table(names="shed", nodes=result.node("dry/wet").path)
    assert path.label.tolist() == ["root", "dry", "dry/wet"] and path.parent.isna().tolist()[:2] == [
        True,
        False,
    ]
    for options, cause in (
        ({"names": "levl"}, "nearest name"),
        ({"stages": 6}, "1 to 5"),
        ({"what": "prices"}, "one of"),
    ):
        with pytest.raises(ooc.InputError, match=cause):
            result.table(**options)
    with pytest.raises(KeyError, match="labels are like"):
        result.node("damp")


def test_names_stay_text_in_files(tmp_path):
    ooc.solve(hostile(), out=tmp_path / "result")
    result = ooc.open_result(tmp_path / "result")
    for name in ("values.csv", "values.parquet"):
        result.write_table(tmp_path / name)
    table = result.table()
    assert table.name[:6].tolist() == HOSTILE and table.label.unique().tolist() == ["root", *HOSTILE]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "values.parquet"), table, check_dtype=False)
    with (tmp_path / "values.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    for column in ("name", "label"):
        assert [row[column] for row in rows] == [text.replace("=1+1", "'=1+1") for text in table[column]]
    assert [float(row["value"]) for row in rows] == table.value.tolist()


def test_a_file_is_not_replaced_unasked(tmp_path):
    result = example("farmer")["result"]
    (tmp_path / "mine.csv").write_text("mine")
    for name, cause in (
        ("mine.csv", "already exists"),
        ("mine.xlsx", ".csv or .parquet"),
        ("no/a.csv", "cannot"),
    ):
        with pytest.raises(ooc.InputError, match=cause):
            result.write_table(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    result.write_table(tmp_path / "mine.csv", statistics=True, overwrite=True)
    assert len(pd.read_csv(tmp_path / "mine.csv")) == 12
