"""The pattern of one node's Newton equations.

With D the barrier and quadratic terms, H the children's Schur complement on the states, and Theta = D^-1, the
condensed columns are eliminated by hand. What is left is quasi-definite:

    augmented columns  [ -(D + H)   W_a'                        ]
    rows               [  W_a       W_c Theta W_c' + delta    T ]
    border             [            T'                          ]

A column stays in this augmented system if it is a state, if it is in an expectation row, if Q couples it to
another, or if it is dense. Checkpoints depend on that rule. The border is the parent's states that T touches:
it is never a pivot, and ends up holding minus the node's share of the parent's H.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Ints
from ooc_solver.linalg.runs import TILE
from ooc_solver.model.classes import Pattern

LONG_COLUMN = 16  # a condensed column costs an index for each pair of its entries


class Irregular(NamedTuple):
    """The columns that need more than the condensed ones, with where each tile starts among them."""

    augmented: Ints
    augmented_start: Ints
    squares: Ints  # the entries on the diagonal of Q
    square_start: Ints


@dataclass(frozen=True, eq=False)
class Shape:
    """The unknowns are numbered rows first, then augmented columns, then the border."""

    rows: int
    columns: int
    W: Pattern  # in any order
    T: Pattern  # its columns index the parent's states
    Q: Pattern
    states: Ints
    summed: Ints = field(default_factory=lambda: np.zeros(0, np.uint32), kw_only=True)  # in expectation rows

    @cached_property
    def key(self) -> bytes:
        """Equal for equal shapes, which then share one analysis."""
        digest = hashlib.sha256(b"%d %d" % (self.rows, self.columns))
        for pattern in (self.W, self.T, self.Q, *(Pattern(at, at) for at in (self.states, self.summed))):
            digest.update(b"%d" % len(pattern))
            digest.update(np.ascontiguousarray(pattern.rows).data)
            digest.update(np.ascontiguousarray(pattern.columns).data)
        return digest.digest()

    @cached_property
    def is_augmented(self) -> Bools:
        augmented = np.bincount(self.W.columns, minlength=self.columns) > LONG_COLUMN
        couples = self.Q.rows != self.Q.columns
        augmented[self.Q.rows[couples]] = augmented[self.Q.columns[couples]] = augmented[self.states] = True
        augmented[self.summed] = True
        return augmented

    @cached_property
    def augmented(self) -> Ints:
        return np.flatnonzero(self.is_augmented).astype(np.uint32)

    @cached_property
    def augmented_states(self) -> Ints:
        """Where the states are among the augmented columns."""
        return np.searchsorted(self.augmented, self.states).astype(np.uint32)

    @cached_property
    def augmented_summed(self) -> Ints:
        return np.searchsorted(self.augmented, self.summed)

    @cached_property
    def irregular(self) -> Irregular:
        squares = np.flatnonzero(self.Q.rows == self.Q.columns)
        edges = np.arange(0, self.columns + TILE, TILE)
        augmented_start, square_start = (
            np.searchsorted(at, edges) for at in (self.augmented, self.Q.columns[squares])
        )
        return Irregular(
            self.augmented, *(a.astype(np.uint32) for a in (augmented_start, squares, square_start))
        )

    @cached_property
    def couplings(self) -> Ints:
        """For each entry off the diagonal of Q: the entry, and its two places among the augmented columns."""
        entries = np.flatnonzero(self.Q.rows != self.Q.columns)
        places = (np.searchsorted(self.augmented, ends[entries]) for ends in (self.Q.rows, self.Q.columns))
        return np.column_stack([entries, *places]).astype(np.uint32)

    @cached_property
    def border(self) -> Ints:
        return np.unique(self.T.columns)

    @property
    def unknowns(self) -> int:
        """How many pivots there are."""
        return self.rows + len(self.augmented)

    def column_unknowns(self, columns: Ints) -> Ints:
        return self.rows + np.searchsorted(self.augmented, columns)

    def border_unknowns(self, states: Ints) -> Ints:
        return self.unknowns + np.searchsorted(self.border, states)

    def direct_entries(self) -> list[tuple[Ints, Ints, Ints]]:
        """For W, T and Q, the entries that stand in the matrix as they are: (entries, unknown, unknown)."""
        W, T, Q = self.W, self.T, self.Q
        w, q = np.flatnonzero(self.is_augmented[W.columns]), np.flatnonzero(Q.rows != Q.columns)
        return [
            (w, W.rows[w], self.column_unknowns(W.columns[w])),
            (np.arange(len(T)), T.rows, self.border_unknowns(T.columns)),
            (q, self.column_unknowns(Q.rows[q]), self.column_unknowns(Q.columns[q])),
        ]

    def pairs(self) -> tuple[Ints, Ints]:
        """All pairs of entries of W that share a condensed column: the off-diagonal terms of W Theta W'."""
        condensed = np.flatnonzero(~self.is_augmented[self.W.columns]).astype(np.int32)
        condensed = condensed[np.argsort(self.W.columns[condensed], kind="stable")]
        columns, first = self.W.columns[condensed], np.arange(len(condensed), dtype=np.int32)
        left, right = [condensed[:0]], [condensed[:0]]
        for distance in range(1, LONG_COLUMN):
            first = first[first + distance < len(columns)]
            first = first[columns[first + distance] == columns[first]]
            by_entry = first[np.argsort(condensed[first], kind="stable")]  # so that pairs follow W's runs
            left.append(condensed[by_entry])
            right.append(condensed[by_entry + distance])
        return np.concatenate(left), np.concatenate(right)

    def graph(self) -> sp.csr_array:
        """The symmetric pattern of the matrix, without its diagonal and without H."""
        left, right = self.pairs()
        edges = [(self.W.rows[left], self.W.rows[right])] + [edge[1:] for edge in self.direct_entries()]
        i, j = (np.concatenate(ends, dtype=np.int32) for ends in zip(*edges, strict=True))
        size = self.unknowns + len(self.border)
        half = sp.csr_array((np.ones(len(i), bool), (i, j)), shape=(size, size))
        return half + half.T
