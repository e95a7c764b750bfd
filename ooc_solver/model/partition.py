"""Cut a tree into chunks of bounded size."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ooc_solver.model.problem import Problem, Segment


@dataclass(frozen=True, slots=True)
class Chunk:
    """Either a run of whole subtrees, or (`is_top`) a run of nodes whose subtrees are too large for that.

    The first segment holds the chunk's roots; any other comes after the segment of its parents.
    `above` is the number of the top chunk that holds the parents of the roots, or -1, and `parents` is
    the range of them.
    """

    segments: tuple[Segment, ...]
    above: int
    parents: Segment
    is_top: bool


def partition(
    problem: Problem, node_sizes: Sequence[float], limit: float, largest_subtree: float = math.inf
) -> Iterator[Chunk]:
    """Chunks of total size at most `limit`, or of one node, given the size of a node of each class.

    They come in depth-first order, so the segments of each class ascend without gaps. A subtree beyond
    `largest_subtree` is divided even if it would fit, since chunks of smaller ones can be made more equal.
    """

    def subtrees(roots: Segment) -> tuple[Segment, ...]:
        """All segments under the roots, or none if they exceed the limit."""
        if is_divided[roots.class_index]:
            return ()
        if roots.size == problem.classes[roots.class_index].count and is_too_large[roots.class_index]:
            return ()  # without a walk, which would make a long chain take quadratic time
        segments, total = [roots], 0.0
        for segment in segments:
            total += segment.size * node_sizes[segment.class_index]
            if total > limit and (roots.size > 1 or len(segments) > 1):
                return ()
            segments += _child_segments(problem, segment)
            if total > limit and len(segments) > 1:
                return ()
        return tuple(segments)

    def run_of_subtrees(rest: Segment) -> int:
        class_index, start, _ = rest
        guess = guesses.get(class_index, rest.size)

        def fits(size: int) -> bool:
            return bool(subtrees(Segment(class_index, start, start + size)))

        if not (longest := _largest(fits, guess, rest.size)):
            return 0
        even = -(-rest.size // -(-rest.size // longest))  # 25 subtrees go as 7, 6, 6, 6, and not 7, 7, 7, 4
        return even if even == longest or fits(even) else longest

    def run_of_tops(rest: Segment) -> int:
        class_index, start, _ = rest
        most = min(rest.size, limit // max(node_sizes[class_index], 1e-9))
        size = 1
        while size < most and not subtrees(Segment(class_index, start + size, start + size + 1)):
            size += 1
        return size

    own, below = _class_sizes(problem, node_sizes)
    is_too_large = [rest > 0 and size + rest > limit for size, rest in zip(own, below, strict=True)]
    is_divided = _divided(problem, own, below, largest_subtree)
    guesses: dict[int, int] = {}
    pending = [(Segment(0, 0, 1), -1)]
    number = 0
    while pending:
        rest, above = pending.pop()
        size = run_of_subtrees(rest)
        roots = rest._replace(stop=rest.start + (size or run_of_tops(rest)))
        if roots.stop < rest.stop:
            pending.append((rest._replace(start=roots.stop), above))
        if size:
            guesses[roots.class_index] = size
            yield Chunk(subtrees(roots), above, _parents(problem, roots), is_top=False)
        else:
            pending += [(below, number) for below in reversed(_child_segments(problem, roots))]
            yield Chunk((roots,), above, _parents(problem, roots), is_top=True)
        number += 1


def _class_sizes(problem: Problem, node_sizes: Sequence[float]) -> tuple[list[float], list[float]]:
    """For each class: the size of all its nodes, and of all their descendants."""
    own = [c.count * float(size) for c, size in zip(problem.classes, node_sizes, strict=True)]
    below = [0.0] * len(own)
    for class_index in range(len(own) - 1, 0, -1):
        below[problem.classes[class_index].parent] += own[class_index] + below[class_index]
    return own, below


def _divided(problem: Problem, own: list[float], below: list[float], largest_subtree: float) -> list[bool]:
    """The classes whose mean subtree is too large, and falls into a small root and several parts."""
    means = [
        (size + rest) / max(c.count, 1) for size, rest, c in zip(own, below, problem.classes, strict=True)
    ]
    return [
        mean > largest_subtree and 8 * size < rest and 2 * max(means[child] for child in children) < mean
        for mean, size, rest, children in zip(means, own, below, problem.child_classes, strict=True)
    ]


def _parents(problem: Problem, roots: Segment) -> Segment:
    first, last = (
        problem.parents(Segment(roots.class_index, i, i + 1))[0] for i in (roots.start, roots.stop - 1)
    )
    return Segment(problem.classes[roots.class_index].parent, int(first), int(last) + 1)


def _child_segments(problem: Problem, segment: Segment) -> list[Segment]:
    below = (
        problem.children(segment, class_index) for class_index in problem.child_classes[segment.class_index]
    )
    return [children for children in below if children.size]


def _largest(fits: Callable[[int], bool], guess: int, most: int) -> int:
    """The largest size up to `most` that fits, or 0: galloping from the guess, then bisection."""
    low, high, size, stride = 0, most + 1, min(guess, most), 1
    while high - low > 1:
        if fits(size):
            low, size = size, size + stride
        else:
            high, size = size, size - stride
        stride *= 4
        if not low < size < high:
            size = (low + high) // 2
    return low
