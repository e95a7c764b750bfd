"""Trees from paths, against a plain recursion."""

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from models import shop
from oracle import reference
from reduction.plain import forward_selection

HISTORY = "path,stage,demand\na,May,1\na,June,2\nb,May,3\nb,June,6\nc,May,9\nc,June,7\n"


def scenarios(table):
    """Each one's probability and its values stage by stage, in ascending order."""
    nodes, found = table.set_index("node"), []
    for name in set(table["node"]) - set(table["parent"]):
        probability, values = 1, []
        while name != "root":
            parent, chance, *own = nodes.loc[name]
            name, probability, values = parent, probability * chance, own + values
        found.append([*values, probability])
    return np.array(sorted(found))


def plain_scenarios(values, scaled, weights, branches, step=0, since=0):
    if step == len(branches):
        return [[weights.sum()]]
    points, count = scaled[:, since : step + 1].reshape(len(weights), -1), min(branches[step], len(weights))
    kept = forward_selection(points, weights / weights.sum(), count)[0]
    nearest = np.linalg.norm(points[:, None] - points[kept], axis=2).argmin(axis=1)
    since = step + 1 if branches[step] > 1 else since
    return [
        [*np.average(values[own, step], axis=0, weights=weights[own]), *rest]
        for own in (nearest == child for child in range(count))
        for rest in plain_scenarios(values[own], scaled[own], weights[own], branches, step + 1, since)
    ]


@pytest.mark.parametrize("branches", [(3, 2, 2), (4, 1, 3), (1, 1, 5), (2, 30, 2)])
@pytest.mark.parametrize("scale", ["std", "none"])
def test_it_matches_a_plain_recursion(branches, scale):
    rng = np.random.default_rng(sum(branches))
    values, weights = rng.normal(size=(40, 3, 2)).cumsum(axis=1) * [1, 5], rng.dirichlet(np.ones(40))
    mean = np.average(values, axis=0, weights=weights)
    units = np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5 if scale == "std" else 1
    paths = {"demand": values[..., 0], "price": values[..., 1], "probability": 7 * weights}
    found = scenarios(ooc.tree_from_paths(paths, branches, scale=scale))
    expected = plain_scenarios(values, values / units, weights, branches)
    assert found == pytest.approx(np.array(sorted(expected)))
    assert found[:, -1] @ found[:, :-1] == pytest.approx(mean.ravel())


def test_the_paths_of_a_tree_give_that_tree_back():
    model, stages = shop(3)
    for stage in stages[1:]:
        stage.outcomes({"demand": [2, 9]}, [0.25, 0.75])
    table = ooc.tree_from_paths(
        {"demand": [[2, 2], [9, 2], [2, 9], [9, 9]], "probability": [1, 3, 3, 9]}, branches=10**20
    )
    again, _ = shop(3)
    again.nodes(table)
    assert (len(table), table.attrs["distance"]) == (7, pytest.approx(0, abs=1e-12))
    assert reference(again.build())[1] == pytest.approx(reference(model.build())[1])


def test_a_file_gives_names_to_the_nodes(tmp_path):
    (file := tmp_path / "history.csv").write_text(HISTORY)
    fan = ooc.tree_from_paths(file)
    assert list(fan["node"]) == ["root", "May/a", "May/b", "May/c", "June/a", "June/b", "June/c"]
    assert scenarios(fan) == pytest.approx(np.array([[1, 2, 1 / 3], [3, 6, 1 / 3], [9, 7, 1 / 3]]))
    tree = ooc.tree_from_paths(file, (2, 1), scale="none")
    assert scenarios(tree) == pytest.approx(np.array([[2, 4, 2 / 3], [9, 7, 1 / 3]]))
    assert tree.attrs["distance"] == pytest.approx(2 / 3 * 5**0.5)


def test_a_frame_may_be_sorted_by_stage_and_have_other_columns():
    rows = [(2001, 12, 1.0, 1), (2002, 12, 3.0, 3), (2001, 1, 2.0, 1), (2002, 1, 6.0, 3)]
    frame = pd.DataFrame(rows, columns=["year", "month", "demand", "probability"]).assign(note="x")
    table = ooc.tree_from_paths(frame.set_index("year"), path="year", stage="month", columns="demand")
    assert scenarios(table).tolist() == [[1, 2, 0.25], [3, 6, 0.75]]


def test_paths_that_never_differ_give_one_scenario():
    assert scenarios(ooc.tree_from_paths({"demand": np.ones((5, 2))}, 3)) == pytest.approx(np.ones((1, 3)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b,June,6\n", "", "line 4: there is no row for path 'b', stage 'June'"),
        ("b,June,6", "b,June,NA", "line 5: there is no number under 'demand'"),
        ("b,June,6", "b,June,six", "line 5: 'six' under 'demand'"),
        ("b,June,6", "b,June,inf", "'demand' is not a finite number in stage 'June' of path 'b'"),
        ("b,June", "b,May", "line 5: a second row"),
        ("b,May,3\nb,June,6", "b,June,6\nb,May,3", "line 5: 'May' comes later in this path"),
        ("b,May", "b,Mai", "line 4: only 1 of 3 paths have the stage 'Mai'"),
        ("stage", "month", "no column is named 'stage'"),
        ("demand", "parent", "cannot be named 'parent'"),
        ("demand", "probability", "no column of random values"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, old, new, message):
    (file := tmp_path / "history.csv").write_text(HISTORY.replace(old, new))
    with pytest.raises(ooc.InputError, match=message):
        ooc.tree_from_paths(file, 2)


@pytest.mark.parametrize(
    ("paths", "branches", "message"),
    [
        ({"a": [[1, 2]]}, [2], "2 stages, but there are branches for 1"),
        ({"a": [[1, 2]]}, 0, "whole numbers"),
        ({"a": [[1, 2]]}, [2, 1.5], "whole numbers"),
        ({"a": [1, 2]}, 2, "a row for each path"),
        ({"a": [[1, 2]], "b": [[1]]}, 2, "all of one shape"),
        ({}, 2, "a row for each path"),
        ({"a": [[1], [2]], "probability": [1, 0]}, 2, "path '2' is not a positive number"),
        ({"a": [[1], [2]], "probability": [1]}, 2, "there are 2 paths"),
        (np.ones((2, 2)), 2, "expected a table"),
    ],
)
def test_bad_arguments_are_refused(paths, branches, message):
    with pytest.raises(ooc.InputError, match=message):
        ooc.tree_from_paths(paths, branches)
