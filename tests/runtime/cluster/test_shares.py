"""The division of a tree's chunks among workers, with no cluster."""

from itertools import combinations, pairwise

import numpy as np
import pytest

from ooc_solver.model.partition import partition
from ooc_solver.runtime.cluster.shares import Division, ShareScheduler, TopScheduler, _cut
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import Pass, PassVisitor
from ooc_solver.runtime.workspace import Workspace
from ooc_storage import Traffic
from trees import random_tree


class Count(Pass):
    """Sums of depths and of subtree sizes, weighted so that a message to the wrong node shows."""

    def down(self, nodes):
        above = 0 if nodes.is_root else nodes.from_parents("path")[nodes.parent]
        path = above + np.arange(nodes.segment.start, nodes.segment.stop)[:, None] + 1.0
        nodes.to_children("path", path)
        nodes.totals.add(down=float((path**2).sum()))

    def up(self, nodes):
        size = 1 + nodes.from_children("size", 1)
        nodes.totals.add(up=float(np.arange(nodes.segment.start, nodes.segment.stop) @ size[:, 0] ** 2))
        if not nodes.is_root:
            np.add.at(nodes.to_parents("size", 1), nodes.parent, size)


def count(problem, scheduler):
    workspace = Workspace(problem, scheduler.chunks, None, {}, None, Traffic())
    visitor = PassVisitor(workspace, Count(), lambda nodes: problem.parents(nodes.segment))
    return scheduler.run(visitor, lambda *_: None)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("workers", [1, 2, 3, 7, 100])
def test_a_divided_pass_gives_the_totals_of_a_whole_one(seed, workers):
    problem = random_tree(seed)
    ones = [1] * len(problem.classes)
    whole = Scheduler(list(partition(problem, ones, 1 + seed % 4)), 1, ones, 4)
    division = Division(whole.chunks, 0, workers)
    shares = [division.share(worker) for worker in range(division.workers)]

    def exchange(given):
        for share, messages in zip(shares, given, strict=True):
            scheduler = ShareScheduler(share.chunks, *whole.settings)
            scheduler.given = messages
            count(problem, scheduler)
            yield scheduler.answers, scheduler.totals

    top = TopScheduler(division, whole)
    top.exchange = exchange
    assert count(problem, top) == count(problem, whole)
    for share in shares:
        counts = share.counts(len(ones))
        assert share.places and all(counts[s.class_index] == s.size for s in share.segments)


def test_no_other_cut_has_a_shorter_longest_run():
    problem = next(p for p in map(random_tree, range(20)) if p.first_nodes[-1] > 12)
    chunks = list(partition(problem, [1] * len(problem.classes), 2))
    work = np.random.default_rng(0).integers(1, 99, len(chunks)).tolist()
    ends = [number + 1 for number, chunk in enumerate(chunks[:-1]) if not chunk.is_top]
    best = min(max(sum(work[a:b]) for a, b in pairwise([0, *cut, None])) for cut in combinations(ends, 2))
    assert max(sum(work[a:b]) for a, b in pairwise(_cut(chunks, work, 3))) == best
