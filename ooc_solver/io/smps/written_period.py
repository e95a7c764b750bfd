"""One class of nodes as SMPS sees it: names, row types, and the numbers that a stoch file can change."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.io.mps.names import safe_name
from ooc_solver.io.smps.core import BOUNDS
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.model.extents import as_bounds, measure
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment, at_nodes
from ooc_solver.model.validation import ClassSurvey

NO_LIMIT = 1e30
_RESERVED = {*BOUNDS, "BL", "SC", "SI", "OBJ", "RNG", "BND", "MARKER"}


class UniqueNamer:
    """Gives each column and row of all periods a name of its own, in any letter case."""

    def __init__(self) -> None:
        self._taken = set(_RESERVED)

    def __call__(self, name: str, period: int) -> str:
        found, count = safe_name(name), 0
        while found.upper() in self._taken or SectionReader.is_keyword(found):
            count += 1
            found = f"{safe_name(name)}_t{period + 1}" + f".{count}" * (count > 1)
        self._taken.add(found.upper())
        return found


class RandomEntries(NamedTuple):
    """Numbers that differ between nodes: the start of each one's line, and its position in a vector."""

    vector: str
    positions: Ints
    starts: list[str]


class WrittenPeriod:
    """A class of nodes as an SMPS period. `first` holds its first node's vectors, which go in the core.

    A constant becomes the cost of a column that is fixed at one, since SMPS has one constant for all periods.
    """

    def __init__(
        self, problem: Problem, class_index: int, found: ClassSurvey, name: UniqueNamer, above: list[str]
    ) -> None:
        self._problem, self.class_index, self.node_class = problem, class_index, problem.classes[class_index]
        own, self.above, self.name = self.node_class, above, f"T{class_index + 1}"
        self.columns = [name(column, class_index) for column in own.columns.to_list()]
        self.rows = [name(row, class_index) for row in own.rows.to_list()]
        constant = own.fields["constant"]
        needs_one = constant.varies or constant.base[0] or not self.columns
        self.one = name("constant", class_index) if needs_one else None
        self.filler = None if self.rows else name("empty", class_index)
        self._choose_types(found)
        self.first = {key: values[0] for key, values in self.vectors(np.zeros(1, np.int64)).items()}
        self.targets = self._targets()

    def _choose_types(self, found: ClassSurvey) -> None:
        low, high = (measure(self._problem, self.class_index, name) for name in ("row_lower", "row_upper"))
        no_lower, no_upper = low.highest == -np.inf, high.lowest == np.inf
        self._from_above = no_lower | (~no_upper & (low.lowest == -np.inf))
        self.types = np.where(found.equality, "E", np.where(self._from_above, "L", "G"))
        self.is_ranged = ~(found.equality | no_lower | no_upper)
        for row in np.flatnonzero(self.is_ranged & self._from_above & (high.highest == np.inf)):
            raise InputError(
                f"row {self.node_class.rows[row]!r} of {self.node_class.name} lacks its lower "
                "limit in some nodes and its upper one in some, which SMPS cannot express; export to MPS"
            )

    def variants(self, field: str) -> Callable[[Segment], Ints]:
        return partial(self._problem.variants, field=field)

    def vectors(self, nodes: Ints) -> dict[str, Floats]:
        """The fields of some nodes, and their right-hand sides and ranges."""
        problem, found = self._problem, {}
        for name, field in self.node_class.fields.items():
            if field.varies:
                variants = at_nodes(self.variants(name), self.class_index, nodes)
                rows, index = np.unique(variants, return_inverse=True)
                found[name] = field.expand(problem.table(self.class_index, name, rows))[index]
            else:
                found[name] = np.broadcast_to(field.base, (len(nodes), len(field.base)))
        lower, upper = as_bounds(found["row_lower"]), as_bounds(found["row_upper"])
        found |= {"lower": as_bounds(found["lower"]), "upper": as_bounds(found["upper"])}
        with np.errstate(invalid="ignore"):
            return found | {"rhs": np.where(self._from_above, upper, lower), "range": upper - lower}

    def _targets(self) -> list[RandomEntries]:
        own, columns, rows = self.node_class, self.columns, self.rows
        varying = {name: field.varying for name, field in own.fields.items()}
        moves = [np.isin(np.arange(len(rows)), varying[name]) for name in ("row_lower", "row_upper")]
        varying["rhs"] = np.flatnonzero(np.where(self._from_above, moves[1], moves[0]))
        varying["range"] = np.flatnonzero(self.is_ranged & (moves[0] | moves[1]))
        spellings = {
            "cost": lambda at: f"    {columns[at]} OBJ",
            "constant": lambda at: f"    {self.one} OBJ",
            "W": lambda at: f"    {columns[own.W.columns[at]]} {rows[own.W.rows[at]]}",
            "T": lambda at: f"    {self.above[own.T.columns[at]]} {rows[own.T.rows[at]]}",
            "Q": lambda at: f"    {columns[own.Q.columns[at]]} {columns[own.Q.rows[at]]}",
            "rhs": lambda at: f"    RHS {rows[at]}",
            "range": lambda at: f"    RNG {rows[at]}",
            "lower": lambda at: f" LO BND {columns[at]}",
            "upper": lambda at: f" UP BND {columns[at]}",
        }
        return [
            RandomEntries(name, varying[name], [spell(at) for at in varying[name].tolist()])
            for name, spell in spellings.items()
            if len(varying[name])
        ]

    def changes(self, nodes: Ints) -> list[str]:
        """For each of some nodes, the lines of all its numbers that vary."""
        if not self.targets or not len(nodes):
            return [""] * len(nodes)
        vectors, starts = self.vectors(nodes), [start for own in self.targets for start in own.starts]
        table = np.hstack([vectors[own.vector][:, own.positions] for own in self.targets])
        return ["".join(map(line, starts, row)) for row in table.tolist()]


def line(start: str, value: float) -> str:
    return f"{start} {min(max(float(value), -NO_LIMIT), NO_LIMIT) + 0.0!r}\n"
