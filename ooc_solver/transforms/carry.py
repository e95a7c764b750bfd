"""Carry a column down the tree as a state, so that a row can reach past its node's parent.

A class gets a free copy of each ancestor's column that it must hold, and a row that ties the copy to the
parent's. All of this is done on the patterns of classes, never on nodes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Field, NodeClass, Pattern

MAX_CARRIED = 2_000_000  # summed over the classes


class Carries:
    """Which columns each class carries. Own columns are numbered class after class, `widths` in each.

    Class `holders[i]` must hold `columns[i]`, which is its own or an ancestor's. A row that uses an
    ancestor's column needs its parent class to hold it; a quadratic term needs its own class to.
    """

    def __init__(self, parents: Sequence[int], widths: Ints, holders: Ints, columns: Ints) -> None:
        self._parents = parents
        self._starts = np.concatenate([[0], np.cumsum(widths)]).astype(np.int64)
        foreign = columns < self._starts[holders]
        order = np.argsort(holders[foreign], kind="stable")
        edges = np.searchsorted(holders[foreign][order], np.arange(1, len(parents)))
        self.carried: list[Ints] = np.split(columns[foreign][order].astype(np.int64), edges)
        total = 0
        for class_index in range(len(parents) - 1, 0, -1):
            if not len(self.carried[class_index]):
                continue
            parent, held = parents[class_index], np.unique(self.carried[class_index])
            self.carried[class_index] = held
            self.carried[parent] = np.concatenate([self.carried[parent], held[held < self._starts[parent]]])
            if (total := total + len(held)) > MAX_CARRIED:
                raise InputError(
                    f"rows or quadratic terms reach so far back that more than the limit of {MAX_CARRIED:,} "
                    "columns would be carried; pass running totals from stage to stage instead"
                )
        self._firsts = np.cumsum([0] + [len(held) for held in self.carried])
        self._cells = np.concatenate([k * self._starts[-1] + held for k, held in enumerate(self.carried)])

    def positions(self, holders: Ints, columns: Ints) -> Ints:
        """Where each class has each column: its own come first, then the carried ones."""
        starts = self._starts[holders]
        copies = np.searchsorted(self._cells, holders * self._starts[-1] + columns) - self._firsts[holders]
        return np.where(columns < starts, self._starts[holders + 1] - starts + copies, columns - starts)

    def sources(self, class_index: int) -> Ints:
        """The column of the parent class that each carried column copies."""
        held = self.carried[class_index]
        return self.positions(np.full(len(held), self._parents[class_index]), held) if len(held) else held


def add_copies(node_class: NodeClass, sources: Ints, names: Iterable[str]) -> NodeClass:
    """The class with a column and a row `x_carried - x_parent[source] = 0` for each source.

    Its W and Q may already refer to the new columns. The tables of its fields stay valid.
    """
    count = len(sources)
    if not count:
        return node_class
    rows = len(node_class.rows) + np.arange(count)
    fields = dict(node_class.fields)
    for name, value in dict(cost=0.0, lower=-np.inf, upper=np.inf, row_lower=0.0, row_upper=0.0).items():
        fields[name] = replace(fields[name], base=np.append(fields[name].base, np.full(count, value)))
    columns = len(node_class.columns) + np.arange(count)
    W, fields["W"] = _with_entries(node_class.W, fields["W"], rows, columns, np.ones(count))
    T, fields["T"] = _with_entries(node_class.T, fields["T"], rows, sources, -np.ones(count))
    labels = [f"{name} (carried)" for name in names]
    return replace(
        node_class,
        columns=node_class.columns.inserted(len(node_class.columns), labels),
        rows=node_class.rows.inserted(len(node_class.rows), labels),
        W=W,
        T=T,
        fields=fields,
        carried=count,
    )


def copied_columns(node_class: NodeClass) -> Ints:
    """The column of the parent class that each carried column copies, read back from the copy rows."""
    copies = node_class.T.rows >= len(node_class.rows) - node_class.carried
    return node_class.T.columns[copies][np.argsort(node_class.T.rows[copies])]


def _with_entries(
    pattern: Pattern, field: Field, rows: Ints, columns: Ints, values: Floats
) -> tuple[Pattern, Field]:
    rows, columns = np.append(pattern.rows, rows), np.append(pattern.columns, columns)
    order = np.lexsort((rows, columns))
    varying = np.argsort(order)[field.varying].astype(np.int32)
    return (
        Pattern(rows[order].astype(np.int32), columns[order].astype(np.int32)),
        Field(np.append(field.base, values)[order], varying, field.variants),
    )
