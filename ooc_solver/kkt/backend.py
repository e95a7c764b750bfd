"""What a solver of the Newton system must do. For every node n with parent a and children c:

    -(D + Q + rho) dx_n + W' dy_n + sum_c p_c T_c' dy_c = r
     T dx_a + W dx_n + delta dy_n                       = rp

p_c is the child's branch probability.
The condensed columns are eliminated beforehand, so right-hand sides and solutions are `Reduced`.
A backend holds a few right-hand sides in numbered slots, and solves for any weighted sum of them.

    pass      announce (down), factor and eliminate slot 0 (up)
              complete
    pass      eliminate other slots (up)
              solve
    pass      substitute (down)

The methods that take `nodes` run inside the caller's passes, so that a backend adds no pass of its own
unless it does so in `complete` or `solve`. A `Solved` is valid until the next solve. A solve whose weights
extend those of the last one may go on from it, so the slots that they share must not have changed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ooc_solver.arrays import Floats
from ooc_solver.kkt.expectations import Border
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.data import NodeData
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes, Pass, Resident

SLOTS = 3
Weights = Mapping[int, float]  # for some slots
RunPass = Callable[[Pass], Totals]


class NodeMatrix(Protocol):
    """The matrix of the system for a run of nodes."""

    shape: Shape
    data: NodeData
    border: Border

    @property
    def terms(self) -> Terms: ...

    @property
    def rho(self) -> Floats:
        """Each node's primal regularisation, which `terms.theta` includes."""

    def zeros(self) -> Reduced:
        """A temporary right-hand side of zeros."""


class TreeMatrix(Protocol):
    def at(self, nodes: Nodes) -> NodeMatrix: ...


class Progress(NamedTuple):
    """How far a point is from the optimum, which tells how well its system must be solved."""

    primal_residual: float
    dual_residual: float
    gap: float
    complementarity: float
    mu: float
    size: float  # (1 + the largest |x|) (1 + the largest |y|)


class Solved(NamedTuple):
    """What `solve` hands to `substitute`."""

    weights: Weights
    accepted_error: float = 0.0  # what an iterative backend chose to leave in the rows
    is_inexact: bool = False  # it took more steps than an exact preconditioner would
    multipliers: tuple[float, ...] = ()  # dy on the expectation rows
    response_weights: tuple[float, ...] = ()


class Residents(NamedTuple):
    """What a backend keeps in the driver's memory. A cluster needs to know; `pcg/` is the example."""

    parts: Sequence[object] = ()  # all that its passes refer to, in the same order in every process
    factor_inputs: Sequence[Resident] = ()
    substitute_inputs: Sequence[Resident] = ()


class Backend(ABC):
    name: str  # as `--linking` takes it. Room for compiling its kernels is the component f"{name}_kernels".
    residents = Residents()
    # Estimated nanoseconds for a node of each class. If given, they decide on centrality correctors.
    factor_work: Sequence[float] = ()

    @property
    def description(self) -> str:
        """For the plan that users read."""
        return self.name

    @abstractmethod
    def needs(self) -> Needs:
        """Its part in the caller's passes is `common`. Nothing large is allocated before `prepare`."""

    @abstractmethod
    def prepare(self) -> None: ...

    def announce(self, nodes: Nodes, matrix: NodeMatrix) -> None:  # noqa: B027
        """Tell the children what their blocks need of these nodes."""

    @abstractmethod
    def factor(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        """Adds to the total `replaced_pivots`."""

    def complete(self, run: RunPass, matrix: TreeMatrix, progress: Progress) -> None:  # noqa: B027
        """The part of the factorisation that spans the tree. It may overwrite all slots but the first."""

    @abstractmethod
    def eliminate(self, nodes: Nodes, matrix: NodeMatrix, slot: int, rhs: Reduced) -> None: ...

    def solve(self, run: RunPass, weights: Weights, eliminated: Totals) -> Solved:
        """The part of a solve that spans the tree. `eliminated` has the totals of the passes so far."""
        return Solved(weights)

    @abstractmethod
    def substitute(self, nodes: Nodes, matrix: NodeMatrix, solved: Solved, out: Reduced) -> None:
        """Fill dy, and dx on the augmented columns, which is zero where they are fixed."""

    def take_statistics(self) -> dict[str, Any]:
        """What happened since the last call, as fields of `IterationRecord`."""
        return {}
