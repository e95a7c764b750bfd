"""What the generators share: an evenly branching tree, and the parts of its classes."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment

MOST_STAGES = 10_000
MOST_NODES = 10**100
MOST_ENTRIES = 2**31 - 1  # of one node, since patterns are int32


class RegularTree(Problem):
    """The nodes of a class are shared evenly among the parents, and siblings are equally likely.

    Node i has the variant i modulo the number of variants.
    """

    def __init__(self, name: str, classes: Sequence[NodeClass], maximize: bool = False) -> None:
        super().__init__(
            name, [self._without_single_variants(*numbered) for numbered in enumerate(classes)], maximize
        )
        self._siblings = [1] + [below.count // classes[below.parent].count for below in classes[1:]]

    @abstractmethod
    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """As in `Problem`, but already used while `classes` is being made."""

    def _without_single_variants(self, class_index: int, node_class: NodeClass) -> NodeClass:
        """A field with one variant does not vary."""
        fields = dict(node_class.fields)
        for name, field in fields.items():
            if field.varies and field.variants == 1:
                fields[name] = Field(field.expand(self.table(class_index, name, np.zeros(1, np.int64)))[0])
        return replace(node_class, fields=fields)

    def parents(self, segment: Segment) -> Ints:
        return np.arange(segment.start, segment.stop, dtype=np.int64) // self._siblings[segment.class_index]

    def probabilities(self, segment: Segment) -> Floats:
        return np.full(segment.size, 1 / self._siblings[segment.class_index])

    def variants(self, segment: Segment, field: str) -> Ints:
        nodes = np.arange(segment.start, segment.stop, dtype=np.int64)
        variants = self.classes[segment.class_index].fields[field].variants
        return nodes % variants if variants < segment.stop else nodes

    def first_child(self, class_index: int, parent: int) -> int:
        return int(parent) * self._siblings[class_index]


def whole(name: str, value: int, least: int = 1, most: int = MOST_ENTRIES) -> int:
    """A checked parameter, as a Python int so that counts cannot overflow."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def checked_seed(seed: int) -> int:
    return whole("seed", seed, 0, 2**64 - 1)


def stage_counts(stages: int, branches: int, most_stages: int = MOST_STAGES) -> list[int]:
    """The number of strategic nodes at each stage."""
    stages, branches = whole("stages", stages, most=most_stages), whole("branches", branches)
    if branches ** (stages - 1) > MOST_NODES:
        raise InputError(f"{stages} stages of {branches} branches make more than {MOST_NODES:.0e} scenarios")
    return [branches**stage for stage in range(stages)]


def stage_class(shared: NodeClass, stage: int, count: int) -> NodeClass:
    """A stage whose nodes each have their own variant of every varying field. The root has no T."""
    fields = with_variants(shared, count)
    own = replace(shared, name=f"stage{stage}", parent=stage - 1, count=count, fields=fields)
    return own if stage else replace(own, T=NO_ENTRIES, fields=fields | {"T": NO_VALUES})


def with_variants(shared: NodeClass, variants: int) -> dict[str, Field]:
    """The fields of a class, with this number of variants for each field that varies."""
    fields = shared.fields.items()
    return {name: replace(field, variants=variants) if field.varies else field for name, field in fields}


def check_entries(entries: int, remedy: str) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"one node would have {entries:,} matrix entries, and the limit is {MOST_ENTRIES:,}; "
            f"use fewer {remedy}"
        )


def indexed_names(**shapes: tuple[int, ...]) -> Names:
    """`flow=(2, 3)` gives flow_0_0 to flow_1_2."""

    def load() -> bytes:
        return Names.SEPARATOR.join(
            "_".join((stem, *index))
            for stem, shape in shapes.items()
            for index in product(*(map(str, range(size)) for size in shape))
        ).encode()

    return Names(sum(int(np.prod(shape)) for shape in shapes.values()), load)


def matrix(*blocks: tuple[ArrayLike, ArrayLike, ArrayLike]) -> tuple[Pattern, Floats]:
    """The pattern and values of blocks of (rows, columns, values), each broadcast. Zeros are left out."""
    spread = [np.broadcast_arrays(*block) for block in blocks]
    rows, columns, values = (
        np.concatenate([block[part].ravel() for block in spread], dtype=dtype)
        for part, dtype in enumerate((np.int32, np.int32, np.float64))
    )
    order = np.lexsort((rows, columns))
    order = order[values[order] != 0]
    return Pattern(rows[order], columns[order]), values[order]


def runs(*parts: tuple[int, ArrayLike]) -> Floats:
    """A vector made of (length, value or values) parts."""
    return np.concatenate([np.broadcast_to(values, length) for length, values in parts], dtype=np.float64)


def span(start: int, length: int) -> Ints:
    return np.arange(start, start + length, dtype=np.int32)


NO_ENTRIES = Pattern()
NO_VALUES = Field(np.zeros(0))
NO_CONSTANT = Field(np.zeros(1))
