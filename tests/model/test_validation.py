import re
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.instances.rm import rm_problem
from ooc_solver.instances.snd import snd_problem
from ooc_solver.model import curvature, extents, validation
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.validation import survey
from oracle import node_values
from trees import random_tree

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[4, 2**18])
def batches(request, monkeypatch):
    for module in (extents, validation):
        monkeypatch.setattr(module, "BATCH_VALUES", request.param)
    monkeypatch.setattr(curvature, "_DENSE_VALUES", max(request.param, 100))
    monkeypatch.setattr(curvature, "_DENSE_SIZE", 10)


def leaves(*changes, maximize=False):
    usual = {"column_names": ["make", "sell"], "row_names": ["stock"], "W": [[1, 1]], "T": [[1]]}
    nodes = [Node(f"leaf{i}", "root", 1 / len(changes), **usual | change) for i, change in enumerate(changes)]
    return from_nodes([Node("root", column_names=["build"]), *nodes], maximize)


@pytest.mark.parametrize("seed", range(12))
def test_the_survey_agrees_with_the_whole_arrays(seed, batches):
    problem = random_tree(seed, quadratic=True)
    found, entries = survey(problem), []
    for kind, own in enumerate(found.classes):
        values = {name: node_values(problem, kind, name) for name in FIELDS}
        for name, array in values.items():
            expected = np.where(np.isfinite(array), np.abs(array), 0).max(axis=0)
            assert (own.magnitudes[name] == expected.astype(np.float32)).all()
        assert (own.equality == (values["row_lower"] == values["row_upper"]).all(axis=0)).all()
        assert (own.fixed == (values["lower"] == values["upper"]).all(axis=0)).all()
        entries += [abs(value) for name in ("W", "T") for value in values[name].ravel() if value]
    assert found.ranges["matrix"] == (min(entries), max(entries))
    assert found.crossed is None


def test_limits_are_paired_node_by_node(batches):
    pairs = [([1, 1], [1, 1]), ([2, 2], [2, 3]), ([3, 3], [3, 3])]
    found = survey(leaves(*({"lower": lower, "upper": upper} for lower, upper in pairs)))
    assert list(found.classes[1].fixed) == [True, False] and found.crossed is None


@pytest.mark.parametrize(
    ("changes", "crossed"),
    [
        ([{"upper": 5}, {"upper": [5, -1]}, {"upper": -2}], (1, 1, "column", 1)),
        ([{"row_lower": low, "row_upper": high} for low, high in ((1, 1), (2, 2), (2, 1))], (1, 2, "row", 0)),
        ([{"lower": 2, "upper": 1}] * 2, (1, 0, "column", 0)),
    ],
)
def test_the_first_crossed_limits_are_reported(changes, crossed, batches):
    assert survey(leaves(*changes)).crossed == crossed


def test_huge_limits_are_no_limits():
    found = survey(leaves({"lower": -1e20, "upper": [3, 1e30]}, {"lower": -np.inf, "upper": [1e25, 1e30]}))
    assert list(found.classes[1].magnitudes["upper"]) == [3, 0]
    assert found.ranges == {"matrix": (1, 1), "bounds": (3, 3)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": [0, np.nan]}, "the cost of column 'sell' in NODE is NaN"),
        ({"cost": [-np.inf, 0]}, "the cost of column 'make' in NODE is -inf"),
        ({"W": [[1, np.inf]]}, r"row 'stock' and column 'sell' in NODE is \+inf"),
        ({"T": [[np.nan]]}, "row 'stock' and the parent's column 'build' in NODE is NaN"),
        ({"Q": [[1, np.nan], [np.nan, 1]]}, r"\('sell', 'make'\) of Q in NODE is NaN"),
        ({"Q": [[1, np.inf], [np.inf, 1]]}, r"\('sell', 'make'\) of Q in NODE is \+inf"),
        ({"constant": np.inf}, "constant in NODE"),
        ({"lower": [0, np.inf]}, r"lower bound of column 'sell' in NODE is \+inf"),
        ({"upper": [np.nan, 1]}, "upper bound of column 'make' in NODE is NaN"),
        ({"row_lower": 1e30}, "lower limit of row 'stock' in NODE is .*counts as infinite"),
        ({"row_upper": -np.inf}, "upper limit of row 'stock' in NODE is -inf"),
        ({"Q": [[1, 0], [0, -1e-6]]}, r"not convex: the entry \('sell', 'sell'\) of Q in NODE is -1e-06"),
        ({"Q": [[1, 2], [2, 1]]}, r"not convex: the entry \('sell', 'make'\) of Q in NODE is 2"),
        ({"Q": [[1, 1.01], [1.01, 1]]}, "not convex.* NODE.*eigenvalue of -1.0e-02"),
        ({"Q": [[0, 1], [1, 0]]}, "not convex.* NODE"),
        ({"Q": [[1e4, 1.001], [1.001, 1e-4]]}, "not convex.* NODE"),
    ],
)
def test_a_bad_value_is_refused_by_node_and_entry(change, message, batches):
    with pytest.raises(InputError, match=message.replace("NODE", "node 'leaf2'")):
        survey(leaves({}, {"Q": np.eye(2)}, change, {}))
    with pytest.raises(InputError, match=message.replace("NODE", "node 'leaf0'")):
        survey(leaves(change, change))


def test_maximising_needs_a_concave_objective():
    survey(leaves({"Q": -np.ones((2, 2))}, {}, maximize=True))
    with pytest.raises(InputError, match=r"not concave.*'leaf1'.*not negative semidefinite"):
        survey(leaves({}, {"Q": np.eye(2)}, maximize=True))


