"""A model with more columns and rows in its classes, whose values may be taken from its own tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.naming import NameSearch
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.model.transform import Transform

_NONE = np.zeros(0, np.int32)


class VariantTable(NamedTuple):
    """Values that differ by node. `variants` gives each node's row, and `rows` the values in some rows."""

    length: int
    variants: Callable[[Segment], Ints]
    rows: Callable[[Ints], Floats]

    @classmethod
    def by_node(cls, count: int, rows: Callable[[Ints], Floats]) -> "VariantTable":
        return cls(count, lambda segment: np.arange(segment.start, segment.stop), rows)

    def of_nodes(self, class_index: int, nodes: Ints) -> Floats:
        """A row for each of some ascending nodes."""
        variants = self.variants(Segment(class_index, int(nodes[0]), int(nodes[-1]) + 1))[nodes - nodes[0]]
        distinct, index = np.unique(variants, return_inverse=True)
        return self.rows(distinct)[index]


class Piece(NamedTuple):
    """Part of a field's vector: `base`, except that the `varying` positions hold offset + scale * table."""

    base: Floats
    table: VariantTable | None = None
    varying: Ints = _NONE
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, values: "Piece | ArrayLike", count: int = 1) -> "Piece":
        return values if isinstance(values, Piece) else cls(np.full(count, values, float))

    @classmethod
    def varying_as(cls, table: VariantTable) -> "Piece":
        """A value for each column of a table."""
        base = table.rows(np.zeros(1, np.int64))[0]
        return cls(base, table, np.arange(len(base)))

    def times(self, factor: float) -> "Piece":
        if not factor:
            return Piece(0 * self.base)
        return self._replace(base=factor * self.base, scale=factor * self.scale, offset=factor * self.offset)

    def plus(self, offset: float) -> "Piece":
        return self._replace(base=self.base + offset, offset=self.offset + offset)

    def nonzero(self) -> tuple[Ints, "Piece"]:
        """The positions that are not zero in every node, and the piece with just those."""
        positions = np.union1d(np.flatnonzero(self.base), self.varying)
        return positions, self._replace(
            base=self.base[positions], varying=positions.searchsorted(self.varying)
        )


class Extension:
    """The columns and rows to add to one class. `own` has the fields of the model itself.

    New columns and rows are numbered after all the model's. In the end they go before the carried ones.
    """

    def __init__(self, problem: Problem, class_index: int) -> None:
        self._class = node_class = problem.classes[class_index]
        self.own = {name: _own_piece(problem, class_index, name) for name in FIELDS}
        self._pieces = {name: [piece] for name, piece in self.own.items()}
        patterns = {name: getattr(node_class, name) for name in ("W", "T", "Q", "summed")}
        self._entries = {name: [(p.rows, p.columns)] for name, p in patterns.items()}
        self._names: dict[str, list[str]] = {"columns": [], "rows": []}
        self.cost_rows: list[int] = []

    def scale_objective(self, factor: float) -> None:
        """Multiply the model's own costs and constant."""
        for name in ("cost", "constant"):
            self._pieces[name][0] = self.own[name].times(factor)

    def add_columns(
        self, names: Sequence[str], lower: float = -np.inf, upper: float = np.inf, cost: float = 0.0
    ) -> Ints:
        for name, value in dict(lower=lower, upper=upper, cost=cost).items():
            self._pieces[name].append(Piece.of(value, len(names)))
        return self._name("columns", names)

    def add_row(self, name: str, lower: Piece | float, upper: Piece | float) -> int:
        self._pieces["row_lower"].append(Piece.of(lower))
        self._pieces["row_upper"].append(Piece.of(upper))
        return int(self._name("rows", [name])[0])

    def put(self, matrix: str, row: int, columns: Ints, values: Piece | ArrayLike) -> None:
        """Entries of W, or of T on the parent's columns."""
        self._entries[matrix].append((np.full(len(columns), row), columns))
        self._pieces[matrix].append(Piece.of(values, len(columns)))

    def sum_into(self, row_of_root: int, columns: Ints) -> None:
        self._entries["summed"].append((np.full(len(columns), row_of_root), columns))

    def numbers(self, lines: str) -> Ints:
        """Where each of the "columns" or "rows" ends up."""
        count, carried, added = len(getattr(self._class, lines)), self._class.carried, len(self._names[lines])
        own = np.arange(count - carried)
        return np.concatenate([own, len(own) + added + np.arange(carried), len(own) + np.arange(added)])

    def finish(self, parent: "Extension", root: "Extension") -> tuple[NodeClass, dict[str, list[Piece]]]:
        """The class, and for each field the pieces that vary, with `varying` among the field's own."""
        columns, rows = self.numbers("columns"), self.numbers("rows")
        places = dict.fromkeys(("cost", "lower", "upper"), columns) | {"constant": np.arange(1)}
        places |= dict.fromkeys(("row_lower", "row_upper"), rows)
        ends = {"W": (rows, columns), "T": (rows, parent.numbers("columns")), "Q": (columns, columns)}
        parts: dict[str, object] = {lines: self._all_names(lines) for lines in self._names}
        for name, numbers in (ends | {"summed": (root.numbers("rows"), columns)}).items():
            found = zip(numbers, zip(*self._entries[name], strict=True), strict=True)
            i, j = (number[np.concatenate(end)].astype(np.int32) for number, end in found)
            order = np.lexsort((i, j))
            parts[name], places[name] = Pattern(i[order], j[order]), np.argsort(order)
        parts["cost_rows"] = tuple(rows[self.cost_rows].tolist())
        fields, varying = {}, {}
        for name, pieces in self._pieces.items():
            fields[name], varying[name] = _field(pieces, places[name], self._class.count)
        return replace(self._class, fields=fields, **parts), varying  # type: ignore[arg-type]

    def _name(self, lines: str, names: Sequence[str]) -> Ints:
        first = len(getattr(self._class, lines)) + len(self._names[lines])
        self._names[lines] += names
        return first + np.arange(len(names))

    def _all_names(self, lines: str) -> Names:
        old, new = getattr(self._class, lines), self._names[lines]
        if not new:
            return old
        taken = NameSearch(old, len(old))
        for number, name in enumerate(new):
            if taken.position(name) is not None or new.index(name) < number:
                raise InputError(f"the {lines} of {self._class.name} would have the name {name!r} twice")
        return old.inserted(len(old) - self._class.carried, new)


