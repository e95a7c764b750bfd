"""The preconditioner for wide states: chains that hold the short rows, and a low-rank part for the long ones.

Let K0 be the blocks with their short rows alone, and M = R K0 R' the chains. With U = R K0 H', Woodbury gives

    S^-1 = M^-1 + M^-1 U C^-1 U' M^-1,    C = (the long rows' normal matrix) + H G H'

where G is the inverse Hessian of the states and copies, subject to the short rows and all links. C is
factored whole if the tree has few long rows, and is otherwise taken by its diagonal.
"""

import math

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg import capacitance, long_rows, short_rows
from ooc_solver.kkt.pcg.chains import Chains
from ooc_solver.kkt.pcg.links import Array, Links, Sides
from ooc_solver.kkt.pcg.long_rows import Side
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.products import Matrix
from ooc_solver.runtime.visit import Nodes

# C is dense up to the first count of long rows in the tree, and up to the second if it is no larger
# than a vector on the links.
FEW_LONG_ROWS, MOST_WHOLE = 512, 2048


class Coupled:
    def __init__(self, links: Links, with_long_rows: bool) -> None:
        self._links = links
        short = {shape: short_rows.short_rows(shape) for shape in dict.fromkeys(links.shapes)}
        long = {shape: long_rows.long_rows(shape, rows, with_long_rows) for shape, rows in short.items()}
        self._index_bytes = sum(short[shape].nbytes + long[shape].nbytes for shape in short)
        self._short, self._long = [short[s] for s in links.shapes], [long[s] for s in links.shapes]
        self._carried = [rows.carried for rows in self._short]
        self._counts = [len(rows.rows) for rows in self._long]
        self._with_long_rows = [class_index for class_index, count in enumerate(self._counts) if count]
        count = links.bytes_of(self._counts) // 8
        self._is_whole = count <= min(MOST_WHOLE, max(FEW_LONG_ROWS, math.isqrt(links.copy_bytes // 8)))
        self.is_exact = self._is_whole and all(
            long_rows.leave_nothing_out(s, short[s], long[s]) for s in short
        )
        self._widths = (
            [len(rows.on_copies.places) for rows in self._long],
            [len(rows.on_states.places) for rows in self._long],
            [count**2 if self._is_whole else count for count in self._counts],
        )
        form: type[capacitance.Whole | capacitance.Diagonal] = (
            capacitance.Whole if self._is_whole else capacitance.Diagonal
        )
        self._capacitance = form(links, self._long, self._carried)

    @property
    def description(self) -> str:
        rows = " and all long rows" if self._is_whole else " and the long rows' diagonal"
        return "coupled preconditioner of chains" + rows * bool(self._with_long_rows)

    @property
    def resident_bytes(self) -> int:
        links = self._links
        total = self._index_bytes + Chains.resident_bytes(links, self._carried)
        if self._with_long_rows:
            total += sum(map(links.bytes_of, (*self._widths, self._counts)))
            total += links.copy_bytes + links.state_bytes + self._capacitance.resident_bytes
        return total

    def collected(self, class_index: int) -> int:
        own = len(self._carried[class_index].states) + sum(widths[class_index] for widths in self._widths)
        return self._links.copies[class_index] + self._links.states[class_index] + own

    def buffer_bytes(self, class_index: int) -> int:
        return 8 * (self._links.shapes[class_index].rows + len(self._long[class_index].shared.row))

    @property
    def work(self) -> int:
        links = self._links
        chains = (links.copy_bytes + links.state_bytes) // 8
        entries = sum(map(links.bytes_of, self._widths)) // 8
        return 20 * chains + 3 * entries if self._with_long_rows else 6 * chains

    def prepare(self) -> None:
        links = self._links
        self._chains = Chains(links, self._carried)
        on_copies, on_states, self._normal = (links.on_nodes(widths) for widths in self._widths)
        self._H = Sides(on_copies, on_states)
        if self._with_long_rows:
            self._work, self._multipliers = links.on_sides(), links.on_nodes(self._counts)
            self._capacitance.prepare()

    def collect(self, nodes: Nodes, terms: Terms, copy_theta: Floats, state_theta: Floats) -> None:
        short, long = self._short[nodes.class_index], self._long[nodes.class_index]
        copies, states = (nodes.rows(side) for side in self._chains.inverse_hessian)
        copies[:], states[:] = copy_theta, state_theta
        W, s = Matrix(*terms.W[:4]), nodes.temporary((nodes.size, self._links.shapes[nodes.class_index].rows))
        short_rows.row_diagonals(s, short.is_state, terms)
        short_rows.add_to_hessian(copies, short.on_copies, terms.T, s)
        short_rows.add_to_hessian(states, short.on_states, W, s)
        short_rows.add_carrying_rows(copies, states, nodes.rows(self._chains.slopes), short, terms, s)
        ratios = nodes.temporary((nodes.size, len(long.shared.row)))
        long_rows.normal_matrix(nodes.rows(self._normal), ratios, long, terms, s)
        long_rows.assemble(nodes.rows(self._H.copies), long.on_copies, terms.T, ratios)
        long_rows.assemble(nodes.rows(self._H.states), long.on_states, W, ratios)

    def factor(self) -> None:
        conditional = self._chains.factor()
        if self._with_long_rows:
            work = self._work
            self._chains.condition(conditional, work.states)
            self._capacitance.factor(
                capacitance.Inputs(self._normal, self._H, conditional, work.states, work.copies)
            )

    def solve(self, residuals: Array, out: Array) -> None:
        links, chains = self._links, self._chains
        if not self._with_long_rows:
            chains.solve(residuals, out)
            return
        work = self._work
        chains.solve(residuals, work.copies)
        links.scatter(work.copies, work.states)
        chains.multiply(work)
        self._multipliers.flat.fill(0)
        for class_index, side, H, values in self._sides():
            _add_product(self._multipliers[class_index], side, H, values)
        self._capacitance.solve(self._multipliers)
        work.copies.flat.fill(0)
        work.states.flat.fill(0)
        for class_index, side, H, values in self._sides():
            _add_transposed(values, side, H, self._multipliers[class_index])
        chains.multiply(work)
        np.copyto(out.flat, residuals.flat)
        links.add_residuals(out, 1.0, work)
        chains.solve(out, out)

    def _sides(self) -> list[tuple[int, Side, Floats, Floats]]:
        sides = []
        for class_index in self._with_long_rows:
            sides.append(
                (
                    class_index,
                    self._long[class_index].on_copies,
                    self._H.copies[class_index],
                    self._work.copies[class_index],
                )
            )
            sides.append(
                (
                    class_index,
                    self._long[class_index].on_states,
                    self._H.states[class_index],
                    self._work.states[class_index],
                )
            )
        return sides


@kernel
def _add_product(out: Floats, side: Side, H: Floats, values: Floats) -> None:
    for node in range(len(out)):
        h, source = H[node], values[node]
        for row in range(out.shape[1]):
            total = 0.0
            for entry in range(side.starts[row], side.starts[row + 1]):
                total += h[entry] * source[side.places[entry]]
            out[node, row] += total


@kernel
def _add_transposed(out: Floats, side: Side, H: Floats, multipliers: Floats) -> None:
    for node in range(len(out)):
        h, target = H[node], out[node]
        for row in range(multipliers.shape[1]):
            multiplier = multipliers[node, row]
            for entry in range(side.starts[row], side.starts[row + 1]):
                target[side.places[entry]] += h[entry] * multiplier
