"""Data and random values from tables with a column for each index."""

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from oracle import extensive_form

BUSES, HOURS = pd.Index(["north", "south"], name="bus"), pd.RangeIndex(1, 3, name="hour")
TABLE = """scenario,hour,bus,load,price,probability
2019,1,north,1,7,0.25
2019,1,south,2,7,0.25
2019,2,north,3,8,0.25
2019,2,south,4,,
2020,2,south,8,9,0.75
2020,2,north,7,9,0.75
2020,1,south,6,5,0.75
2020,1,north,5,5,0.75
"""


def read(table, *probabilities, default=None, by="scenario"):
    """The loads and the weighted prices, as the extensive form has them."""
    model = ooc.Model()
    model.stage()
    stage = model.stage()
    load, price = stage.random("load", HOURS, BUSES, default=default), stage.random("price", HOURS)
    stage.constraint("demand", stage.variable("made", HOURS, BUSES, cost=price) >= load)
    stage.outcomes(table, *probabilities, by=by)
    form = extensive_form(model.build())
    return form.row_lower.tolist(), form.cost[::2].tolist()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "series.csv").write_text(text)
        return tmp_path / "series.csv"

    return save


def test_every_form_of_the_table_gives_the_same_model(saved, tmp_path):
    expected = [1, 2, 3, 4, 5, 6, 7, 8], [1.75, 2, 3.75, 6.75]
    frame = pd.read_csv(saved(TABLE))
    frame.to_parquet(tmp_path / "series.parquet")
    assert read(saved(TABLE)) == read(frame) == read(tmp_path / "series.parquet") == expected
    assert read(frame.set_index(["scenario", "hour", "bus"])) == expected
    assert (
        read(saved("Loads\n\n" + TABLE.replace(",", ";").replace(".", ",").replace(";2;", ";2,0;")))
        == expected
    )
    loads = frame[["scenario", "hour", "bus", "load"]].rename(columns={"load": "value"})
    prices = frame[["hour", "scenario", "price"]].dropna().drop_duplicates()[::-1]
    assert read({"load": loads, "price": prices}, {2020: 0.75, 2019: 0.25}) == expected
    assert read(frame.drop(index=1), default=20)[0] == [1, 20, 3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2019,1,south,2,7,0.25\n", "", "line 2: there is no row for scenario '2019', hour '1', bus 'south'"),
        ("2019,1,south,2", "2019,1,south,", "line 3: there is no number under 'load' for scenario '2019'"),
        ("2019,1,south,2", "2019,1,south,two", "line 3: 'two' under 'load' is not a number"),
        ("2020,1,south", "2020,2,south", "line 8: a second row for .* bus 'south'; the first is line 6"),
        ("2020,1,south", "2020,1,suoth", "line 8: 'suoth' under 'bus' .* the nearest name is 'south'"),
        ("2020,1,south", "2020,3,south", "line 8: '3' under 'hour' is not in that index"),
        ("2020,1,south", ",1,south", "line 8: there is no label under 'scenario'"),
        ("south,6,5,", "south,6,4,", "line 9: 'price' is 5 for scenario '2020', hour '1', but 4 on line 8"),
        ("5,5,0.75", "5,5,0.5", "line 9: 'probability' is 0.5 for scenario '2020', but 0.75 on line 6"),
        ("bus,load", "node,load", "no column is named 'bus'"),
        ("load,price", "value,cost", "could be any of load, price"),
        ("probability", "weight", "no column is named 'probability'"),
        (TABLE.partition("\n")[2], "", "it has no rows"),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(saved, old, new, cause):
    with pytest.raises(ooc.InputError, match=f"series.csv.*{cause}"):
        read(saved(TABLE.replace(old, new)))


def test_a_long_table_is_recognised_without_by(saved):
    with pytest.raises(ooc.InputError, match="pass by="):
        read(saved(TABLE), by=None)


def test_data_is_found_by_times_and_by_the_levels_of_a_multiindex(saved):
    times = pd.date_range("2030-01-31 23:00", periods=2, freq="h", tz="Europe/Paris", name="time")
    arcs = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["from", "to"])
    text = "time,to,from,MW\n2030-01-31T22:00Z,1,a,2\n2030-02-01 00:00+01:00,2,b,5\n2030/01/31 22:00,2,b,4\n"
    model = ooc.Model()
    limit = model.data(saved(text), arcs, times, column="mw", default=np.inf)
    stage = model.stage()
    stage.constraint("share", stage.variable("flow", times, arcs, upper=limit) / limit <= 1)
    form = extensive_form(model.build())
    assert (form.upper.tolist(), form.A.diagonal().tolist()) == ([2, 4, np.inf, 5], [0.5, 0.25, 0, 0.2])
    for index, table, cause in (
        (arcs, text.replace("2,b,5", "1,b,5"), "line 3: 'b,1' is not in the index"),
        (arcs, text.replace("2030/01/31", "31/01/2030"), "line 4: .* write a time like"),
        (["a", "b"], text, "needs a name"),
    ):
        with pytest.raises(ooc.InputError, match=cause):
            model.data(saved(table), index, times, column="MW", default=0)
