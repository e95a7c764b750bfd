import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.errors import InputError
from ooc_solver.model.info import sizes
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.problem import Segment
from ooc_solver.model.validation import survey
from oracle import extensive_form, node_values, reference


def test_a_stock_is_cleared_in_three_stages():
    def stage(name, parent, cost, left):
        start = 0 if parent else 1500
        T = [[0, -1]] if parent else None
        return Node(
            name,
            parent,
            cost=[cost, 0],
            upper=[1000, left],
            W=[[1, 1]],
            T=T,
            row_lower=start,
            row_upper=start,
        )

    nodes = [stage("c", "b", 650, 0), stage("a", None, 550, np.inf), stage("b", "a", 600, np.inf)]
    problem = from_nodes(nodes)
    assert reference(problem) == ("optimal", 850_000)
    assert problem.numbers == {"a": 0, "b": 1, "c": 2}
    assert problem.describe_node(2, 0) == "node 'c'"


def test_alike_nodes_share_a_class_a_pattern_and_variants():
    W, other = [[1, 0], [0, 2]], [[1, 3], [0, 2]]
    leaves = [
        Node(name, "root", 1 / 3, W=matrix, cost=[0.0, 5])
        for name, matrix in zip("abc", (W, other, W), strict=True)
    ]
    leaves[1].cost = [-0.0, 5]
    problem = from_nodes([Node("root"), *leaves])
    _, shared = problem.classes
    assert (list(shared.W.rows), list(shared.W.columns)) == ([0, 0, 1], [0, 1, 1])
    assert (list(shared.fields["W"].varying), shared.fields["W"].variants) == ([1], 2)
    assert not shared.fields["cost"].varies
    assert node_values(problem, 1, "W").tolist() == [[1, 0, 2], [1, 3, 2], [1, 0, 2]]


def test_group_shape_names_and_parent_class_each_part_classes():
    problem = from_nodes(
        [
            Node("root"),
            Node("plain", "root", 0.25, cost=[1]),
            Node("wide", "root", 0.25, cost=[1, 1]),
            Node("named", "root", 0.5, cost=[1], column_names=["y"]),
            Node("operation", "root", 1, "operational", cost=[1]),
            Node("under plain", "plain", cost=[1]),
            Node("under wide", "wide", cost=[1]),
        ]
    )
    assert [c.parent for c in problem.classes] == [-1, 0, 0, 0, 0, 1, 2]
    assert len({c.name for c in problem.classes}) == 7


def test_nodes_in_any_order_are_sorted_by_parent():
    names = ["r", "r0", "r1", "r2", "r00", "r01", "r20", "r200"]
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(names).tolist()
        problem = from_nodes(Node(name, name[:-1] or None, cost=[names.index(name)]) for name in order)
        for name in names[1:]:
            node = problem.locate(problem.numbers[name])
            above = problem.first_nodes[problem.classes[node.class_index].parent]
            assert above + problem.parents(node)[0] == problem.numbers[name[:-1]]
            assert problem.vectors(node, "cost").table[0, 0] == names.index(name)
        assert (np.diff(problem.parents(Segment(2, 0, 3))) >= 0).all()


def test_sparse_and_dense_matrices_give_one_model_and_are_left_alone():
    W = sp.coo_array(([1, 2, 0, 4], ([0, 0, 1, 1], [1, 1, 1, 0])), shape=(2, 2))
    Q = np.array([[2.0, 1], [1, 3]])
    for matrices in ({"W": W, "Q": sp.csr_matrix(Q)}, {"W": W.toarray(), "Q": Q}):
        problem = from_nodes([Node("root", **matrices)])
        form = extensive_form(problem)
        assert form.A.toarray().tolist() == [[0, 3], [4, 0]] and (form.Q.toarray() == Q).all()
        assert len(problem.classes[0].W) == 2 and len(problem.classes[0].Q) == 3
    assert W.nnz == 4


def test_nodes_may_have_no_rows_or_no_columns():
    nodes = [
        Node("root", cost=[1], constant=2),
        Node("needs", "root", 0.5, T=[[1]], row_lower=3),
        Node("empty", "root", 0.5, constant=4),
        Node("below", "empty", cost=[-1], upper=2),
    ]
    assert reference(from_nodes(nodes)) == ("optimal", 2 + 3 + 0.5 * (4 - 2))


@pytest.mark.slow
def test_a_chain_of_five_thousand_stages():
    later = (Node(str(i), str(i - 1), cost=[1], W=[[1]], T=[[-1]], row_lower=1) for i in range(1, 5000))
    problem = from_nodes([Node("0", cost=[1]), *later])
    assert sizes(problem)["stages"] == len(survey(problem).classes) == 5000
    assert problem.numbers["4999"] == 4999


ROOT = Node("root", cost=[1, 1])


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([], "there is none"),
        ([ROOT, Node("other")], "'root' and 'other' both are"),
        ([ROOT, Node("a", "root"), Node("a", "root")], "name of its own, which 'a'"),
        ([ROOT, Node("a", "rot")], "'a' has the parent 'rot'"),
        ([ROOT, Node("a", "b"), Node("b", "a")], "'a' is not below the root"),
        ([Node("a", cost=[1, 2], W=[[1, 2, 3]])], "'a': the number of columns is 2 in cost, 3 in W"),
        ([Node("a", W=[[1]], row_names=["p", "q"])], "rows is 2 in row_names, 1 in W"),
        ([ROOT, Node("a", "root", T=[[1]])], "T has 1 columns, but its parent has 2"),
        ([Node("a", T=[[1]])], "the root has no parent"),
        ([Node("a", Q=[[1, 0]])], "Q has 2 columns, but the node has 1"),
        ([Node("a", Q=[[1, 0], [2, 1]])], r"symmetric, but has 2 at \('x1', 'x0'\) and 0"),
        ([Node("a", W=[1, 2])], "W must be a matrix"),
        ([Node("a", W=[[1, 2], [3]])], "W must be a matrix"),
        ([Node("a", cost=["cheap"])], "cost must be a number or a vector"),
        ([Node("a", upper=None)], "upper must be"),
        ([Node("a", probability=[1])], "probability must be a number"),
        ([Node("a", column_names=["x", "x"])], "column name 'x' is used twice"),
        ([Node("a", row_names=["x\0"])], "null character"),
    ],
)
def test_a_malformed_tree_is_refused(nodes, message):
    with pytest.raises(InputError, match=message):
        from_nodes(nodes)
