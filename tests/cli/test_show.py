"""`show` on a saved result."""

import pandas as pd
import pytest

import ooc_solver as ooc
from models import example


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("show") / "result"
    ooc.solve(example("farmer")["problem"], tol=1e-10, out=path)
    return path


def test_the_root_is_shown_by_default(cli, saved):
    lines = [line.split() for line in cli("show", saved).stdout.splitlines()]
    assert lines[1:] == [["acres[wheat]", "170"], ["acres[corn]", "80"], ["acres[beets]", "250"]]


def test_nodes_are_chosen_by_label_number_path_stage_or_name(cli, saved):
    def nodes(*flags):
        return list(dict.fromkeys(row["node"] for row in cli("show", saved, *flags, "--json").json["rows"]))

    assert nodes("--node", "bad", "--node", 1) == [3, 1] and nodes("--path", "#2") == [0, 2]
    assert nodes("--stage", 2) == nodes("--name", "sold") == [1, 2, 3]
    (row,) = cli("show", saved, "--what", "duals", "--node", "bad", "--name", "feed[corn]", "--json").json[
        "rows"
    ]
    assert row["value"] == pytest.approx(210)
    assert cli("show", saved, "--statistics", "--name", "bought[corn]").stdout.split()[-4::3] == ["16", "48"]


def test_a_table_is_written(cli, saved, tmp_path):
    arguments = "show", saved, "--what", "costs", "--to", tmp_path / "costs.parquet"
    assert [cli(*arguments).code, cli(*arguments).code, cli(*arguments, "--overwrite").code] == [0, 2, 0]
    table = pd.read_parquet(tmp_path / "costs.parquet")
    assert table.value.tolist() == pytest.approx([108_900, -275_900, -218_250, -157_720])


@pytest.mark.parametrize(
    "flags",
    [("--node", 4), ("--node", "worst"), ("--stage", 3), ("--name", "acre"), ("--path", 1, "--statistics")],
)
def test_a_wrong_choice_is_refused(cli, saved, flags):
    refused = cli("show", saved, *flags)
    assert refused.code == 2 and not refused.stdout and "Traceback" not in refused.stderr


def test_values_that_are_not_optimal_come_with_a_warning(cli, hydro, tmp_path):
    ooc.solve(hydro, max_iterations=1, out=tmp_path / "result")
    assert "not optimal" in cli("show", tmp_path / "result").stderr
