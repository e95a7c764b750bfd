"""A result's numbers as Arrow tables, and as CSV and Parquet files written a batch at a time."""

import codecs
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError
from ooc_solver.io.output import as_text, new_file
from ooc_solver.model.tree import Segment, Tree
from ooc_solver.results.index_columns import IndexColumns, Spell
from ooc_solver.results.selection import Chosen, Selection
from ooc_solver.results.statistics import statistics
from ooc_storage import Location

SCHEMA = pa.schema(
    [
        ("node", pa.int64()),
        ("label", pa.string()),
        ("parent", pa.int64()),
        ("stage", pa.int64()),
        ("operational", pa.bool_()),
        ("probability", pa.float64()),
        ("name", pa.string()),
        ("value", pa.float64()),
    ]
)
_RESERVED = {*SCHEMA.names, "mean", "std", "min", "max"}  # of both tables, so an index has one header
MOST_ROWS = 2**18  # of a batch of one node


def node_tables(
    selection: Selection,
    nodes: Iterable[tuple[Segment, Floats]] | None = None,
    spell: Spell = str,
    has_indexes: bool = False,
) -> Iterator[Any]:
    """A row for each node and name; of all nodes, or of some with their path probabilities."""
    indexes = IndexColumns(selection.chosen.values() if has_indexes else (), _RESERVED, spell)
    schema = pa.schema([*SCHEMA, *indexes.fields])
    if nodes is None:
        found = ((batch.segment, batch.weights, values) for batch, values in selection.batches())
    else:
        found = (
            (at, weights, selection.read(at)) for at, weights in nodes if at.class_index in selection.chosen
        )

    def by_name(chosen: Chosen, start: int) -> list[Any]:
        stop = start + MOST_ROWS
        names = _texts(chosen.source.take(chosen.positions[start:stop]), spell)
        return [names, *indexes.columns(indexes.codes(chosen, start, stop))]

    kept, is_empty = cache(by_name), True
    for segment, weights, values in found:
        chosen, width, is_empty = selection.chosen[segment.class_index], values.shape[1], False
        by_node = _node_columns(selection.tree, segment, weights, spell)
        # The names of large families are spelled again for each node, so that they are never all held.
        columns = by_name if width > MOST_ROWS and chosen.source.families else kept
        for start in range(0, width, MOST_ROWS):
            part = values[:, start : start + MOST_ROWS]
            node, name = np.divmod(np.arange(part.size), part.shape[1])
            names, *labels = (column.take(name) for column in columns(chosen, start))
            yield pa.table([*by_node.take(node).columns, names, part.ravel(), *labels], schema=schema)
    if is_empty:
        yield schema.empty_table()


def _node_columns(tree: Tree, segment: Segment, weights: Floats, spell: Spell) -> Any:
    class_index, size = segment.class_index, segment.size
    labels, above = tree.labels(segment), tree.first_nodes[tree.classes[class_index].parent]
    columns = {
        "node": tree.first_nodes[class_index] + np.arange(segment.start, segment.stop),
        "label": pa.nulls(size, pa.string()) if labels is None else _texts(labels, spell),
        "parent": above + tree.parents(segment) if class_index else pa.nulls(size, pa.int64()),
        "stage": np.full(size, tree.stages[class_index]),
        "operational": np.full(size, tree.is_operational[class_index]),
        "probability": weights,
    }
    return pa.table(columns)


def statistics_table(selection: Selection, spell: Spell = str, has_indexes: bool = False) -> Any:
    columns, rows = statistics(selection)
    indexes = IndexColumns(selection.chosen.values() if has_indexes else (), _RESERVED, spell)
    codes = np.full((len(indexes.fields), len(columns["name"])), -1)
    for class_index, chosen in selection.chosen.items():
        codes[:, rows[class_index]] = indexes.codes(chosen, 0, len(chosen.positions))
    labels = {field.name: own for field, own in zip(indexes.fields, indexes.columns(codes), strict=True)}
    return pa.table(columns | {"name": _texts(columns["name"], spell)} | labels)


def as_frame(table: Any) -> Any:
    """Whole numbers that may be null get pandas' nullable types, in every batch alike."""
    import pandas as pd

    frame, nullable = table.to_pandas(), {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    for field in table.schema:
        if field.type in nullable and (field.name == "parent" or field.name not in _RESERVED):
            frame[field.name] = table[field.name].to_pandas(types_mapper=nullable.get)
    return frame


def _texts(texts: list[str], spell: Spell) -> Any:
    return pa.array(list(map(spell, texts)), pa.string())


def write_tables(path: Location, tables: Callable[[Spell], Iterable[Any]], overwrite: bool) -> None:
    """`tables` makes at least one, given the way that the file's format needs text spelled."""
    suffix = os.fspath(path).rpartition(".")[2].lower()
    if suffix not in ("csv", "parquet"):
        raise InputError(f"{path}: the name of a table must end in .csv or .parquet")
    with new_file(path, overwrite) as partial, partial.open("wb") as stream:
        made = iter(tables(as_text if suffix == "csv" else str))
        first = next(made)
        if suffix == "csv":
            stream.write(codecs.BOM_UTF8)  # without it, Excel garbles accents
        with (csv.CSVWriter if suffix == "csv" else parquet.ParquetWriter)(stream, first.schema) as writer:
            writer.write_table(first)
            for table in made:
                writer.write_table(table)
