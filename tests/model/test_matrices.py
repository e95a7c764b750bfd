"""Problems from matrices, and results as flat vectors."""

import numpy as np
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from oracle import extensive_form, reference

# The optimum is x = (2, 6), with duals (0, 1.5, 1).
COST, A, LIMITS = [3, 5], np.array([[1, 0], [0, 2], [3, 2]]), [4, 12, 18]


@pytest.mark.parametrize("form", [np.ndarray.tolist, sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array])
def test_a_matrix_in_any_form(form):
    result = ooc.solve(ooc.from_matrices(COST, form(A), row_upper=LIMITS, maximize=True, constant=1))
    assert result.objective == pytest.approx(37)
    assert np.concatenate(result.flat()) == pytest.approx([2, 6, 0, 1.5, 1, 0, 0], abs=1e-5)


def test_the_matrix_is_copied_and_its_duplicates_are_summed():
    matrix = sp.csc_array(([1.0, 2.0, 0.0, 4.0], [1, 1, 0, 0], [0, 3, 4]), shape=(2, 2))
    problem = ooc.from_matrices(0, matrix)
    assert matrix.data.tolist() == [1, 2, 0, 4]
    matrix.data[:] = 9
    assert extensive_form(problem).A.toarray().tolist() == [[0, 4], [3, 0]]


def test_a_quadratic_program_with_names_that_is_saved(tmp_path):
    problem = ooc.from_matrices(
        0, [[1, 1]], row_lower=4, lower=-np.inf, Q=[[2, 1], [1, 4]], column_names="ab", row_names=["sum"]
    )
    ooc.solve(problem, out=tmp_path)
    assert ooc.verify(problem, tmp_path).ok
    assert np.concatenate(ooc.open_result(tmp_path).flat()) == pytest.approx([3, 1, 7, 0, 0], abs=1e-5)
    assert ooc.open_result(tmp_path).table()["name"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("labels", "hint"),
    [
        ([7, -1, 3, 7], [0, -1, 1, 0]),
        (np.array([7, np.nan, 3, -2]), [1, -1, 0, -1]),
        (["b", None, np.nan, "a"], [0, -1, -1, 1]),
        (np.array(["b", "a", "a", "b"]), [0, 1, 1, 0]),
        ([4, 4, None, 4], None),
        ([-1] * 4, None),
    ],
)
def test_labels_become_the_hint(labels, hint):
    found = ooc.from_matrices(1, np.eye(4), blocks=labels).classes[0].blocks
    assert (found if found is None else found.tolist()) == hint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 2]}, "A must be a matrix"),
        ({"cost": [1, 2, 3]}, "cost has a length of 3, but A has 2 columns"),
        ({"row_upper": [1]}, "row_upper has a length of 1, but A has 3 rows"),
        ({"lower": None}, "lower must be a number or a vector"),
        ({"constant": [1]}, "constant must be a number"),
        ({"Q": np.eye(3)}, "Q is 3 by 3, but A has 2 columns"),
        ({"Q": [[1, 0], [1, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, np.nan], [0, 1]]}, r"Q must be finite, but has nan at \('x0', 'x1'\)"),
        ({"blocks": [0]}, "blocks has a length of 1"),
        ({"blocks": [{}, 1]}, "a label in blocks must be"),
        ({"row_names": "aab"}, "the row name 'a' is used twice"),
        ({"cost": [1, np.nan]}, "the cost of column 'x1'.* is NaN"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ooc.InputError, match=message):
        ooc.solve(ooc.from_matrices(**{"cost": COST, "A": A} | change))


FILES = {
    "flat.lp": "Maximize\n 5 z + 3 a\nSubject To\n s: a <= 4\n c: 2 z <= 12\n b: 3 a + 2 z <= 18\nEnd\n",
    "flat.mps": "NAME\nOBJSENSE\n MAX\nROWS\n L s\n N gain\n L c\n L b\nCOLUMNS\n z gain 5 c 2\n z b 2\n"
    " a gain 3 s 1\n a b 3\nRHS\n rhs s 4 c 12\n rhs b 18\nENDATA\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_flat_file_keeps_its_order(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    flat = ooc.solve(tmp_path / name).flat()
    assert flat.values == pytest.approx([6, 2], abs=1e-5)
    assert flat.duals == pytest.approx([0, 1.5, 1], abs=1e-5)


def test_a_tree_gives_its_extensive_form_without_carried_columns(tmp_path):
    model = ooc.Model()
    first, second, third = model.stage(), model.stage(), model.stage()
    order = first.variable("order", cost=1)
    second.variable("idle", cost=second.random("price"))
    second.outcomes({"price": [2, 2]}, probabilities=[0.25, 0.75])
    third.constraint("demand", order + third.variable("rushed", cost=1.5) >= third.random("demand"))
    third.outcomes({"demand": [1, 3]})
    problem = model.build()
    assert problem.classes[1].carried == 1
    for result in (ooc.solve(problem), ooc.solve(problem, out=tmp_path)):
        values, duals, reduced_costs = result.flat()
        assert values == pytest.approx([1, 0, 0, 0, 2, 0, 2], abs=1e-5)
        assert duals[[1, 3]] == pytest.approx([1.5 * 0.125, 1.5 * 0.375], abs=1e-5)
        assert duals @ [1, 3, 1, 3] == pytest.approx(reference(problem)[1], abs=1e-5)
        assert reduced_costs[:3] == pytest.approx([0, 0.5, 1.5], abs=1e-5)
