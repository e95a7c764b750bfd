"""Find the largest entries of a proof or a residual, and name their rows or columns as the model does."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.problem import Problem, Segment

MOST_NAMED = 5
LONGEST_PATH = 6


class WeightedEntry(NamedTuple):
    weight: float
    class_index: int
    node: int  # within the class
    position: int


class LargestEntries(NamedTuple):
    heaviest: list[WeightedEntry]
    total: int


def find(segments: Iterable[Segment], weigh: Callable[[Segment], Floats]) -> LargestEntries:
    """The entries of positive weight. `weigh` gives a row for each node."""
    largest = LargestEntries([], 0)
    for segment in segments:
        weights = weigh(segment)
        nodes, positions = np.nonzero(weights > 0)
        # Rounded, so that among equals the first in the tree are named.
        found = weights[nodes, positions].astype(np.float32)
        heaviest = [
            WeightedEntry(
                float(found[at]), segment.class_index, segment.start + int(nodes[at]), int(positions[at])
            )
            for at in np.argsort(-found, kind="stable")[:MOST_NAMED]
        ]
        largest = merged(largest, LargestEntries(heaviest, len(found)))
    return largest


def merged(first: LargestEntries, second: LargestEntries) -> LargestEntries:
    both = sorted(first.heaviest + second.heaviest, key=lambda entry: (-entry.weight, *entry[1:]))
    return LargestEntries(both[:MOST_NAMED], first.total + second.total)


def describe(problem: Problem, largest: LargestEntries, noun: str) -> str:
    """`noun` is "row" or "column"."""
    by_node: dict[tuple[int, int], list[str]] = {}
    for _, class_index, node, position in largest.heaviest:
        names = getattr(problem.classes[class_index], f"{noun}s")
        by_node.setdefault((class_index, node), []).append(repr(names[position]))
    parts = [
        f"{noun}{'s' * (len(names) > 1)} {', '.join(names)} of {_place(problem, *node)}"
        for node, names in by_node.items()
    ]
    if others := largest.total - len(largest.heaviest):
        parts.append(f"{others:,} more {noun}{'s' * (others > 1)}")
    return _listed(parts)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def _place(problem: Problem, class_index: int, node: int) -> str:
    path = [(class_index, node)]
    while class_index:
        node = int(problem.parents(Segment(class_index, node, node + 1))[0])
        class_index = problem.classes[class_index].parent
        path.append((class_index, node))
    names = [problem.describe_node(*step) for step in reversed(path)]
    steps = [name.removeprefix("node ") for name in names]
    if len(steps) > LONGEST_PATH:
        steps[2 : 3 - LONGEST_PATH] = ["..."]
    return names[-1] + (f" [path {' > '.join(steps)}]" if len(steps) > 1 else "")
