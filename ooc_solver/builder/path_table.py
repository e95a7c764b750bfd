"""Paths of random values through time, from a table or from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ooc_solver.arrays import Floats
from ooc_solver.builder import axes as ax
from ooc_solver.builder.long_table import LongTable
from ooc_solver.builder.randoms import PROBABILITY, RESERVED, refuse_unnamed_probabilities
from ooc_solver.builder.table_labels import distinct_cells
from ooc_solver.errors import InputError, context
from ooc_solver.io.tables.characters import loose
from ooc_solver.io.tables.table import UserTable, is_table

_ROW_NUMBERS = ("Unnamed: 0", "__index_level_")  # as pandas saves and reads its index


class ObservedPaths(NamedTuple):
    names: list[str]
    stages: list[str]
    columns: list[str]
    values: Floats  # by path, stage and column
    probabilities: Floats


def read_paths(
    given: Any, path: str, stage: str, columns: Sequence[str] | None, decimal: str | None
) -> ObservedPaths:
    """All values are finite, and the probabilities are positive and sum to one."""
    if is_table(given):
        paths = _of_table(given, path, stage, columns, decimal)
    elif isinstance(given, Mapping) and columns is None:
        paths = _of_arrays(given)
    else:
        raise InputError("expected a table of paths, or a dict of arrays and no columns=")
    for name in set(paths.columns).intersection(RESERVED):
        raise InputError(f"a random value cannot be named {name!r}")
    for at, step, column in np.argwhere(~np.isfinite(paths.values))[:1]:
        place = f"stage {paths.stages[step]!r:.60} of path {paths.names[at]!r:.60}"
        raise InputError(f"{paths.columns[column]!r:.60} is not a finite number in {place}")
    for at in np.flatnonzero(~(np.isfinite(paths.probabilities) & (paths.probabilities > 0)))[:1]:
        raise InputError(f"the probability of path {paths.names[at]!r:.60} is not a positive number")
    return paths._replace(probabilities=paths.probabilities / paths.probabilities.sum())


def _of_arrays(given: Mapping[str, Any]) -> ObservedPaths:
    arrays = {}
    for name, values in given.items():
        with context(f"{name!r:.60}"):
            arrays[str(name)] = ax.plain_values(values)
    weights = arrays.pop("probability", None)
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) != 2 or 0 in shape:
        raise InputError(
            "each random value needs an array with a row for each path and a column for each stage, "
            f"all of one shape, but the shapes are {sorted(shapes)}"
        )
    if weights is not None and weights.shape != shape[:1]:
        raise InputError(f"there are {shape[0]} paths, but the probabilities have the shape {weights.shape}")
    return ObservedPaths(
        [str(number + 1) for number in range(shape[0])],
        [f"stage {number + 2}" for number in range(shape[1])],
        list(arrays),
        np.stack(list(arrays.values()), axis=2),
        np.ones(shape[0]) if weights is None else weights,
    )


def _of_table(
    source: Any, path: str, stage: str, columns: Sequence[str] | None, decimal: str | None
) -> ObservedPaths:
    if not (isinstance(path, str) and isinstance(stage, str)):
        raise InputError("path and stage must be the names of columns")
    table = UserTable(source, [path, stage, *PROBABILITY, *(columns or ())], columns, decimal)
    stages = _stages_in_order(table, table.require(path), table.require(stage))
    if columns is None:
        columns = [table.header[at] for at in table.unused() if not table.header[at].startswith(_ROW_NUMBERS)]
    elif table.find(*PROBABILITY) is None:
        refuse_unnamed_probabilities(table)
    if not columns:
        raise InputError(f"{table.label}: it has no column of random values")
    places, chance = [table.require(name) for name in columns], table.find(*PROBABILITY)
    axes, names = (ax.Axis.of(pd.Index(stages, name=stage, dtype=object)),), dict[str, int]()
    cells = LongTable(table, [axes], places + ([] if chance is None else [chance]), path, names)
    values = np.stack([cells.array(place, axes, None) for place in places], axis=2)
    weights = np.ones(len(names)) if chance is None else cells.array(chance, (), None)
    return ObservedPaths(list(names), stages, list(columns), values, weights)


def _stages_in_order(table: UserTable, path: int, stage: int) -> list[str]:
    """Labels such as months do not tell the order of time, so the rows must, and all paths must agree."""
    known: dict[int, dict[str, int]] = {path: {}, stage: {}}
    batches = []
    for rows in table.batches():
        batch = {"line": np.array(rows.lines)}
        for key, place in (("path", path), ("stage", stage)):
            codes, texts, _ = distinct_cells(table, rows, place)
            own = known[place]
            batch[key] = np.array([own.setdefault(loose(text), len(own)) for text in texts])[codes]
        batches.append(pd.DataFrame(batch))
    if not batches:
        raise InputError(f"{table.label}: it has no rows")
    found, stages = pd.concat(batches), list(known[stage])
    for line, _, step in found[found.groupby("path")["stage"].diff() < 0].to_numpy()[:1]:
        counts = np.bincount(found["stage"])
        if counts[rarest := counts.argmin()] < len(known[path]):  # a slip in a label, or a lost row
            cause = (
                f"only {counts[rarest]:,} of {len(known[path]):,} paths have the stage {stages[rarest]!r:.60}"
            )
            raise table.error(found["line"][found["stage"] == rarest].min(), cause)
        raise table.error(
            line,
            f"{stages[step]!r:.60} comes later in this path than in those before; "
            "each path needs a row for every stage, in the order of time",
        )
    return stages