class Extended(Transform):
    """The added columns and rows change the optimum, so this is the model that is judged, not its source.

    A field that varies with several tables has a variant for each node.
    """

    is_extended = True

    def __init__(self, source: Problem, extensions: Sequence[Extension]) -> None:
        parents = (extensions[max(node_class.parent, 0)] for node_class in source.classes)
        finished = [
            own.finish(parent, extensions[0]) for own, parent in zip(extensions, parents, strict=True)
        ]
        super().__init__(source, [node_class for node_class, _ in finished])
        self._pieces = [pieces for _, pieces in finished]

    def backward(self, solution: Solution) -> Solution:
        """Drops the added columns and rows. The point stays feasible, but its duals need not."""

        def read(segment: Segment) -> Values:
            parts = zip(solution.read(segment), self._added(segment.class_index), strict=True)
            return Values(*(np.delete(part, at + np.arange(count), axis=1) for part, (at, count) in parts))

        return DerivedSolution(read)

    def forward(self, solution: Solution) -> Solution:
        """The added columns and all added multipliers are zero, so the added rows need not hold."""

        def read(segment: Segment) -> Values:
            parts = zip(solution.read(segment), self._added(segment.class_index), strict=True)
            return Values(*(np.insert(part, np.full(count, at), 0.0, axis=1) for part, (at, count) in parts))

        return DerivedSolution(read)

    def _added(self, class_index: int) -> list[tuple[int, int]]:
        """For x, y and z: where the added positions begin, and how many there are."""
        old, new = self.source.classes[class_index], self.classes[class_index]
        columns = len(old.columns) - old.carried, len(new.columns) - len(old.columns)
        return [columns, (len(old.rows) - old.carried, len(new.rows) - len(old.rows)), columns]

    def variants(self, segment: Segment, field: str) -> Ints:
        table, *others = _tables(self._pieces[segment.class_index][field])
        return np.arange(segment.start, segment.stop) if others else table.variants(segment)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        pieces, width = self._pieces[class_index][field], len(self.classes[class_index].fields[field].varying)
        tables, values = _tables(pieces), np.empty((len(rows), width))
        for table in tables:
            found = table.rows(rows) if len(tables) == 1 else table.of_nodes(class_index, rows)
            for piece in (piece for piece in pieces if piece.table is table):
                if (piece.scale, piece.offset, len(piece.varying)) == (1, 0, width):
                    return found  # the table as it is, since its columns keep their order
                values[:, piece.varying] = piece.offset + piece.scale * found
        return values

    @property
    def resident_bytes(self) -> int:
        pieces = (piece for fields in self._pieces for pieces in fields.values() for piece in pieces)
        return super().resident_bytes + sum(2**10 + 8 * len(piece.varying) for piece in pieces)


def _own_piece(problem: Problem, class_index: int, name: str) -> Piece:
    field = problem.classes[class_index].fields[name]
    if not field.varies:
        return Piece(field.base)
    table = VariantTable(
        field.variants, partial(problem.variants, field=name), partial(problem.table, class_index, name)
    )
    return Piece(field.base, table, field.varying)


def _tables(pieces: Sequence[Piece]) -> list[VariantTable]:
    return list(dict.fromkeys(piece.table for piece in pieces if piece.table is not None))


def _field(pieces: list[Piece], places: Ints, nodes: int) -> tuple[Field, list[Piece]]:
    base = np.empty(len(places))
    base[places] = np.concatenate([piece.base for piece in pieces])
    starts = np.cumsum([0] + [len(piece.base) for piece in pieces])
    moved = [
        piece._replace(base=np.zeros(0), varying=places[start + piece.varying])
        for piece, start in zip(pieces, starts, strict=False)
        if len(piece.varying)
    ]
    varying = np.sort(np.concatenate([_NONE, *(piece.varying for piece in moved)])).astype(np.int32)
    lengths = [table.length for table in _tables(moved)]
    field = Field(base, varying, nodes if len(lengths) > 1 else max(lengths, default=1))
    return field, [piece._replace(varying=varying.searchsorted(piece.varying)) for piece in moved]
