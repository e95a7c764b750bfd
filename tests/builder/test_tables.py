"""A table of nodes as spreadsheets save it reads as the clean one does, or is refused with the cause."""

import random

import pandas as pd
import pytest

import ooc_solver as ooc
from models import shop
from mutations import mutated, reads_or_refuses
from smps_files import edit, numbers

CLEAN = """node,parent,probability,demand,price
début,,1,4,3
tôt,début,0.25,1500.5,2.5
tard,début,0.75,7,3.25
tôt 1,tôt,1,2,1
tard 1,tard,0.5,9,4
tard 2,tard,0.5,3,0.5
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, **options):
    (folder / "nodes.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    model, _ = shop()
    model.nodes(folder / "nodes.csv", **options)
    return model.build()


SAVED = {
    "semicolons and decimal commas": SEMICOLONS,
    "grouped digits": edit(SEMICOLONS, "1500,5", "1.500,5"),
    "quoted decimal commas": "\n".join(
        '"' + '","'.join(row.split(";")) + '"' for row in SEMICOLONS.split("\n")
    ),
    "tabs": CLEAN.replace(",", "\t"),
    "a title": "Tree of the shop, by node;;;;\n;;;;\n" + SEMICOLONS,
    "empty rows and columns": edit(CLEAN, "tard 1", ",,,,\n\ntard 1").replace("\n", ",,\r\n"),
    "a separator line": "sep=;\n" + SEMICOLONS,
    "percent and fractions": edit(edit(CLEAN, "0.25", "25%"), "0.75", "3/4"),
    "other capitals": edit(CLEAN, "node,parent,probability", "Node, Parent ,PROBABILITY"),
    "a column of remarks": edit(edit(CLEAN, "price\n", "price,remark\n"), ",4,3\n", ',4,3,"two\nlines"\n'),
    **{name: SEMICOLONS.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_table_reads_as_the_clean_one(tmp_path, form):
    clean, problem = read(tmp_path, CLEAN), read(tmp_path, SAVED[form])
    assert numbers(problem) == numbers(clean)
    assert problem.labels(problem.whole(1)) == ["tôt", "tard"]
    assert problem.vectors(problem.whole(1), "upper").table[:, 0].tolist() == [1500.5, 7]


def test_a_number_that_reads_in_two_ways_needs_a_hint(tmp_path):
    text = "node;parent;probability;demand\na;;1;4\nb;a;1;1,500\nc;b;1;2\n"
    with pytest.raises(ooc.InputError, match=r"nodes.csv, line 3: '1,500' under 'demand'.*decimal="):
        read(tmp_path, text)
    for content, decimal, demand in (
        (text, ",", 1.5),
        (text, ".", 1500),
        (edit(text, ";2", ";2,5"), None, 1.5),
    ):
        problem = read(tmp_path, content, decimal=decimal)
        assert problem.vectors(problem.whole(1), "upper").table[0, 0] == demand


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("tard 2,tard", "tard 2,trad", "line 7: no node is named 'trad'"),
        ("tard 2,", "tard 1,", "line 7: the node 'tard 1' is also on line 6"),
        ("tard,début", "tard,", "line 4: 'tard' has no parent"),
        ("0.75", "0.25", "line 3: the probabilities of the children of 'début' sum to 0.5"),
        ("0.75", "", "line 4: the probability is missing"),
        ("1500.5", "many", "line 3: 'many' under 'demand' is not a number"),
        ("1500.5", "1500,5", "line 3: more cells"),
        ("probability", "probabilty", "no column is named 'probability'; the nearest name is 'probabilty'"),
        ("tard 2,tard,0.5,3,0.5\n", "tard 2,tard,0.5,3,0.5\nlate,tard 2,1\n", "line 8: .*no further stage"),
        ("tard 2,tard,0.5,3,0.5\n", "tard 2,tard,0.5,3,0.5\nx,y,1\ny,x,1\n", "line 8: .*cycle"),
        ("demand,price", "demand,demand", "more than one column"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, old, new, cause):
    with pytest.raises(ooc.InputError, match=cause):
        read(tmp_path, edit(CLEAN, old, new))


@pytest.mark.parametrize("content", [b"", b"\0\1\2\xff" * 50, CLEAN.partition("\n")[0].encode()])
def test_what_is_no_table_is_refused(tmp_path, content):
    with pytest.raises(ooc.InputError, match=r"nodes\.csv"):
        read(tmp_path, content)


def test_operational_nodes_may_be_rows_too(tmp_path):
    text = "node,parent,probability,operational,load\nr,,1,,\na,r,0.5,yes,2\nb,r,0.5,yes,6\nc,r,1,no,\n"
    (tmp_path / "nodes.csv").write_text(text)
    model = ooc.Model()
    first = model.stage()
    size, day = first.variable("size", cost=1), first.operational()
    day.constraint("load", size + day.variable("hired", cost=1.5) >= day.random("load"))
    model.stage().objective(0.1 * size)
    model.nodes(tmp_path / "nodes.csv")
    result = ooc.solve(model.build(), tol=1e-9)
    assert result.objective == pytest.approx(1.1 * 2 + 0.75 * 4)
    assert [(result.node(n).stage, result.node(n).operational) for n in "bc"] == [(1, True), (2, False)]


def with_defaults():
    model = ooc.Model()
    model.stage().variable("x", cost=1)
    stage = model.stage()
    stage.variable("y", cost=stage.random("price", default=1), lower=stage.random("demand", default=2))
    return model, stage


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("demnd,price", "no column is named 'demand', but 'demnd' is unused"),
        ("Demand (t),price", "no column is named 'demand', but 'Demand \\(t\\)' is unused"),
        ("Nachfrage,Preis", "no column is named 'price'"),
    ],
)
def test_a_slip_in_a_header_does_not_take_the_default(tmp_path, header, cause):
    (tmp_path / "nodes.csv").write_text(f"node,parent,probability,{header}\na,,1,,\nb,a,1,5,6\n")
    model, _ = with_defaults()
    model.nodes(tmp_path / "nodes.csv")
    with pytest.raises(ooc.InputError, match=cause):
        model.build()
    with pytest.raises(ooc.InputError, match=cause):
        with_defaults()[1].outcomes(tmp_path / "nodes.csv")


def test_a_header_unlike_any_name_is_pointed_out(tmp_path):
    (tmp_path / "nodes.csv").write_text("node,parent,probability,price,orders\na,,1,,\nb,a,1,5,6\n")
    model, _ = with_defaults()
    model.nodes(tmp_path / "nodes.csv")
    cause = "no column is named 'demand'.*numbers under 'orders' are unused"
    with pytest.warns(ooc.ModelWarning, match=cause):
        model.build()
    with pytest.warns(ooc.ModelWarning, match=cause):
        with_defaults()[1].outcomes(pd.DataFrame({"price": [5], "orders": [6]}))


@pytest.mark.filterwarnings("error::ooc_solver.ModelWarning")
@pytest.mark.parametrize(
    "others", [{"remark": ["dear"]}, {"Unnamed: 0": [0]}, {"year": [2030], "demand": [None]}]
)
def test_a_default_that_was_meant_is_taken_silently(others):
    model, stage = with_defaults()
    stage.outcomes(pd.DataFrame({"price": [5], **others}))
    assert ooc.solve(model.build()).objective == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize(
    ("outcomes", "cause"),
    [
        ({"need": {"a": [1, 2], "b": [3, 4]}}, "names outside, but 'need' is a random value"),
        ({"need[a]": [1, 2], "need[b]": [3, 4]}, "is one element; give all of 'need'"),
    ],
)
def test_outcomes_by_element_are_shown_the_right_form(outcomes, cause):
    model = ooc.Model()
    model.stage()
    stage = model.stage()
    stage.random("need", ["a", "b"])
    with pytest.raises(ooc.InputError, match=cause):
        stage.outcomes(outcomes)


@pytest.mark.filterwarnings("ignore:.*are unused")
@pytest.mark.parametrize("weights", [("0.25", "0.75"), ("25%", "75%"), ("25", "75"), ("1", "3")])
def test_probabilities_under_another_name_are_not_made_equal(tmp_path, weights):
    (tmp_path / "outcomes.csv").write_text("demand,p,year,note\n4,{},2020,a\n8,{},2021,b\n".format(*weights))
    model, stage = with_defaults()
    with pytest.raises(ooc.InputError, match="'p' sums to"):
        stage.outcomes(tmp_path / "outcomes.csv")
    stage.outcomes(tmp_path / "outcomes.csv", [0.25, 0.75])
    assert ooc.solve(model.build()).objective == pytest.approx(7, rel=1e-5)


LOW_FIRST, HIGH_FIRST = pd.Series({"low": 10, "high": 20}), pd.Series({"high": 0.1, "low": 0.9})


@pytest.mark.parametrize(
    "arguments",
    [
        ({"low": {"demand": 10}, "high": {"demand": 20}}, HIGH_FIRST),
        ({"demand": [10, 20]}, {1: 0.1, 0: 0.9}),
        ({"demand": LOW_FIRST, "probability": HIGH_FIRST},),
        ({"demand": LOW_FIRST}, HIGH_FIRST),
        (LOW_FIRST.to_frame("demand"), HIGH_FIRST),
        ({"demand": pd.Series([10, 20])}, pd.Series([0.9, 0.1])),
    ],
)
def test_labelled_probabilities_go_by_label(arguments):
    model, stage = with_defaults()
    stage.outcomes(*arguments)
    assert ooc.solve(model.build()).objective == pytest.approx(11, rel=1e-5)


@pytest.mark.parametrize(
    ("probabilities", "cause"), [(HIGH_FIRST, "not the outcomes'"), (0.5, "an item for each")]
)
def test_probabilities_that_fit_no_outcome_are_refused(probabilities, cause):
    with pytest.raises(ooc.InputError, match=cause):
        with_defaults()[1].outcomes({"demand": [10, 20]}, probabilities)


def test_one_column_does_not_feed_two_names():
    model = ooc.Model()
    model.stage()
    stage = model.stage()
    stage.variable("y", cost=1, lower=stage.random("p") + stage.random("P", default=0))
    stage.outcomes(pd.DataFrame({"p": [10, 20]}))
    assert ooc.solve(model.build()).objective == pytest.approx(15, rel=1e-5)


def test_a_lost_branch_is_pointed_out(tmp_path):
    with pytest.warns(ooc.ModelWarning, match="scenarios end early at 'tôt'") as caught:
        read(tmp_path, edit(CLEAN, "tôt 1,tôt,1,2,1\n", ""))
    assert caught[0].filename == __file__


def test_frames_give_indexed_outcomes_and_names():
    model = ooc.Model()
    model.stage("now")
    first, second = model.stage("soon"), model.stage("late")
    first.variable("y", ["a", "b"], cost=[1, 10], lower=first.random("need", ["a", "b"]))
    first.outcomes({"need": pd.DataFrame({"b": [0, 2], "a": [1, 3]})})
    second.constraint("least", second.variable("z", cost=1) >= second.random("d"))
    second.outcomes(pd.DataFrame({"d": [0, 4]}, ["lo", "hi"]))
    result = ooc.solve(model.build(), tol=1e-9)
    assert result.objective == pytest.approx(14)
    table = result.table(stages="late")
    assert [label[-2:] for label in table.label] == ["lo", "hi"] * 2
    with pytest.raises(ooc.InputError, match="it is a constraint"):
        result.table(names="least")


SPACED = """node,parent,probability,demand,price
first year,-1,1,4,3
year 2-a,first year,0.25, "1 500.5",-2.5
year 2-b,first year,0.75,7,1e-1
year 3-a,year 2-a,1,2,1
year 3-b,year 2-b,1,9,4
"""


@pytest.mark.parametrize("odd", "\u00a0\u2003\u2007\u2009\u202f\u3000\u2010\u2011\u2013\u2014\u2212\uff0d")
def test_other_spaces_and_minus_signs_read_as_the_plain_ones(tmp_path, odd):
    clean, usual = read(tmp_path, SPACED), " " if odd.isspace() else "-"
    for at in (at for at, character in enumerate(SPACED) if character == usual):
        problem = read(tmp_path, SPACED[:at] + odd + SPACED[at + 1 :])
        assert numbers(problem) == numbers(clean)
        labels = problem.labels(problem.whole(1))
        assert labels == ["year 2-a", "year 2-b"] or odd in "\u2013\u2014"  # a long dash stays in a label


def test_a_frame_may_hold_such_characters_too():
    model = ooc.Model()
    model.stage("now").variable("x", upper=1)
    stage = model.stage("later")
    stage.variable("y", cost=stage.random("peak-hour price"), upper=1)
    stage.outcomes(
        pd.DataFrame({"name": ["a\u00a0b", "c"], "peak\u2013hour\u00a0price": ["\u200e\u22122", "3"]})
    )
    problem = model.build()
    assert problem.vectors(problem.whole(1), "cost").table.tolist() == [[-2], [3]]
    assert problem.labels(problem.whole(1)) == ["a b", "c"]


def test_a_mutated_table_gives_a_model_or_a_located_error(tmp_path):
    texts = (mutated(random.Random(seed), (CLEAN, SEMICOLONS, SPACED)[seed % 3]) for seed in range(200))
    place = r"nodes\.csv|node \d+ \('"  # the checks of the whole tree name a node
    assert {reads_or_refuses(place, read, tmp_path, text) for text in texts} == {True, False}
