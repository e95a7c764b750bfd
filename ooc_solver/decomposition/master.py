"""One node's program with its cuts."""

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.decomposition.data import SegmentData
from ooc_solver.decomposition.layout import FEASIBILITY, OPTIMALITY, NodeState
from ooc_solver.decomposition.recourse import Outcome, solve_subproblem
from ooc_solver.decomposition.simplex import BASIC, Basis, LinearProgram, Simplex
from ooc_solver.decomposition.simplex import FEASIBILITY as TOLERANCE

SMALLEST_GAIN, ROUNDING = 2 * TOLERANCE, 1e-13  # of a new cut: absolute, and beside its terms


class Master:
    """Its columns are the node's, the recourse of each group, and one fixed at zero that pads the slopes."""

    def __init__(self, data: SegmentData, node: int, memory: NodeState, bases: Basis) -> None:
        self._data, self._node, self._storage = data, node, data.storage
        self.memory, self.basis = NodeState(*(array[node] for array in memory)), bases[node]
        self._count = self._storage.columns + self._storage.groups + 1
        self._first_slot = self._count + self._storage.rows
        self._slopes = self.memory.slope.reshape(self._storage.slots, self._storage.width)

    def solve(self, simplex: Simplex, reach: float, fixed: tuple[Ints, Floats] | None = None) -> None:
        """`fixed` has some columns, and the values to hold them at."""
        memory, own, count = self.memory, self._storage.columns, self._count
        slots = np.flatnonzero(memory.owner)
        program, has_cut, parent_terms = self._program(slots)
        if fixed is not None:
            program.lower[fixed[0]] = program.upper[fixed[0]] = fixed[1]
        places = np.append(np.arange(self._first_slot), self._first_slot + slots)
        outcome, x, duals, basis = solve_subproblem(simplex, program, self.basis[places], own, reach)
        if fixed is not None:
            x[fixed[0]] = fixed[1]  # exactly, even if they are basic
        if outcome == Outcome.BOUNDED and memory.members[~has_cut].any():
            outcome = Outcome.TENTATIVE
        memory.outcome[0], memory.x[:], memory.recourse[:] = outcome, x[:own], x[own : count - 1]
        memory.duals[:], memory.weights[:] = duals[count : self._first_slot], 0
        memory.weights[slots] = duals[self._first_slot :]
        if basis is not None:
            self.basis[places] = basis
        # The dual objective for a parent at zero: unlike the primal's, it loses nothing to a huge x.
        bounds = np.where(duals > 0, program.lower, program.upper)
        bounds[count : self._first_slot] += parent_terms
        memory.bound[0] = duals @ np.where(np.isfinite(bounds), bounds, 0.0)

    def _program(self, slots: Ints) -> tuple[LinearProgram, np.ndarray, Floats]:
        data, node, storage, memory = self._data, self._node, self._storage, self.memory
        group, cut_type = np.divmod(memory.owner[slots].astype(int) - 1, 2)
        has_cut = np.bincount(group[cut_type == OPTIMALITY], minlength=storage.groups) > 0
        far, parent_terms = np.where(has_cut, np.inf, 0.0), data.parent_terms(node, memory.seen)
        values = np.column_stack([-self._slopes[slots], cut_type == OPTIMALITY])
        columns, is_kept = np.column_stack([storage.supports[group], storage.columns + group]), values != 0
        lower, upper, row_lower, row_upper = (
            data.field(name, node) for name in ("lower", "upper", "row_lower", "row_upper")
        )
        patterns = data.patterns
        program = LinearProgram(
            np.concatenate([data.cost(node), has_cut, [0.0]]),
            np.concatenate([lower, -far, [0.0], row_lower - parent_terms, memory.intercept[slots]]),
            np.concatenate([upper, far, [0.0], row_upper - parent_terms, np.full(len(slots), np.inf)]),
            np.append(patterns.starts, patterns.starts[-1] + np.cumsum(is_kept.sum(axis=1))),
            np.append(patterns.columns, columns[is_kept]),
            np.append(data.field("W", node), values[is_kept]),
        )
        return program, has_cut, parent_terms

    def add_cuts(self, cuts_below: Floats, born: Floats, cut_age: int, forgets: bool) -> int:
        """Take those of the children's cuts that x violates. With `forgets`, they replace earlier ones."""
        memory, storage = self.memory, self._storage
        cuts_below = cuts_below.reshape(storage.groups, 2, storage.width + 2)
        slopes, intercepts, givers = cuts_below[..., :-2], cuts_below[..., -2], cuts_below[..., -1]
        terms = slopes[:, OPTIMALITY] * np.append(memory.x, 0.0)[storage.supports]
        gain = intercepts[:, OPTIMALITY] + terms.sum(axis=1) - memory.recourse
        owners = 1 + np.arange(2 * storage.groups).reshape(-1, 2)
        is_first = (
            np.bincount(memory.owner.astype(int), minlength=owners.size + 1)[owners[:, OPTIMALITY]] == 0
        )
        is_new = givers > 0
        is_new[:, OPTIMALITY] &= (givers[:, OPTIMALITY] == memory.members) & (
            is_first | (gain > SMALLEST_GAIN + ROUNDING * (abs(terms).sum(axis=1) + abs(memory.recourse)))
        )
        is_new[:, OPTIMALITY] &= ~is_new[:, FEASIBILITY]
        if not (count := int(is_new.sum())):
            return 0
        if forgets:
            memory.owner[np.isin(memory.owner, owners[is_new[:, OPTIMALITY], OPTIMALITY])] = 0
        slots = self._free_slots(count, cut_age)
        born[slots] = memory.owner[slots] = owners[is_new]
        memory.intercept[slots], self._slopes[slots] = intercepts[is_new], slopes[is_new]
        memory.idle[slots], self.basis[self._first_slot + slots] = 0, BASIC
        return count

    def _free_slots(self, count: int, cut_age: int) -> Ints:
        """Drop the cuts that have long been slack, and then the slackest if there is still no room."""
        memory = self.memory
        binds = (self.basis[self._first_slot :] != BASIC) | (memory.weights != 0)
        memory.idle[:] = np.where(binds, 0, memory.idle + 1)
        memory.owner[memory.idle > cut_age] = 0
        return np.argsort(np.where(memory.owner == 0, -np.inf, -memory.idle), kind="stable")[:count]
