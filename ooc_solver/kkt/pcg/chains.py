"""Linking matrices in which each state has a chain of its own: the state, then its copies, one by one.

Each node's K is replaced by one in which multipliers lx on a state and lu on a copy give

    dx = hx (lx + slope lu),    du = hu lu + slope dx

where hx and hu are diagonal inverse Hessians, and the slope is zero unless that state carries that copy on.
With Theta for h and no slopes, the matrix is E, and the elimination along a chain is the LDL' of one of its
tridiagonal systems. With slopes, the chains of a state and of those that carry it on make a tree, which is
eliminated from its leaves. The factorisation never subtracts, so it loses no digit however widely h varies.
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
    """Fill `inverse_hessian` and `slopes`, then `factor`."""

    def __init__(self, links: Links, carried: Sequence[Carried]) -> None:
        self._links, self._carried = links, carried
        self.inverse_hessian = links.on_sides()
        self.slopes = links.on_nodes([len(pairs.states) for pairs in carried])
        self._pivots, self._gains, self._work = links.on_copies(), links.on_copies(), links.on_states()

    @staticmethod
    def resident_bytes(links: Links, carried: Sequence[Carried]) -> int:
        slopes = links.bytes_of([len(pairs.states) for pairs in carried])
        return 3 * links.copy_bytes + 2 * links.state_bytes + slopes

    def factor(self) -> Array:
        """Gives each state's inverse Hessian subject to all links below it, until the next `solve`."""
        reduced = self._work
        np.copyto(reduced.flat, self.inverse_hessian.states.flat)
        np.copyto(self._pivots.flat, self.inverse_hessian.copies.flat)
        for class_index, above, siblings in self._links.upward():
            _add_carried(
                self._pivots[class_index],
                self._carried[class_index],
                self.slopes[class_index],
                reduced[class_index],
            )
            _factor(self._pivots[class_index], self._gains[class_index], siblings, reduced[above])
        return reduced

    def condition(self, reduced: Array, gains: Array) -> None:
        """Turn what `factor` gave into each state's inverse Hessian when the copy that it carries on is
        fixed, and fill `gains` with the derivative of the state with respect to that copy."""
        gains.flat.fill(0)
        for class_index, _, _ in self._links.downward():
            _condition(
                reduced[class_index],
                gains[class_index],
                self._carried[class_index],
                self.slopes[class_index],
                self.inverse_hessian.copies[class_index],
            )

    def solve(self, residuals: Array, out: Array) -> None:
        """out = (R K R')^-1 residuals. The two may be the same array."""
        work = self._work
        if out is not residuals:
            np.copyto(out.flat, residuals.flat)
        work.flat.fill(0)
        for class_index, above, siblings in self._links.upward():
            _add_slope_product(
                out[class_index],
                -1.0,
                self._carried[class_index],
                self.slopes[class_index],
                work[class_index],
            )
            _forward(out[class_index], self._gains[class_index], siblings, work[above])
        work.flat.fill(0)
        for class_index, above, siblings in self._links.downward():
            _backward(
                out[class_index], self._pivots[class_index], self._gains[class_index], siblings, work[above]
            )
            _add_transposed_slope_product(
                work[class_index], self._carried[class_index], self.slopes[class_index], out[class_index]
            )

    def multiply(self, values: Sides) -> None:
        """values = K values, for each node by itself."""
        for class_index in self._links.linked():
            u, x, carried, slopes = (
                values.copies[class_index],
                values.states[class_index],
                self._carried[class_index],
                self.slopes,
            )
            _add_transposed_slope_product(x, carried, slopes[class_index], u)
            x *= self.inverse_hessian.states[class_index]
            u *= self.inverse_hessian.copies[class_index]
            _add_slope_product(u, 1.0, carried, slopes[class_index], x)


@kernel
def _add_carried(copies: Floats, carried: Carried, slopes: Floats, states: Floats) -> None:
    for node in range(len(copies)):
        target, slope, source = copies[node], slopes[node], states[node]
        for i in range(len(slope)):
            target[carried.copies[i]] += slope[i] * slope[i] * source[carried.states[i]]


@kernel
def _factor(copies: Floats, gains: Floats, siblings: Siblings, states: Floats) -> None:
    """Each copy's h becomes its inverted pivot, and its state's 1 / h grows by p / (the copy's h)."""
    for node in range(len(copies)):
        own, gain, state, branch_probability = (
            copies[node],
            gains[node],
            states[siblings.parent[node]],
            siblings.branch_probability[node],
        )
        for k in range(len(own)):
            j = siblings.copied[k]
            inverse = 1.0 / (own[k] + branch_probability * state[j])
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
def _add_slope_product(copies: Floats, sign: float, carried: Carried, slopes: Floats, states: Floats) -> None:
    for node in range(len(copies)):
        target, slope, source = copies[node], slopes[node], states[node]
        for i in range(len(slope)):
            target[carried.copies[i]] += sign * slope[i] * source[carried.states[i]]


@kernel
def _forward(residuals: Floats, gains: Floats, siblings: Siblings, dx: Floats) -> None:
    for node in range(len(residuals)):
        residual, gain = residuals[node], gains[node]
        state, branch_probability = dx[siblings.parent[node]], siblings.branch_probability[node]
        for k in range(len(residual)):
            j = siblings.copied[k]
            residual[k] += state[j]
            state[j] -= branch_probability * gain[k] * residual[k]


@kernel
def _backward(out: Floats, pivots: Floats, gains: Floats, siblings: Siblings, multipliers: Floats) -> None:
    for node in range(len(out) - 1, -1, -1):
        multiplier, pivot, gain = out[node], pivots[node], gains[node]
        state, branch_probability = multipliers[siblings.parent[node]], siblings.branch_probability[node]
        for k in range(len(multiplier)):
            j = siblings.copied[k]
            multiplier[k] = pivot[k] * multiplier[k] + gain[k] * state[j]
            state[j] -= branch_probability * multiplier[k]


@kernel
def _add_transposed_slope_product(
    states: Floats, carried: Carried, slopes: Floats, multipliers: Floats
) -> None:
    for node in range(len(states)):
        target, slope, source = states[node], slopes[node], multipliers[node]
        for i in range(len(slope)):
            target[carried.states[i]] += slope[i] * source[carried.copies[i]]
