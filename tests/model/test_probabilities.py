import numpy as np
import pytest

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.model import probabilities
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import Segment
from ooc_solver.model.validation import survey
from trees import random_tree

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True, params=[2, 1000])
def batches(request, monkeypatch):
    for name in ("_BATCH", "_WINDOW", "_WINDOWS_KEPT"):
        monkeypatch.setattr(probabilities, name, request.param)


def families(*groups):
    """A parent for each group. Its children alternate between two classes."""
    nodes = [Node("root")]
    for number, group in enumerate(groups):
        nodes.append(Node(f"p{number}", "root", 1 / len(groups)))
        nodes += [Node(f"c{number}.{i}", f"p{number}", p, cost=[1] * (i % 2)) for i, p in enumerate(group)]
    return from_nodes(nodes)


def test_sums_near_one_and_childless_parents_pass_silently():
    problem = families([1 / 9] * 9, [], [0.3333333] * 3, [0.333333] * 3, [0.5, 0.5, 0], [], [1])
    assert survey(problem).crossed is None


def test_sums_within_five_percent_get_one_warning():
    with pytest.warns(ModelWarning, match=r"children of node 'p1' sum to 0.99 \(the first of 3 ") as caught:
        survey(families([1], [0.33] * 3, [0.5, 0.45], [1], [1.00001]))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ([0.5, 0.4], "the children of node 'p3' sum to 0.9, not 1; --normalize"),
        ([0, 0], "node 'p3' sum to 0, not 1$"),
        ([1.5, -0.5], "'c3.1', a child of node 'p3', has the probability -0.5"),
        ([np.nan], "a child of node 'p3', has the probability nan"),
        ([np.inf], "a child of node 'p3', has the probability inf"),
    ],
)
def test_bad_probabilities_are_refused_naming_the_parent(group, message):
    with pytest.raises(InputError, match=message):
        survey(families([1], [0.2] * 5, [0.99], group))


def test_each_group_sums_to_one_on_its_own():
    def tree(share):
        return from_nodes([Node("root"), Node("a", "root", 1.0), Node("b", "root", share, "operational")])

    survey(tree(1.0))
    with pytest.raises(InputError, match="operational children of node 'root'"):
        survey(tree(0.5))


def test_the_root_is_certain():
    with pytest.raises(InputError, match=r"'root' is the root, so its probability must be 1, not 0\.5"):
        survey(from_nodes([Node("root", probability=0.5)]))


def test_sums_that_a_reader_has_checked_are_skipped():
    problem = families([0.5, 0.4])
    problem.probabilities_checked = True
    assert survey(problem).crossed is None


@pytest.mark.parametrize(
    ("parents", "message"),
    [
        ([1, 0, 2, 3], "'c1.0' is number 0 .* sorted by parent"),
        ([0, 1, 3, 2], "'c3.0' is number 2 .* sorted by parent"),
        ([0, 1, 0, 3], "'c2.0' is number 0 .* sorted by parent"),
        ([0, 1, 2, 4], "'c3.0' is number 4 .* which has 4"),
        ([-1, 1, 2, 3], "'c0.0' is number -1 .* which has 4"),
    ],
)
def test_parents_out_of_order_or_range_are_refused(parents, message):
    problem = families([1], [1], [1], [1])
    sound = problem.parents
    problem.parents = lambda s: np.array(parents[s.start : s.stop]) if s.class_index == 2 else sound(s)
    with pytest.raises(InputError, match=message):
        survey(problem)


def test_normalized_groups_sum_to_one_in_any_range():
    problem = families([1, 3], [], [2, 2, 0, 4], [0.1], [5, 5])
    rescaled = normalized(problem)
    survey(rescaled)
    expected = {"root": 1, "p1": 0.2, "c0.0": 0.25, "c0.1": 0.75, "c2.2": 0, "c2.3": 0.5, "c3.0": 1}
    for name, probability in expected.items():
        assert rescaled.probabilities(problem.locate(problem.numbers[name]))[0] == pytest.approx(probability)
    assert list(rescaled.probabilities(Segment(2, 2, 5))) == [0, 1, 0.5]
    assert len(rescaled.probabilities(Segment(2, 1, 1))) == 0


def test_normalizing_leaves_a_sound_tree_as_it_is():
    for problem in map(random_tree, range(5)):
        rescaled = normalized(problem)
        for kind, own in enumerate(problem.classes):
            everyone = Segment(kind, 0, own.count)
            assert rescaled.probabilities(everyone) == pytest.approx(problem.probabilities(everyone))
            assert (rescaled.vectors(everyone, "cost").table == problem.vectors(everyone, "cost").table).all()


@pytest.mark.parametrize("group", [[0, 0], [-0.5, -0.5]])
def test_normalizing_does_not_hide_a_hopeless_group(group):
    with pytest.raises(InputError, match="node 'p0'"):
        survey(normalized(families(group)))
