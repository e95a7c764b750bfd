"""A result's numbers as Arrow tables, and as CSV and Parquet files written a batch at a time."""

import codecs
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError
from ooc_solver.io.output import as_text, new_file
from ooc_solver.model.tree import Segment
from ooc_solver.results.selection import Selection
from ooc_solver.results.statistics import statistics
from ooc_storage import Location

Spell = Callable[[str], str]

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


def node_tables(
    selection: Selection, nodes: Iterable[tuple[Segment, Floats]] | None = None, spell: Spell = str
) -> Iterator[Any]:
    """A row for each node and name; of all nodes, or of some with their path probabilities."""
    tree, names = selection.tree, {}
    if nodes is None:
        found = ((batch.segment, batch.weights, values) for batch, values in selection.batches())
    else:
        found = (
            (at, weights, selection.read(at)) for at, weights in nodes if at.class_index in selection.chosen
        )
    is_empty = True
    for segment, weights, values in found:
        class_index, (size, width), is_empty = segment.class_index, values.shape, False
        if class_index not in names:
            names[class_index] = _texts(selection.chosen[class_index].names, spell)
        labels, above = tree.labels(segment), tree.first_nodes[tree.classes[class_index].parent]
        by_node = {
            "node": tree.first_nodes[class_index] + np.arange(segment.start, segment.stop),
            "label": pa.nulls(size, pa.string()) if labels is None else _texts(labels, spell),
            "parent": above + tree.parents(segment) if class_index else pa.nulls(size, pa.int64()),
            "stage": np.full(size, tree.stages[class_index]),
            "operational": np.full(size, tree.is_operational[class_index]),
            "probability": weights,
        }
        rows = pa.table(by_node).take(np.repeat(np.arange(size), width))
        own = names[class_index].take(np.tile(np.arange(width), size)), pa.array(values.ravel())
        yield pa.table([*rows.columns, *own], schema=SCHEMA)
    if is_empty:
        yield SCHEMA.empty_table()


def statistics_table(selection: Selection, spell: Spell = str) -> Any:
    columns = statistics(selection)
    return pa.table(columns | {"name": _texts(columns["name"], spell)})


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