@pytest.mark.parametrize("seed", range(10))
def test_curvature_is_judged_block_by_block_in_any_units(seed, batches):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size - 1, size)) for size in (2, 2, 3, 3, 3, 6, 6, 6, 14, 20)]
    blocks = [factor.T @ factor for factor in factors]  # each singular
    order = rng.permutation(65)
    units = 10 ** rng.uniform(-1, 1, 65)

    def tree(last):
        matrices = [
            sp.block_diag(each).toarray()[order][:, order] * np.outer(units, units) for each in (blocks, last)
        ]
        return from_nodes(
            [Node("root"), *(Node(f"leaf{i}", "root", 0.5, Q=Q) for i, Q in enumerate(matrices))]
        )

    changed = list(blocks)
    changed[seed] = 2 * blocks[seed]
    survey(tree(changed))
    changed[seed] = blocks[seed] - 1e-6 * np.diag(np.diag(blocks[seed]))
    with pytest.warns(ModelWarning, match=r"up to rounding.*'leaf1'.* -1.0e-06"):
        survey(tree(changed))
    changed[seed] = blocks[seed] - 1e-3 * np.diag(np.diag(blocks[seed]))
    with pytest.raises(InputError, match=r"not convex.*'leaf1'.* -1.0e-03"):
        survey(tree(changed))


@pytest.mark.parametrize("size", [12, 150, 300])
@pytest.mark.parametrize("sense", [1, -1])
def test_six_digits_pass_with_one_warning_and_three_do_not(size, sense):
    rng = np.random.default_rng(size)
    exact = np.cov(rng.normal(size=(size, 5)) * 10 ** rng.uniform(-1, 1, (size, 1)))

    def rounded(digits):
        Q = np.vectorize(lambda value: float(f"{value:.{digits}g}"))(np.tril(exact) + np.tril(exact, -1).T)
        nodes = [Node("root", Q=sense * Q), Node("leaf", "root", Q=sense * Q)]
        least = np.linalg.eigvalsh(Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())))[0]
        return from_nodes(nodes, maximize=sense < 0), pytest.approx(sense * least, rel=0.06)

    def reported(message):
        return float(re.search(r"eigenvalue of (\S+)", str(message))[1])

    problem, eigenvalue = rounded(6)
    with pytest.warns(ModelWarning, match="up to rounding") as caught:
        survey(problem)
    assert [reported(warning.message) for warning in caught] == [eigenvalue]
    problem, eigenvalue = rounded(3)
    with pytest.raises(InputError, match="not con") as refusal:
        survey(problem)
    assert reported(refusal.value) == eigenvalue


def test_an_indefinite_block_is_refused_without_blaming_an_entry():
    Q = [[3, -2, -2], [-2, 3, -2], [-2, -2, 3]]  # each pair is definite, and the whole has the eigenvalue -1
    with pytest.raises(InputError, match=r"couples 'a' with 2 other.*eigenvalue of -3.3e-01") as refusal:
        survey(from_nodes([Node("root", Q=Q, column_names=["a", "b", "c"])]))
    assert "the entry" not in str(refusal.value)


def test_rounding_in_one_node_hides_no_violation_in_a_later_one(batches):
    def node(name, coupling):
        return Node(name, "root", 0.5, Q=np.eye(3) * (1 + coupling) - coupling)

    with pytest.raises(InputError, match=r"not convex.*'wrong'"):
        survey(from_nodes([Node("root"), node("rounded", 0.500001), node("wrong", 0.501)]))


def test_a_large_block_does_not_excuse_one_pair():
    Q = np.ones((300, 300))
    Q[0, 1] = Q[1, 0] = 1.001
    with pytest.raises(InputError, match=r"is 1.001, .*eigenvalue of -1.0e-03"):
        survey(from_nodes([Node("root", Q=Q)]))


def test_a_long_band_is_tested_as_a_sparse_matrix():
    def band(diagonal):
        Q = sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(20_000, 20_000))
        return from_nodes([Node("root", Q=Q)])

    assert survey(band(2.0)).ranges["quadratic"] == (1, 2)
    with pytest.raises(InputError, match="not convex"):
        survey(band(1.9999))


def test_a_wide_range_gets_a_warning_that_names_both_ends(batches):
    message = r"from 1e-60 \(.*column 'make' in node 'leaf1'\) to 1e\+50 \(.*'build' in node 'leaf0'\)"
    with pytest.warns(ModelWarning, match=message):
        found = survey(leaves({"T": [[1e50]], "W": [[0, 1]]}, {"W": [[1e-60, 1]]}))
    magnitudes = found.classes[1].magnitudes
    assert magnitudes["W"][0] > 0 and np.isfinite(magnitudes["T"][0])


def test_shared_scenarios_are_read_once_and_shared_fields_kept_once():
    problem, read = snd_problem(3, 3, 4, 4, 5, 7), Counter()
    table = problem.table

    def counted(kind, field, rows):
        read[kind, field] += len(rows)
        return table(kind, field, rows)

    problem.table = counted
    first, last = survey(problem).classes[1::4]
    assert read[5, "cost"] == read[5, "W"] == 4
    assert first.magnitudes["upper"] is last.magnitudes["upper"]
    assert last.magnitudes["row_lower"].sum() > first.magnitudes["row_lower"].sum()


def test_memory_does_not_grow_with_the_tree():
    def peak(branches):
        problem = rm_problem(2, branches, 8, 2)
        tracemalloc.start()
        try:
            survey(problem)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(800_000) < 1.1 * peak(100_000) < 32 * 2**20
