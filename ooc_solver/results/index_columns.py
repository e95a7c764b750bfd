"""The columns of a table that come from names: the name itself, and one for each index."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ooc_solver.arrays import Ints
from ooc_solver.model.families import Dimension, spell_labels
from ooc_solver.results import indexes
from ooc_solver.results.indexes import Placed
from ooc_solver.results.selection import Chosen

Spell = Callable[[str], str]


class IndexColumns:
    """Each column has one list of labels, which joins those of all dimensions of its name.

    A code is a place in that list, or -1 for a name without that index.
    """

    def __init__(self, choices: Iterable[Chosen], reserved: Container[str], spell: Spell) -> None:
        self._reserved, self._spell = reserved, spell
        self._derived: dict[Chosen, Placed] = {}
        self._starts: dict[tuple[str, int], int] = {}  # by column, and by the id of an array of labels
        listed: dict[str, list[NDArray[Any]]] = defaultdict(list)
        counts: dict[str, int] = defaultdict(int)
        for chosen in dict.fromkeys(choices):
            for dimensions in self._dimensions(chosen):
                for column, _, labels in self._levels(dimensions):
                    if (column, id(labels)) not in self._starts:
                        self._starts[column, id(labels)] = counts[column]
                        counts[column] += len(labels)
                        listed[column].append(labels)
        self._labels = {column: _joined(arrays, spell) for column, arrays in listed.items()}
        self.fields = [pa.field(column, labels.type) for column, labels in self._labels.items()]

    def codes(self, chosen: Chosen, start: int, stop: int) -> Ints:
        """For a run of the chosen names, with a row for each column."""
        positions = chosen.positions[start:stop]
        codes = np.full((len(self._labels), len(positions)), -1)
        if not self._labels:
            return codes
        rows = dict(zip(self._labels, codes, strict=True))
        loose = self._derived[chosen]
        run = slice(*loose.which.searchsorted([start, stop]))
        loose = Placed(loose.which[run] - start, loose.dimensions, tuple(own[run] for own in loose.places))
        for which, dimensions, places in (*indexes.recorded(chosen.source, positions), loose):
            for column, axis, labels in self._levels(dimensions):
                first = self._starts[column, id(labels)]
                rows[column][which] = np.where(places[axis] < 0, -1, first + places[axis])
        return codes

    def columns(self, codes: Ints) -> list[Any]:
        pairs = zip(self._labels.values(), codes, strict=True)
        return [labels.take(pa.array(own, mask=own < 0)) for labels, own in pairs]

    def _dimensions(self, chosen: Chosen) -> Iterator[tuple[Dimension, ...]]:
        is_loose = np.ones(len(chosen.positions), bool)
        for family, which in indexes.by_family(chosen.source, chosen.positions):
            is_loose[which] = False
            yield family.dimensions
        texts = pa.array(chosen.source.take(chosen.positions[is_loose]), pa.string())
        self._derived[chosen] = indexes.derived(np.flatnonzero(is_loose), texts)
        yield self._derived[chosen].dimensions

    def _levels(self, dimensions: tuple[Dimension, ...]) -> list[tuple[str, int, NDArray[Any]]]:
        """The column, the axis and the labels of each level."""
        levels = [(axis, *level) for axis, own in enumerate(dimensions) for level in own.levels.items()]
        columns = indexes.free_names((self._spell(str(name)) for _, name, _ in levels), self._reserved)
        return [(column, axis, labels) for column, (axis, _, labels) in zip(columns, levels, strict=True)]


def _joined(arrays: list[NDArray[Any]], spell: Spell) -> Any:
    """Labels of different sorts become text, since a column has one type."""
    kinds = {labels.dtype.kind for labels in arrays}
    for sorts, dtype in (("b", np.bool_), ("iu", np.int64), ("iuf", np.float64)):
        if kinds <= set(sorts):
            return pa.array(np.concatenate(arrays, dtype=dtype))
    if kinds in ({"M"}, {"m"}):
        times, kind = np.concatenate(arrays), kinds.pop()
        # The coarsest exact unit, so that a CSV file has no nine zeros after each second.
        in_units = (times.astype(f"{kind}8[{unit}]") for unit in ("s", "ms", "us", "ns"))
        return pa.array(next((own for own in in_units if np.array_equal(own, times, equal_nan=True)), times))
    return pa.array([spell(text) for labels in arrays for text in spell_labels(labels)], pa.string())
