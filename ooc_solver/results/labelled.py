"""One variable or constraint over all its nodes, as an xarray.DataArray that is read a chunk at a time."""

import math
import uuid
from collections.abc import Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from dask.utils import SerializableLock

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.families import Dimension
from ooc_solver.model.names import Names
from ooc_solver.model.naming import NameSearch, suggestion
from ooc_solver.model.solution import Values, dual_weights
from ooc_solver.model.tree import Segment, Tree
from ooc_solver.results import indexes
from ooc_solver.results.selection import Reader, Stages, classes_of

CHUNK_VALUES = 2**20

_QUANTITIES = ("values", *Values._fields[1:])
_NODE_COORDINATES = ("node", "label", "stage", "probability")


class _Source(NamedTuple):
    """Columns or rows of one class: a family, or those at some `places` along their dimensions."""

    positions: slice | Ints
    dimensions: tuple[Dimension, ...]
    mask: Any = None  # of a family
    places: tuple[Ints, ...] | None = None
    moves: tuple[Ints, ...] = ()  # for each dimension, where its labels are in the array


def labelled_array(
    tree: Tree, read: Reader, name: str, what: str | None, stages: Stages, weighted: bool, is_proof: bool
) -> xr.DataArray:
    """The multipliers of a proof are in the extensive form's units already."""
    what, sources = _find(tree, name, what, stages)
    if weighted and what == "values":
        raise InputError(
            "only duals and reduced costs can be weighted; values have the coordinate probability"
        )
    labels, sources = _lined_up(tree, name, sources)
    probabilities, weights = _path_products(tree, list(sources))
    coordinates = _node_coordinates(tree, probabilities)
    dimensions = next(iter(sources.values()))[0].dimensions
    axes = _add_index_coordinates(coordinates, dimensions, labels)
    reader = _ChunkReader(tree, read, what, sources, weights if weighted and not is_proof else None)
    data = reader.lazy(tuple(map(len, labels)))
    return xr.DataArray(data, coordinates, ("node", *axes), name, {"what": what})


def _find(tree: Tree, name: str, what: str | None, stages: Stages) -> tuple[str, dict[int, list[_Source]]]:
    if what is not None and what not in _QUANTITIES:
        raise InputError(f"what must be one of {', '.join(_QUANTITIES)}, not {what!r}")
    if not isinstance(name, str):
        raise InputError(f"expected the name of one variable or constraint, not {name!r:.60}")
    classes = {class_index: tree.classes[class_index] for class_index in classes_of(tree, stages)}
    columns = {k: (own.columns, len(own.columns) - own.carried) for k, own in classes.items()}
    rows = {k: (own.rows, len(own.rows) - own.carried) for k, own in classes.items()}

    def search(lines: dict[int, tuple[Names, int]]) -> dict[int, list[_Source]]:
        found = {line: _sources(*line, name) for line in set(lines.values())}
        return {class_index: found[line] for class_index, line in lines.items() if found[line]}

    asked, others = (rows, columns) if what == "duals" else (columns, rows)
    if sources := search(asked):
        return what or "values", sources
    if sources := search(others):
        if what is None:
            return "duals", sources
        sort = "variable, so ask for values" if what == "duals" else "constraint, so ask for duals"
        raise InputError(f"{name!r} is a {sort}")
    lines = dict.fromkeys([*asked.values(), *(others.values() if what is None else ())])
    known = pa.array([own for line in lines for own in NameSearch(*line).candidates(name)], pa.string())
    nearest = suggestion(name, (known if "[" in name else indexes.stems(known)).unique().to_pylist())
    noun = {None: "variable or constraint", "duals": "constraint"}.get(what, "variable")
    raise InputError(f"no {noun}{' in those stages' * (stages is not None)} is named {name!r}{nearest}")


