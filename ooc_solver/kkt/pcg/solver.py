"""The method of Castro, Escudero and Monge, applied to the Newton system of the compact model.

Each child gets a copy u of the parent's states x that it touches. The blocks are then independent but for
the linking rows u - x = 0, whose matrix is R. With K the blocks' inverse Hessian (see `blocks`), the
multipliers of those rows solve

    S multipliers = -(du - dx with multipliers of zero),    S = R K R' = E - C' B^-1 C

A state's direction is the mean of its own and its copies', so what PCG leaves undone is an error in the
rows alone. The next iteration sees it as primal infeasibility.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.kkt.backend import (
    SLOTS,
    Backend,
    NodeMatrix,
    Progress,
    Residents,
    RunPass,
    Solved,
    TreeMatrix,
    Weights,
)
from ooc_solver.kkt.pcg.blocks import SplitBlocks
from ooc_solver.kkt.pcg.condensed import BlockChains, CondensedBlocks
from ooc_solver.kkt.pcg.coupled import Coupled
from ooc_solver.kkt.pcg.gradients import Gradients
from ooc_solver.kkt.pcg.links import Array, Links, Sides
from ooc_solver.kkt.pcg.sharing import Sharing
from ooc_solver.kkt.pcg.tolerance import Adaptive, Scheduled
from ooc_solver.kkt.pcg.tridiagonal import Tridiagonal
from ooc_solver.linalg import products
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.problem import Problem
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.sizes import MIB

KERNEL_BYTES = 40 * MIB  # what compiling them adds to a first run
FEW_STEPS = 2  # a solve of more shows that the preconditioner is not exact
NEAR = 1.0  # at a larger relative gap, long steps matter more
IDLE_PASS = 64  # resident products make no pass; an empty one after so many lets the solve be stopped


class Preconditioner(Protocol):
    """An approximation of S that stays in memory. Nothing large is allocated before `prepare`."""

    is_exact: bool  # but for rounding

    @property
    def description(self) -> str: ...

    @property
    def resident_bytes(self) -> int: ...

    @property
    def work(self) -> int:
        """Estimated nanoseconds for a solve."""

    def collected(self, class_index: int) -> int:
        """How many numbers `collect` stores for a node."""

    def buffer_bytes(self, class_index: int) -> int: ...

    def prepare(self) -> None: ...

    def collect(self, nodes: Nodes, terms: Terms, copy_theta: Floats, state_theta: Floats) -> None:
        """Store what is needed of some nodes, whose blocks have just been factored."""

    def factor(self) -> None: ...

    def solve(self, residuals: Array, out: Array) -> None: ...


@dataclass(frozen=True)
class PcgSettings:
    """The first three are the user's options. The plan settles whether each node's K stays in memory."""

    preconditioner: str = "coupled"
    series_terms: int = 1
    schedule: tuple[float, float, float] | None = None
    condenses: bool = False


@dataclass(frozen=True)
class _MultiplyBlocks(Pass):
    """out = K multipliers, as a pass over the stored factors."""

    blocks: SplitBlocks
    multipliers: Sides
    out: Sides

    @property
    def inputs(self) -> Sequence[Array]:
        return self.multipliers

    def down(self, nodes: Nodes) -> None:
        self.blocks.multiply(nodes, self.multipliers, self.out)


class _Idle(Pass):
    """Gives the workers a chance to poll."""


class PcgBackend(Backend):
    name = "pcg"

    def __init__(self, problem: Problem, shapes: Sequence[Shape], settings: PcgSettings) -> None:
        self.settings, self.links = settings, Links(problem, shapes)
        self._classes = problem.classes
        self._blocks = SplitBlocks(shapes, settings.condenses)
        self._condensed = CondensedBlocks(self.links) if settings.condenses else None
        self.preconditioner = self._choose_preconditioner()
        self._tolerance = Scheduled(*settings.schedule) if settings.schedule else Adaptive()
        self.products = self._reported = 0
        self._radius = 0.0
        self._solved: Weights = {}
        self._is_near = False

    def _choose_preconditioner(self) -> Preconditioner:
        if self.settings.preconditioner == "tridiagonal":
            return Tridiagonal(self.links)
        if self._condensed:
            return BlockChains(self.links, self._condensed)
        return Coupled(self.links, with_long_rows=True)

    def without_long_rows(self) -> "PcgBackend":
        """A leaner form, which shares this one's ordering of the blocks. Only one of them may be used."""
        lean = copy(self)
        lean.preconditioner = Coupled(self.links, with_long_rows=False)
        return lean

    @property
    def description(self) -> str:
        terms = f" in a series of {self.settings.series_terms} terms" * (self.settings.series_terms > 1)
        blocks = "resident condensed blocks" if self._condensed else "a pass for each product"
        return f"{self.preconditioner.description}{terms}, {blocks}"

    def needs(self) -> Needs:
        blocks, links, class_indices = self._blocks, self.links, range(len(self.links.counts))
        vectors = Gradients.resident_bytes(links, self.settings.series_terms) + Sharing.resident_bytes(links)
        vectors += SLOTS * (links.copy_bytes + links.state_bytes) + 2 * links.state_bytes
        components = {
            "pcg_kernels": KERNEL_BYTES,
            "preconditioner": self.preconditioner.resident_bytes,
            "pcg_vectors": vectors + links.resident_bytes,
        }
        if self._condensed:
            components["condensed_blocks"] = self._condensed.resident_bytes
        copies, states = np.array(links.copies), np.array(links.states)
        temporaries = np.array([self.preconditioner.buffer_bytes(index) for index in class_indices])
        needs = blocks.needs() + Needs(
            passes={_MultiplyBlocks: Declaration(), _Idle: Declaration()},
            common=Declaration(
                sends={"copy_theta": states}, temporaries=temporaries + 8 * (copies + 3 * states)
            ),
            exchange_bytes=8 * np.array([self._exchanged(index) for index in class_indices]),
            components=components,
        )
        # Streamed products read the factors and nothing else, so those come first.
        return needs if self._condensed else replace(needs, vectors=needs.vectors[::-1])

    def _exchanged(self, class_index: int) -> int:
        """The most numbers that one pass reads and fills for a node: `MoveAndFactor` or `Predict`."""
        sides = self.links.copies[class_index] + self.links.states[class_index]
        return 1 + 4 * sides + self.preconditioner.collected(class_index) + sides**2 * self.settings.condenses

    @property
    def step_work(self) -> int:
        """Estimated nanoseconds for a step of PCG."""
        product = self._condensed.work if self._condensed else self._blocks.solve_work(self.links.counts)
        return self.settings.series_terms * (product + self.preconditioner.work) + self.links.copy_bytes

    def prepare(self) -> None:
        links = self.links
        self._blocks.prepare()
        links.prepare()
        if self._condensed:
            self._condensed.prepare()
        self.preconditioner.prepare()
        self._sharing = Sharing(links, self._classes)
        self._gradients = Gradients(links, self.settings.series_terms)
        self._on_states, self._state_dx = links.on_states(), links.on_states()
        self._slots = [links.on_sides() for _ in range(SLOTS)]
        self.residents = Residents(
            parts=[self._blocks, *links.arrays],
            factor_inputs=[self._sharing.largest_free_theta],
            substitute_inputs=[self._gradients.multipliers, self._on_states, self._state_dx],
        )

    def take_statistics(self) -> dict[str, Any]:
        statistics = {"products": self.products - self._reported, "radius": self._radius}
        self._reported, self._radius = self.products, 0.0
        return statistics

    def announce(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        if len(matrix.shape.states):
            self._sharing.announce(nodes, matrix.terms)

    def factor(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        terms = matrix.terms
        thetas = self._sharing.thetas(nodes, terms)
        self._blocks.factor_split(nodes, terms, *thetas)
        if self._condensed:
            self._blocks.condense(nodes, nodes.rows(self._condensed.blocks))
        self.preconditioner.collect(nodes, terms, *thetas)

    def complete(self, run: RunPass, matrix: TreeMatrix, progress: Progress) -> None:
        self._solved = {}
        self._is_near = progress.gap < NEAR
        self._tolerance.advance(progress)
        if not self.preconditioner.is_exact:
            self._sharing.regularise_free_states(progress.mu)
        self.preconditioner.factor()

    def eliminate(self, nodes: Nodes, matrix: NodeMatrix, slot: int, rhs: Reduced) -> None:
        blocks = self._blocks
        solution = blocks.solve(nodes, matrix.terms, blocks.store(nodes, slot, rhs), blocks.new(nodes))
        blocks.copy_linked(nodes, solution, self._slots[slot])

    def solve(self, run: RunPass, weights: Weights, eliminated: Totals) -> Solved:
        gradients, solved, self._solved = self._gradients, self._solved, {}
        if not (solved and solved.items() < weights.items()):  # a corrector goes on from its predictor
            gradients.restart()
            solved = {}
        for slot in weights:
            if slot not in solved:
                self.links.add_residuals(gradients.residual, -weights[slot], self._slots[slot])
        gradients.run(partial(self.multiply, run), self.preconditioner.solve, self._tolerance.is_met)
        self._solved, self._radius = dict(weights), max(self._radius, gradients.radius())
        self.links.scatter(gradients.multipliers, self._on_states)
        self._sharing.shifts(gradients.residual, self._state_dx)
        is_inexact = self._is_near and gradients.steps > FEW_STEPS
        return Solved(weights, 4 * gradients.largest_residual(), is_inexact)

    def multiply(self, run: RunPass, multipliers: Array, out: Array) -> None:
        """out = S multipliers"""
        self.links.scatter(multipliers, self._on_states)
        given, dx = Sides(multipliers, self._on_states), Sides(out, self._state_dx)
        self.products += 1
        if not self._condensed:
            run(_MultiplyBlocks(self._blocks, given, dx))
        else:
            self._condensed.multiply(given, dx)
            if self.products % IDLE_PASS == 0:
                run(_Idle())
        self.links.subtract_states(out, self._state_dx)

    def substitute(self, nodes: Nodes, matrix: NodeMatrix, solved: Solved, out: Reduced) -> None:
        blocks, terms = self._blocks, matrix.terms
        rhs = blocks.mix(nodes, solved.weights)
        blocks.subtract_multipliers(nodes, rhs, Sides(self._gradients.multipliers, self._on_states))
        solution = blocks.solve(nodes, terms, rhs, rhs._replace(rows=out.rows))
        states = self.links.shapes[nodes.class_index].augmented_states
        products.add_at(solution.augmented, states, 1.0, nodes.rows(self._state_dx))
        blocks.copy_solution(nodes, terms, solution, out)
