"""Group the columns of an elimination tree into supernodes, by the estimated nanoseconds of each choice.

A group of columns can stay in the sparse head, become a supernode with a dense front of its own, or join its
parent's group, which stores some zeros and saves handing its update matrix up.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import inlined, kernel

HEAD, SUPERNODE, MERGED = range(3)
IN_HEAD, IN_FRONT = -1, np.iinfo(np.int64).max


class Amalgamation(NamedTuple):
    """`rank` is the same within a supernode, and sorts them in postorder; or it is IN_HEAD or IN_FRONT."""

    rank: Ints
    work: float  # of the supernodes


def amalgamate(parent: Ints, counts: Ints, head_work: Floats, front: int, border: int) -> Amalgamation:
    """`head_work` is what each column would take in the head. The front has `front` pivots to begin with."""
    count = len(parent)  # which also stands for the front
    parent = np.where((parent < 0) | (parent > count), count, parent)
    sizes, fates = np.append(np.ones(count, np.int64), front), np.zeros(count, np.int64)
    below, subtrees = np.append(counts, border), np.zeros(count + 1, np.int64)
    work = _choose(parent, below, np.append(head_work, np.inf), sizes, fates, subtrees)
    rank = np.full(count + 1, IN_FRONT)
    _rank(parent, sizes, fates, subtrees, np.arange(count + 1), rank)
    return Amalgamation(rank[:count], work)


@inlined
def _work(pivots: float, below: float) -> float:
    """Clearing the front and handing the update up, the arithmetic, and the solves with what is stored."""
    order = pivots + below
    moving = 150 + 0.06 * order * order + 0.35 * below * below
    return moving + (order**3 - below**3) / 60 + pivots * (40 + 2.5 * (order + below))


@kernel
def _choose(parent: Ints, below: Ints, head_work: Floats, sizes: Ints, fates: Ints, subtrees: Ints) -> float:
    """Children first. `subtrees` gets the pivots of the supernodes beneath each group."""
    total = 0.0
    for j in range(len(parent)):
        above = parent[j]
        own, others = float(sizes[j]), float(sizes[above])
        alone = _work(own, float(below[j]))
        merged = _work(own + others, float(below[above])) - _work(others, float(below[above]))
        in_head = np.inf if subtrees[j] else head_work[j]
        if merged <= min(alone, in_head):
            fates[j] = MERGED
            sizes[above] += sizes[j]
            head_work[above] += head_work[j]
            subtrees[above] += subtrees[j]
        elif alone < in_head:
            fates[j] = SUPERNODE
            subtrees[above] += subtrees[j] + sizes[j]
            total += alone
    return total


@kernel
def _rank(parent: Ints, sizes: Ints, fates: Ints, free: Ints, top: Ints, rank: Ints) -> None:
    """Parents first. A subtree takes the last places that are `free` beneath its parent's group."""
    for j in range(len(parent) - 1, -1, -1):
        above = top[parent[j]]
        if fates[j] == MERGED:
            top[j], rank[j] = above, rank[above]
        elif fates[j] == HEAD:
            rank[j] = IN_HEAD
        else:
            rank[j] = free[above] - sizes[j]
            free[above], free[j] = rank[j] - free[j], rank[j]