def _sources(names: Names, count: int, name: str) -> list[_Source]:
    """The families of that name, or else the names like `name[a,b]`, or else the name itself."""
    if families := [family for family in names.families if family.name == name]:
        return [_Source(slice(own.start, own.stop), own.dimensions, own.mask) for own in families]
    found, texts = [np.zeros(0, np.int64)], [pa.array([], pa.string())]
    for positions, listed in names.loose(count):
        piece = pa.array(listed, pa.string())
        is_element = pc.and_(pc.equal(indexes.stems(piece), name), pc.not_equal(piece, name))
        found.append(positions[is_element.to_numpy(zero_copy_only=False)])
        texts.append(piece.filter(is_element))
    if len(positions := np.concatenate(found)):
        placed = indexes.derived(positions, pa.concat_arrays(texts))
        if not _is_regular(placed):
            placed = indexes.derived(positions, pa.concat_arrays(texts), is_whole=True)
        return [_Source(placed.which, placed.dimensions, places=placed.places)]
    position = NameSearch(names, count).position(name)
    return [] if position is None else [_Source(slice(position, position + 1), ())]


def _is_regular(placed: indexes.Placed) -> bool:
    """Whether all names have equally many labels, and no two have the same."""
    if not placed.places or (placed.places[-1] < 0).any():
        return False
    return not pd.MultiIndex.from_arrays(placed.places).has_duplicates


def _lined_up(
    tree: Tree, name: str, sources: dict[int, list[_Source]]
) -> tuple[list[pd.Index], dict[int, list[_Source]]]:
    """The labels of each axis, which join those of all classes, and the sources with their `moves`."""
    listed = [(class_index, source) for class_index, own in sources.items() for source in own]
    first_class, first = listed[0]
    for class_index, source in listed:
        if _level_names(source) != _level_names(first):
            raise InputError(
                f"{name!r} has {_described(first)} in {tree.classes[first_class].name!r}, but "
                f"{_described(source)} in {tree.classes[class_index].name!r}; choose with stages="
            )
    labels, moves = [], []
    for axis in range(len(first.dimensions)):
        dimensions = dict.fromkeys(source.dimensions[axis] for _, source in listed)
        own = {dimension: _index(dimension) for dimension in dimensions}
        joined, *rest = own.values()
        if all(joined.equals(other) for other in rest):
            moves.append(dict.fromkeys(own, np.arange(len(joined))))
        elif any(index.has_duplicates for index in own.values()):
            raise InputError(
                f"an index of {name!r} repeats a label, and differs by stage; choose with stages="
            )
        else:
            joined = joined.append(rest).unique()
            moves.append({dimension: joined.get_indexer(index) for dimension, index in own.items()})
        labels.append(joined)

    def moved(source: _Source) -> _Source:
        return source._replace(moves=tuple(moves[axis][own] for axis, own in enumerate(source.dimensions)))

    return labels, {class_index: list(map(moved, own)) for class_index, own in sources.items()}


def _level_names(source: _Source) -> list[list[str]]:
    return [list(dimension.levels) for dimension in source.dimensions]


def _described(source: _Source) -> str:
    levels = [str(level) for names in _level_names(source) for level in names]
    return f"the indexes [{', '.join(levels)}]" if levels else "no index"


def _index(dimension: Dimension) -> pd.Index:
    levels = list(dimension.levels.values())
    return pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _path_products(tree: Tree, class_indices: list[int]) -> tuple[dict[int, Floats], dict[int, Floats]]:
    """For each class, its nodes' path probabilities, and the factors from their duals to weighted ones."""
    products = {0: np.ones((2, 1))}
    for class_index in sorted(tree.above(class_indices))[1:]:
        nodes = tree.whole(class_index)
        own, above = tree.probabilities(nodes), products[tree.classes[class_index].parent]
        products[class_index] = above[:, tree.parents(nodes)] * [own, dual_weights(own)]
    return {k: products[k][0] for k in class_indices}, {k: products[k][1] for k in class_indices}


def _node_coordinates(tree: Tree, probabilities: dict[int, Floats]) -> xr.Coordinates:
    classes = [tree.whole(class_index) for class_index in probabilities]
    along = {"node": np.concatenate([tree.first_nodes[k] + np.arange(stop) for k, _, stop in classes])}
    if tree.is_labelled:
        along["label"] = np.array([label for own in classes for label in tree.labels(own) or ()], object)
    along["stage"] = np.repeat([tree.stages[k] for k in probabilities], [own.size for own in classes])
    along["probability"] = np.concatenate(list(probabilities.values()))
    return xr.Coordinates({name: ("node", values) for name, values in along.items()})


