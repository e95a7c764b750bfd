"""The split-variable form: each node has a free copy of the parent's states that it touches.

T moves into W, on the copies, and a linking row for each copy reads (the parent's state) - copy = 0.
Carried columns and rows become ordinary ones, since they are states like any other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.info import sizes
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View

_ADDED = dict(cost=0.0, lower=-np.inf, upper=np.inf, row_lower=0.0, row_upper=0.0)


class Split(View):
    """A class's copies are its last columns and its linking rows its last rows, both in the order of T."""

    def __init__(self, source: Problem) -> None:
        classes = [_split_class(c, source.classes[max(c.parent, 0)].columns) for c in source.classes]
        super().__init__(source, classes)

    def variants(self, segment: Segment, field: str) -> Ints:
        """A variant of W is a pair: one of the source's W, and one of its T."""
        if field != "W":
            return self.source.variants(segment, field)
        fields, pair = self.source.classes[segment.class_index].fields, np.zeros(segment.size, np.int64)
        for name in ("W", "T"):
            if fields[name].varies:
                pair = pair * fields[name].variants + self.source.variants(segment, name)
        return pair

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if field != "W":
            return self.source.table(class_index, field, rows)
        fields, parts = self.source.classes[class_index].fields, []
        for name in ("T", "W"):
            if fields[name].varies:
                distinct, index = np.unique(rows % fields[name].variants, return_inverse=True)
                parts.append(self.source.table(class_index, name, distinct)[index])
                rows = rows // fields[name].variants
        return np.hstack(parts[::-1])


def split_sizes(problem: Problem) -> dict[str, int]:
    """The keys of `sizes`, and `linking_rows`, which are among the constraints."""
    split = Split(problem)
    return sizes(split) | {"linking_rows": sum(int(c.count) * len(c.T) for c in split.classes)}


def _split_class(node_class: NodeClass, above: Names) -> NodeClass:
    W, T, fields = node_class.W, node_class.T, dict(node_class.fields)
    states, copy = np.unique(T.columns, return_inverse=True)
    copies, links = (len(names) + np.arange(len(states)) for names in (node_class.columns, node_class.rows))
    for name, value in _ADDED.items():
        fields[name] = replace(fields[name], base=np.append(fields[name].base, np.full(len(states), value)))
    rows, columns = np.concatenate([W.rows, T.rows, links]), np.concatenate([W.columns, copies[copy], copies])
    order = np.lexsort((rows, columns))
    own, inherited = fields["W"], fields["T"]
    fields["W"] = Field(
        np.concatenate([own.base, inherited.base, -np.ones(len(states))])[order],
        np.argsort(order)[np.append(own.varying, len(W) + inherited.varying)].astype(np.int32),
        (own.variants if own.varies else 1) * (inherited.variants if inherited.varies else 1),
    )
    fields["T"] = Field(np.ones(len(states)))
    return replace(
        node_class,
        columns=_extended(node_class.columns, above, states, "copy"),
        rows=_extended(node_class.rows, above, states, "link"),
        W=Pattern(rows[order].astype(np.int32), columns[order].astype(np.int32)),
        T=Pattern(links.astype(np.int32), states.astype(np.int32)),
        fields=fields,
        carried=0,
    )


def _extended(own: Names, above: Names, states: Ints, suffix: str) -> Names:
    def load() -> Iterator[bytes]:
        return own.inserted(len(own), [f"{name}_{suffix}" for name in above.take(states)]).pieces()

    return Names(len(own) + len(states), load)
