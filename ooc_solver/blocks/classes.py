"""Sort the blocks of a cut node into classes, and take their values from the node.

Blocks of one size whose patterns nearly agree share a class. It has the union of their patterns, with zeros
where a block lacks an entry, and a field varies wherever two of them differ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.blocks.pieces import ABSENT, BlockLayout, BlockLayouts, NoCutError, Triples
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.tree import BLOCKS
from ooc_solver.runtime.spool import Spool

MATRICES = ("W", "T", "Q")
UNION_GROWTH, UNION_ROOM = 1.25, 200  # the entries that a class may have, beside those of its largest block
MOST_TRIED = 4  # classes of its size that a leaf is compared with
BATCH_NUMBERS = 2**17  # in the maps of the blocks that are worked on together
MOST_CLASSES = 300  # each costs Python time in every pass, and memory for its analysis

# For each field: the map that it is read through, the node's fields that the map numbers, and the values of
# the map's -1, -2 and -3. In the map of columns, -2 is a copy or a share.
_SOURCES = {
    "cost": ("columns", ("cost",), (0.0, 0.0)),
    "lower": ("columns", ("lower",), (0.0, -np.inf)),
    "upper": ("columns", ("upper",), (0.0, np.inf)),
    "row_lower": ("rows", ("row_lower",), (0.0,)),
    "row_upper": ("rows", ("row_upper",), (0.0,)),
    "W": ("W", ("W", "T"), (0.0, 1.0, -1.0)),
    "T": ("T", ("W", "T"), (0.0, 1.0, -1.0)),
    "Q": ("Q", ("Q",), (0.0,)),
}
FREE = -2

NodeValues = Callable[[str], Floats]  # the varying values of one node's field


@dataclass
class _Union:
    size: tuple[int, int, int]  # the level, the columns and the rows
    keys: dict[str, Ints]  # of the entries of each matrix, ascending
    largest: int
    blocks: list[int] = field(default_factory=list)

    def admits(self, keys: dict[str, Ints], is_forced: bool) -> bool:
        """If so, it now has those entries."""
        if all(np.array_equal(own, self.keys[name]) for name, own in keys.items()):
            self.largest = sum(map(len, keys.values()))
            return True
        new = {name: own[~np.isin(own, self.keys[name], assume_unique=True)] for name, own in keys.items()}
        largest = max(self.largest, sum(map(len, keys.values())))
        total = sum(len(self.keys[name]) + len(new[name]) for name in keys)
        if total > UNION_GROWTH * largest + UNION_ROOM and not is_forced:
            return False
        self.keys = {name: np.sort(np.append(self.keys[name], new[name]), kind="stable") for name in keys}
        self.largest = largest
        return True


def _keys(matrix: Triples) -> Ints:
    return matrix.columns.astype(np.int64) << 32 | matrix.rows


def _unions(pieces: BlockLayouts, parent_places: Ints) -> list[_Union]:
    """In the order of the levels. Each level above the leaves is one class."""
    tree, unions = pieces.tree, list[_Union]()
    for block in range(len(tree)):
        piece, level = pieces.piece(block, parent_places), int(tree.level[block])
        keys = {name: np.sort(_keys(getattr(piece, name))) for name in MATRICES}
        size = level, len(piece.columns), len(piece.rows)
        alike = [union for union in unions if union.size == size][-MOST_TRIED:]
        union = next((union for union in alike if union.admits(keys, level < tree.depth)), None)
        if union is None:
            unions.append(union := _Union(size, keys, sum(map(len, keys.values()))))
        union.blocks.append(block)
        if len(unions) > MOST_CLASSES:
            raise NoCutError(f"its blocks would have more than {MOST_CLASSES} different patterns")
    return unions


class BlockClass:
    """The blocks of one class, within one node of the model. Their maps lie in a spool, a row for each."""

    def __init__(
        self, whole: NodeClass, pieces: BlockLayouts, union: _Union, parent_places: Ints, folder: Path | None
    ):
        tree, self._whole = pieces.tree, whole
        self.level, columns, rows = union.size
        self.blocks, self.count = np.array(union.blocks), len(union.blocks)
        above = tree.parent[self.blocks]
        self.parents = above - tree.starts[self.level - 1] if self.level else np.zeros(1, np.int64)
        self.path_probabilities = tree.leaves_below[self.blocks] / tree.leaves
        self.probabilities = tree.leaves_below[self.blocks] / tree.leaves_below[np.maximum(above, 0)]
        lengths = {"numbers": columns, "columns": columns, "rows": rows, "sums": rows, "shares": rows}
        lengths |= {name: len(keys) for name, keys in union.keys.items()}
        self._maps = {name: Spool(np.int32, length, folder) for name, length in lengths.items()}
        self.is_random = dict.fromkeys(_SOURCES, False)  # whether a field depends on the model's node too
        base: dict[str, Floats] = {}
        varies: dict[str, np.ndarray] = {}
        step = max(1, BATCH_NUMBERS // sum(lengths.values(), 1))
        for start in range(0, self.count, step):
            places = slice(start, start + step)
            batch = [
                self._maps_of(pieces.piece(block, parent_places), union) for block in union.blocks[places]
            ]
            maps = {name: np.stack([own[name] for own in batch]) for name in lengths}
            for name, numbers in maps.items():
                self._maps[name].append(numbers)
            for name, (through, _, _) in _SOURCES.items():
                values, is_random = self._values(name, places, maps[through], None)
                differs = is_random | (values != base.setdefault(name, values[0].copy()))
                varies[name] = differs.any(axis=0) | varies.get(name, False)
                self.is_random[name] |= bool(is_random.any())
        fields = {name: self._field(name, base[name], varies[name]) for name in _SOURCES}
        fields["constant"] = whole.fields["constant"] if self.level == 0 else Field(np.zeros(1))
        W, T, Q = (
            Pattern((k & 2**32 - 1).astype(np.int32), (k >> 32).astype(np.int32)) for k in union.keys.values()
        )
        names = Names.numbered("x", columns), Names.numbered("r", rows)
        group, fields = BLOCKS if self.level else whole.group, {name: fields[name] for name in FIELDS}
        self.node_class = NodeClass(
            whole.name, whole.parent, whole.count * self.count, *names, W, T, Q, fields, group
        )

    def _maps_of(self, piece: BlockLayout, union: _Union) -> dict[str, Ints]:
        is_added = piece.is_copy | (piece.columns >= len(self._whole.columns))
        maps = {"numbers": piece.columns, "columns": np.where(is_added, FREE, piece.columns)}
        maps |= {
            "sums": piece.rows,
            "rows": np.where(piece.shares < 0, piece.rows, ABSENT),
            "shares": piece.shares,
        }
        self.copies = int(piece.is_copy.sum())  # they are the last columns, and their ties the last rows
        for name in MATRICES:
            matrix, maps[name] = getattr(piece, name), np.full(len(union.keys[name]), ABSENT, np.int32)
            maps[name][union.keys[name].searchsorted(_keys(matrix))] = matrix.entries
        return maps

    def _field(self, name: str, base: Floats, varies: np.ndarray) -> Field:
        if not varies.any():
            return Field(base)
        variants = self.count * (self._whole.count if self.is_random[name] else 1)
        return Field(base, np.flatnonzero(varies).astype(np.int32), variants)

    @property
    def resident_bytes(self) -> int:
        return sum(spool.resident_bytes for spool in self._maps.values()) + 32 * self.count

    def keep_in_memory(self) -> None:
        for spool in self._maps.values():
            spool.load()

    def map(self, name: str, start: int, stop: int) -> Ints:
        """For some blocks: "columns" and "rows" have the numbers of the model's own, and the matrices' names
        those of its entries. "numbers", "sums" and "shares" are a layout's columns, rows and shares."""
        return self._maps[name].read(start, stop)

    def varying_values(self, name: str, place: int, node_values: NodeValues) -> Floats:
        numbers = self.map(_SOURCES[name][0], place, place + 1)[:, self.node_class.fields[name].varying]
        return self._values(name, slice(place, place + 1), numbers, node_values)[0][0]

    def _values(
        self, name: str, blocks: slice, maps: Ints, node_values: NodeValues | None
    ) -> tuple[Floats, np.ndarray]:
        """A row for each block, and which of them vary among the model's nodes.

        Without `node_values` those are the base's.
        """
        (_, sources, constants), numbers = _SOURCES[name], maps.ravel()
        values, is_random = np.array(constants)[(-1 - numbers).clip(0)], np.zeros(len(numbers), bool)
        for source, places, positions in self._positions(sources, numbers):
            own = self._whole.fields[source]
            values[places] = own.base[positions]
            if own.varies:
                columns = own.varying.searchsorted(positions).clip(max=len(own.varying) - 1)
                is_random[places] = is_found = own.varying[columns] == positions
                if node_values is not None and is_found.any():
                    values[places[is_found]] = node_values(source)[columns[is_found]]
        values = values.reshape(maps.shape)
        if name in ("cost", "Q"):  # so that the expectation over the blocks is their sum
            values /= self.path_probabilities[blocks, None]
        return values, is_random.reshape(maps.shape)

    def _positions(self, sources: tuple[str, ...], numbers: Ints) -> Iterator[tuple[str, Ints, Ints]]:
        first = 0
        for source in sources:
            last = first + len(self._whole.fields[source].base)
            places = np.flatnonzero((numbers >= first) & (numbers < last))
            yield source, places, numbers[places] - first
            first = last


def block_classes(
    whole: NodeClass, pieces: BlockLayouts, parent_places: Ints, folder: Path | None
) -> list[BlockClass]:
    unions = _unions(pieces, parent_places)
    sizes = [union.largest for union in unions]
    if 3 * max(sizes) > 2 * (len(whole.W) + len(whole.T) + len(whole.Q)) and whole.blocks is None:
        raise NoCutError("one block would hold most of it")
    return [BlockClass(whole, pieces, union, parent_places, folder) for union in unions]