def _add_index_coordinates(
    coordinates: xr.Coordinates, dimensions: Sequence[Dimension], labels: list[pd.Index]
) -> list[str]:
    """Gives the name of each axis. An axis and a level of a MultiIndex share one space of names."""
    levels = [level for own in dimensions if len(own.levels) > 1 for level in own.levels]
    names = indexes.free_names([*(own.name for own in dimensions), *levels], _NODE_COORDINATES)
    axes, rest = names[: len(dimensions)], iter(names[len(dimensions) :])
    for axis, index in zip(axes, labels, strict=True):
        if isinstance(index, pd.MultiIndex):
            named = index.set_names([next(rest) for _ in index.names])
            coordinates.update(xr.Coordinates.from_pandas_multiindex(named, axis))
        else:
            coordinates.update({axis: (axis, index.to_numpy())})
    return axes


class _ChunkReader:
    """Holds no tree, so that it pickles as its result does."""

    def __init__(
        self,
        tree: Tree,
        read: Reader,
        what: str,
        sources: dict[int, list[_Source]],
        weights: dict[int, Floats] | None,
    ) -> None:
        self._read, self._what, self._sources, self._weights = read, what, sources, weights
        self._counts = {k: int(tree.classes[k].count) for k in sources}
        self._widths = {k: 1 + len(tree.classes[k].columns) + len(tree.classes[k].rows) for k in sources}
        # All arrays share the lock: a live solution is not thread-safe, and each read takes whole nodes.
        self._lock = SerializableLock("ooc-solver results")

    def lazy(self, shape: tuple[int, ...]) -> da.Array:
        steps, room = list[int](), CHUNK_VALUES
        for length in reversed(shape):
            steps.insert(0, max(1, min(length, room)))
            room //= steps[0]
        cuts = [[*range(0, max(length, 1), step), length] for length, step in zip(shape, steps, strict=True)]
        runs = self._runs(math.prod(steps))
        name, graph = f"ooc-solver-{uuid.uuid4().hex}", {}
        for (number, segments), *box in product(enumerate(runs), *(enumerate(pairwise(own)) for own in cuts)):
            key = name, number, *(place for place, _ in box)
            graph[key] = (partial(self._chunk, segments, [ends for _, ends in box]),)
        sizes = [sum(segment.size for segment in segments) for segments in runs]
        chunks = tuple(sizes), *(tuple(np.diff(own).tolist()) for own in cuts)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))

    def _runs(self, elements: int) -> list[list[Segment]]:
        """The nodes of each chunk. Small classes share one, since a chain may have thousands."""
        segments, costs = [], []
        for class_index, count in self._counts.items():
            cost = max(elements, self._widths[class_index])
            for segment in Segment(class_index, 0, count).pieces(max(1, CHUNK_VALUES // cost)):
                segments.append(segment)
                costs.append(cost * segment.size)
        runs: list[list[Segment]] = []
        room = 0
        for segment, cost in zip(segments, costs, strict=True):
            if cost > room:
                runs.append([])
                room = CHUNK_VALUES
            runs[-1].append(segment)
            room -= cost
        return runs

    def _chunk(self, segments: list[Segment], box: list[tuple[int, int]]) -> Floats:
        shape = [stop - start for start, stop in box]
        chunk, first = np.full((sum(own.size for own in segments), math.prod(shape)), np.nan), 0
        for segment in segments:
            own, first = chunk[first : first + segment.size], first + segment.size
            with self._lock:
                values = self._read(segment, self._what)
                for source in self._sources[segment.class_index]:
                    which, cells = _within(source, box)
                    own[:, cells] = values[:, source.positions][:, which]
            if self._weights is not None:
                own *= self._weights[segment.class_index][segment.start : segment.stop, None]
        return chunk.reshape(len(chunk), *shape)


def _within(source: _Source, box: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    """Which of a source's columns or rows lie in a box of the array, and their flat places in the box."""
    places = source.places
    if places is None:  # an open grid, which is broadcast below
        places = np.ix_(*(np.arange(len(dimension)) for dimension in source.dimensions))
    is_inside, cells = np.ones((), bool), np.zeros((), np.int64)
    for place, move, (start, stop) in zip(places, source.moves, box, strict=True):
        moved = move[place]
        is_inside = is_inside & (start <= moved) & (moved < stop)
        cells = cells * (stop - start) + (moved - start)
    kept = slice(None) if source.mask is None else source.mask
    which = np.flatnonzero(is_inside.ravel()[kept])
    return which, cells.ravel()[kept][which]
