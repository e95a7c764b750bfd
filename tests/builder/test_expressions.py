"""What is written becomes the matrices that NumPy would give."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from oracle import assert_optimal, extensive_form, reference

ROWS, COLUMNS = ["a", "b"], ["p", "q", "r"]
X, Y, Z = np.arange(1.0, 7).reshape(2, 3) ** 2, np.array([0.5, -3.0]), np.array([2.0, 7.0, -11.0])
M = np.array([[1.0, 0, 2], [0, -3, 4]])

CASES = {
    "sum over labels": (lambda x, y, z: x.sum(ROWS), X.sum(0)),
    "sum over a place": (lambda x, y, z: x.sum(-1) / 4, X.sum(1) / 4),
    "python's sum": (lambda x, y, z: sum(x) + sum(z[c] for c in COLUMNS), X.sum(0) + Z.sum()),
    "by the first index": (lambda x, y, z: x - y, X - Y[:, None]),
    "by the last index": (lambda x, y, z: 1 - z + x, 1 - Z + X),
    "array first": (lambda x, y, z: M * x + M, M * X + M),
    "numpy scalar": (lambda x, y, z: np.float64(2) * y - np.int64(1), 2 * Y - 1),
    "dict": (lambda x, y, z: x * {"b": 3, "a": 2}, X * [[2], [3]]),
    "dict of pairs": (
        lambda x, y, z: x * {(c, r): M[i, j] for i, r in enumerate(ROWS) for j, c in enumerate(COLUMNS)},
        X * M,
    ),
    "nested dict": (lambda x, y, z: x * pd.DataFrame(M, ROWS, COLUMNS).to_dict(), X * M),
    "series": (lambda x, y, z: pd.Series({"r": 1, "q": 2, "p": 3}) * z, Z * [3, 2, 1]),
    "frame": (lambda x, y, z: pd.DataFrame(M, ROWS, COLUMNS).T * x, X * M),
    "dense matrix": (lambda x, y, z: M @ z + y, M @ Z + Y),
    "sparse array": (lambda x, y, z: sp.csr_array(M) @ z, M @ Z),
    "sparse matrix": (lambda x, y, z: sp.csc_matrix(M) @ z, M @ Z),
    "frame as a matrix": (lambda x, y, z: z @ pd.DataFrame(M, ROWS, COLUMNS).T[::-1] - y, M @ Z - Y),
    "matrix on the right": (lambda x, y, z: y @ M, Y @ M),
    "vectors": (lambda x, y, z: [1, 2, 3] @ z + (x @ Z).sum(), Z @ [1, 2, 3] + (X @ Z).sum()),
    "labels": (lambda x, y, z: x["b", "q"] + x["a"] + x[:, "r"].sum(), X[1, 1] + X[0] + X[:, 2].sum()),
    "slices": (lambda x, y, z: x[:, 1:] - x[:, :-1], np.diff(X)),
    "lists": (lambda x, y, z: z[["r", "p"]] + z[-2], Z[[2, 0]] + Z[1]),
    "cycle": (lambda x, y, z: x.previous(), np.roll(X, 1, 1)),
    "start": (lambda x, y, z: x.previous(COLUMNS, first=y), np.c_[Y, X[:, :-1]]),
    "pairs": (lambda x, y, z: z[:, None] - z, Z[:, None] - Z),
    "pairs after an array": (lambda x, y, z: np.eye(3) * z[:, None] - z, np.eye(3) * Z[:, None] - Z),
    "pairs of a slice": (lambda x, y, z: x[:, 1:] - z[:-1], X[:, 1:] - Z[:-1]),
    "arcs": (lambda x, y, z: y - z[["p", "q"]] + z[["q", "p"]], Y - Z[[0, 1]] + Z[[1, 0]]),
    "numpy's sum": (lambda x, y, z: np.sum(x, axis=0) + np.sum(y), X.sum(0) + Y.sum()),
    "mask by label": (lambda x, y, z: z[pd.Series({"r": True, "p": False, "q": False})], Z[2]),
    "dict of series": (
        lambda x, y, z: x * {r: pd.Series(M[i], COLUMNS)[::-1] for i, r in enumerate(ROWS)},
        X * M,
    ),
    "new axis": (lambda x, y, z: y[:, None] * np.ones(3) + x, Y[:, None] + X),
}


@pytest.mark.parametrize("case", CASES)
def test_an_expression_has_the_value_that_numpy_gives(case):
    write, expected = CASES[case]
    model = ooc.Model()
    stage = model.stage()
    x, y, z = stage.variable("x", ROWS, COLUMNS), stage.variable("y", ROWS), stage.variable("z", COLUMNS)
    stage.constraint("row", write(x, y, z) == 0)
    form = extensive_form(model.build())
    assert form.A @ np.r_[X.ravel(), Y, Z] - form.row_lower == pytest.approx(np.ravel(expected))
    assert (form.row_lower == form.row_upper).all()


@pytest.mark.parametrize("shape", [(2, 4), (3, 4), (4, 3), (4, 4)])
@pytest.mark.parametrize(
    "write",
    [
        lambda x, z: x[1:] - x[:-1],
        lambda x, z: x[:, 1:] - x[:, :-1],
        lambda x, z: x[1:, :-1] - 2 * x[:-1, 1:],
        lambda x, z: x[:, 1:] - z[None, :-1],
        lambda x, z: x[:1, 1:] - z[:-1],
    ],
)
def test_slices_of_counts_keep_to_their_own_index(shape, write):
    model, values = ooc.Model(), np.random.default_rng(0).random(shape[1] * (shape[0] + 1))
    stage = model.stage()
    stage.constraint("row", write(stage.variable("x", *shape), stage.variable("z", shape[1])) == 0)
    expected = write(values[: -shape[1]].reshape(shape), values[-shape[1] :])
    assert extensive_form(model.build()).A @ values == pytest.approx(expected.ravel())


def test_a_slice_is_not_taken_for_a_count_of_its_length():
    model = ooc.Model()
    stage = model.stage()
    x, limit = stage.variable("x", 3, 4), stage.random("limit", 4, default=[1, 2, 3, 4])
    stage.constraint("row", x[:, 1:] <= limit[:-1])
    assert extensive_form(model.build()).row_upper.tolist() == [1, 2, 3] * 3


def test_names_limits_and_bounds():
    model = ooc.Model()
    stage = model.stage()
    x = stage.variable("x", [("u", 1), ("v", 2)], 2, lower=None, upper={("u", 1): 5, ("v", 2): None})
    stage.constraint("range", x["u", 1] + 1, lower=[0, None], upper=4)
    stage.constraint("mirrored", 3 >= x.sum())  # noqa: SIM300
    problem = model.build()
    form, root = extensive_form(problem), problem.classes[0]
    assert root.columns.to_list() == ["x[u,1,0]", "x[u,1,1]", "x[v,2,0]", "x[v,2,1]"]
    assert root.rows.to_list() == ["range[0]", "range[1]", "mirrored"]
    assert (form.lower.tolist(), form.upper.tolist()) == ([-np.inf] * 4, [5, 5, np.inf, np.inf])
    assert (form.row_lower.tolist(), form.row_upper.tolist()) == ([-1, -np.inf, -np.inf], [3, 3, 3])


@pytest.mark.parametrize("sense", [1, -1])
def test_terms_may_reach_any_earlier_stage(sense):
    """min x/4 + E (y - x)^2 + a b z + b x + 7, with z >= a - x and y >= a: in closed form, for each x."""
    model = ooc.Model(maximize=sense < 0)
    first, second, third = model.stage(), model.stage(), model.stage()
    x, y, z = first.variable("x", cost=sense / 4), second.variable("y"), third.variable("z")
    a, b = second.random("a"), third.random("b")
    second.constraint("above", y >= a)
    third.constraint("short", z >= a - x)
    third.objective(sense * ((y - x) ** 2 + a * b * z + b * x + 7))
    second.outcomes({"a": [1, 4]}, [0.25, 0.75])
    third.outcomes([{"b": 1}, {"b": 3}])
    problem, grid = model.build(), np.linspace(0, 5, 50_001)[:, None]
    short = np.maximum([1, 4] - grid, 0)
    optimum = sense * (2.25 * grid[:, 0] + 7 + (short**2 + 2 * short * [1, 4]) @ [0.25, 0.75]).min()
    assert reference(problem)[1] == pytest.approx(optimum, rel=1e-7)
    result = ooc.solve(problem, tol=1e-9)
    assert assert_optimal(problem, result.solution) == pytest.approx(optimum, rel=1e-7)
    assert list(result.node(1).values) == ["y"]
    costs = result.table("costs")
    assert costs.probability @ costs.value == pytest.approx(optimum, rel=1e-7)


def test_an_expectation_may_be_indexed_and_join_stages():
    model = ooc.Model()
    first, second = model.stage(), model.stage()
    early, late = first.variable("early", ROWS, cost=[1, 5]), second.variable("late", ROWS, cost=4)
    second.constraint("room", late <= 10)
    model.expectation("made", early + second.random("rate") * late + 1 >= [4, 31])
    second.outcomes({"rate": [0.5, 2]})
    result = ooc.solve(model.build(), tol=1e-9)
    assert result.objective == pytest.approx(3 + 20 + 5 * 20)  # b: 10 late at the better rate, and 20 early
    assert dict(result.root.duals)["made[b]"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, x, later: s.constraint("c", x * x <= 1), "constraint 'c' of stage 'now'.*must be linear"),
        (lambda s, x, later: s.constraint("c", 0 <= x <= 1), "cannot chain"),
        (lambda s, x, later: s.constraint("c", x < 1), "not <, >"),
        (lambda s, x, later: s.constraint("c", True), "expected a comparison"),
        (lambda s, x, later: s.constraint(x <= 1, "c"), "must be a name"),
        (lambda s, x, later: s.constraint("c", x.sum() <= later), "variable of 'then'"),
        (lambda s, x, later: s.variable("x", ROWS), r"two variables named 'x\[a\]'"),
        (lambda s, x, later: s.variable("v", "ab"), "an index is a count or a list"),
        (lambda s, x, later: s.variable("v", ["a", "a"]), "twice"),
        (lambda s, x, later: s.variable("v", 3, cost=[1, 2]), "do not match"),
        (lambda s, x, later: s.variable("v", ROWS, cost={"a": 1}), "no value for the label 'b'"),
        (lambda s, x, later: s.variable("v", cost=float("nan")), "NaN"),
        (lambda s, x, later: s.variable("v", upper=x["a"]), "cannot hold a variable"),
        (lambda s, x, later: s.random("probability"), "taken"),
        (lambda s, x, later: x + s.variable("v", ["c", "d"]), "do not match"),
        (lambda s, x, later: x[["b", "a"]] <= s.random("r", ROWS), "do not match"),
        (lambda s, x, later: s.variable("v", [2030, 2040])[2040:], "a slice counts positions"),
        (lambda s, x, later: s.variable("v", [1, 2, 3])[2:], "2 could be meant as a label"),
        (lambda s, x, later: s.variable("v", [1, 2, 3])[:2], "2 could be meant as a label"),
        (lambda s, x, later: s.variable("v", [1, 2, 3])[-1], "whose integers are labels$"),
        (lambda s, x, later: x[[True]], "a mask of 1 values"),
        (lambda s, x, later: s.variable("v", [["a", "b"]]), "a label is"),
        (lambda s, x, later: s.variable("v", 0, 10), "bounds are given as lower="),
        (lambda s, x, later: abs(x), "abs is not linear"),
        (lambda s, x, later: x["A"], "nearest name is 'a'"),
        (lambda s, x, later: x / s.random("r"), "only numbers can divide"),
        (lambda s, x, later: x**3, "power"),
        (lambda s, x, later: max(x["a"], 0), "not <, >"),
        (lambda s, x, later: x + ooc.Model().stage().variable("v"), "two models"),
    ],
)
def test_a_mistake_is_named(write, cause):
    model = ooc.Model()
    stage = model.stage("now")
    x, later = stage.variable("x", ROWS), model.stage("then").variable("later")
    with pytest.raises(ooc.InputError, match=cause):
        write(stage, x, later)


def test_integer_labels_are_sliced_where_only_a_position_can_be_meant():
    stage, ages = ooc.Model().stage(), [1, 2, 3]
    by_year, by_age = stage.variable("x", [2030, 2040, 2050]), stage.variable("y", ages)
    assert by_year[1:].axes[0].labels == (2040, 2050)
    assert [part.axes[0].labels for part in (by_age[:-1], by_age[ages[1:]])] == [(1, 2), (2, 3)]


def test_a_concave_cost_and_an_unbuilt_model_are_refused():
    model = ooc.Model()
    stage = model.stage()
    stage.objective(-(stage.variable("x") ** 2))
    with pytest.raises(ooc.InputError, match="build"):
        ooc.solve(model)
    with pytest.raises(ooc.InputError, match=r"convex|semidefinite"):
        model.build()


def test_matrices_make_a_problem():
    W, T = sp.csr_array([[1.0]]), sp.csr_array([[1.0]])
    nodes = [ooc.Node("now", cost=[1.0])]
    nodes += [ooc.Node(f"need {n}", "now", 0.5, cost=[1.5], W=W, T=T, row_lower=[n]) for n in (2, 6)]
    result = ooc.solve(ooc.from_nodes(nodes), tol=1e-9)
    assert (result.objective, result.node("need 6").values["x0"]) == pytest.approx((5, 4))
