"""Linking matrices in which each state has a chain of its own: the state, then its copies, one by one.

Each node's K is replaced by one in which a state x yields by `states`, and a copy by `copies` plus `slope`
times the motion of the one state that carries it on, if any. With Theta for the yields and no slopes, the
matrix is E, and the elimination along a chain is the LDL' of one of its tridiagonal systems. With slopes,
the chains of a state and of those that carry it on make a tree, which is eliminated from its leaves.
The factorisation never subtracts, so yields that differ by any factor lose no digit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg.links import Array, Links, Siblings, Sides


class Carried(NamedTuple):
    """The pairs of a class: state `states[i]` carries on copy `copies[i]`."""

    copies: Ints
    states: Ints


class Chains:
    """Fill `yields` and `slopes`, then `factor`."""

    def __init__(self, links: Links, carried: Sequence[Carried]) -> None:
        self._links, self._carried = links, carried
        self.yields = links.on_sides()
        self.slopes = links.on_nodes([len(pairs.states) for pairs in carried])
        self._pivots, self._gains, self._work = links.on_copies(), links.on_copies(), links.on_states()

    @staticmethod
    def resident_bytes(links: Links, carried: Sequence[Carried]) -> int:
        slopes = links.bytes_of([len(pairs.states) for pairs in carried])
        return 3 * links.copy_bytes + 2 * links.state_bytes + slopes

    def factor(self) -> Array:
        """Gives how each state yields once it is tied to all below it. The next `solve` overwrites that."""
        tied = self._work
        np.copyto(tied.flat, self.yields.states.flat)
        np.copyto(self._pivots.flat, self.yields.copies.flat)
        for kind, above, siblings in self._links.upward():
            _add_carried(self._pivots[kind], self._carried[kind], self.slopes[kind], tied[kind])
            _factor(self._pivots[kind], self._gains[kind], siblings, tied[above])
        return tied

    def condition(self, tied: Array, gains: Array) -> None:
        """Turn what `factor` gave into each state's yield while its copy stands still, and find how far it
        moves with that copy."""
        gains.flat.fill(0)
        for kind, _, _ in self._links.downward():
            _condition(
                tied[kind], gains[kind], self._carried[kind], self.slopes[kind], self.yields.copies[kind]
            )

    def solve(self, gaps: Array, out: Array) -> None:
        """The forces that open these gaps. `out` may be `gaps`."""
        work = self._work
        if out is not gaps:
            np.copyto(out.flat, gaps.flat)
        work.flat.fill(0)
        for kind, above, siblings in self._links.upward():
            _follow(out[kind], -1.0, self._carried[kind], self.slopes[kind], work[kind])
            _forward(out[kind], self._gains[kind], siblings, work[above])
        work.flat.fill(0)
        for kind, above, siblings in self._links.downward():
            _backward(out[kind], self._pivots[kind], self._gains[kind], siblings, work[above])
            _pass_on(work[kind], self._carried[kind], self.slopes[kind], out[kind])

    def respond(self, values: Sides) -> None:
        """Turn forces into the motions that they cause, with no link tied."""
        for kind in self._links.linked():
            u, x, carried, slopes = values.copies[kind], values.states[kind], self._carried[kind], self.slopes
            _pass_on(x, carried, slopes[kind], u)
            x *= self.yields.states[kind]
            u *= self.yields.copies[kind]
            _follow(u, 1.0, carried, slopes[kind], x)


@kernel
def _add_carried(copies: Floats, carried: Carried, slopes: Floats, states: Floats) -> None:
    for node in range(len(copies)):
        target, slope, source = copies[node], slopes[node], states[node]
        for i in range(len(slope)):
            target[carried.copies[i]] += slope[i] * slope[i] * source[carried.states[i]]


@kernel
def _factor(copies: Floats, gains: Floats, siblings: Siblings, states: Floats) -> None:
    """Each copy's yield becomes its inverted pivot, and the state is left as stiff as its ties make it."""
    for node in range(len(copies)):
        own, gain, state, unit = copies[node], gains[node], states[siblings.parent[node]], siblings.unit[node]
        for k in range(len(own)):
            j = siblings.copied[k]
            inverse = 1.0 / (own[k] + unit * state[j])
            gain[k] = state[j] * inverse
            state[j] = gain[k] * own[k]
            own[k] = inverse


@kernel
def _condition(states: Floats, gains: Floats, carried: Carried, slopes: Floats, copies: Floats) -> None:
    for node in range(len(states)):
        x, slope = states[node], slopes[node]
        for i in range(len(slope)):
            j, own = carried.states[i], copies[node, carried.copies[i]]
            share = x[j] / (own + slope[i] * slope[i] * x[j])
            gains[node, j], x[j] = slope[i] * share, own * share


@kernel
def _follow(copies: Floats, sign: float, carried: Carried, slopes: Floats, states: Floats) -> None:
    for node in range(len(copies)):
        target, slope, source = copies[node], slopes[node], states[node]
        for i in range(len(slope)):
            target[carried.copies[i]] += sign * slope[i] * source[carried.states[i]]


@kernel
def _forward(gaps: Floats, gains: Floats, siblings: Siblings, moved: Floats) -> None:
    for node in range(len(gaps)):
        gap, gain, state, unit = gaps[node], gains[node], moved[siblings.parent[node]], siblings.unit[node]
        for k in range(len(gap)):
            j = siblings.copied[k]
            gap[k] += state[j]
            state[j] -= unit * gain[k] * gap[k]


@kernel
def _backward(out: Floats, pivots: Floats, gains: Floats, siblings: Siblings, forces: Floats) -> None:
    for node in range(len(out) - 1, -1, -1):
        force, pivot, gain = out[node], pivots[node], gains[node]
        state, unit = forces[siblings.parent[node]], siblings.unit[node]
        for k in range(len(force)):
            j = siblings.copied[k]
            force[k] = pivot[k] * force[k] + gain[k] * state[j]
            state[j] -= unit * force[k]


@kernel
def _pass_on(states: Floats, carried: Carried, slopes: Floats, forces: Floats) -> None:
    for node in range(len(states)):
        target, slope, source = states[node], slopes[node], forces[node]
        for i in range(len(slope)):
            target[carried.states[i]] += slope[i] * source[carried.copies[i]]
