"""A pass gives each node what its parent sent and the sum of what its children sent, however it is cut."""

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.partition import partition
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import PassVisitor
from ooc_solver.runtime.workspace import Workspace
from ooc_storage import Traffic
from trees import random_tree


class Census:
    """The sum of all depths, counted on the way down, and again as the sizes of all subtrees."""

    def down(self, nodes):
        depth = nodes.from_parents("depth")[nodes.parent] + 1 if nodes.class_index else np.ones((1, 1))
        nodes.to_children("depth", depth)
        nodes.totals.add(depths=depth.sum())

    def up(self, nodes):
        size = nodes.from_children("size", 1) + 1
        np.add.at(nodes.to_parents("size", 1), nodes.parent, size)
        nodes.totals.add(sizes=size.sum())
        nodes.totals.raise_to(largest=size.max())


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("limit", "workers", "wave_bytes"), [(1, 1, 8), (3, 2, 10**6), (7, 2, 40), (10**6, 1, 8)]
)
@pytest.mark.parametrize("seed", range(5))
def test_messages_follow_the_tree(seed, limit, workers, wave_bytes, backwards):
    problem = random_tree(seed, stages=4)
    ones = [1] * len(problem.classes)
    chunks = list(partition(problem, ones, limit))
    assert all(sum(segment.size for segment in chunk.segments) <= limit for chunk in chunks)
    scheduler = Scheduler(chunks, workers, [8] * len(ones), wave_bytes)
    workspace = Workspace(problem, chunks, None, {}, None, Traffic())
    visitor = PassVisitor(workspace, Census(), lambda nodes: problem.parents(nodes.segment))
    totals = scheduler.run(visitor, lambda *_: None, backwards)
    scheduler.close()
    depths = [1]
    for node_class in problem.classes[1:]:
        depths.append(depths[node_class.parent] + 1)
    expected = sum(depth * c.count for depth, c in zip(depths, problem.classes, strict=True))
    assert (totals["depths"], totals["sizes"], totals["largest"]) == (
        expected,
        expected,
        problem.first_nodes[-1],
    )


def test_chunks_are_made_equal_but_chains_stay_whole():
    problem = ooc.generate_inventory(4, 5, 1)
    chunks = [chunk for chunk in partition(problem, [1] * 4, 44, largest_subtree=15) if not chunk.is_top]
    assert [chunk.segments[0].size for chunk in chunks] == [7, 6, 6, 6]
    chain = ooc.generate_inventory(20, 1, 1)
    assert len(list(partition(chain, [1] * len(chain.classes), 20, largest_subtree=2))) == 1
