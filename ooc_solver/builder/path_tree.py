"""A tree from paths, made forward in time: each node's paths are split among its children."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ooc_solver.arrays import Floats, Ints
from ooc_solver.builder.path_table import ObservedPaths, read_paths
from ooc_solver.errors import InputError
from ooc_solver.reduction.points import Points, extended
from ooc_solver.reduction.scaling import ColumnMoments, ScaledCoordinates, check_scale
from ooc_solver.reduction.selection import ForwardSelection, sample_candidates, usual_candidates
from ooc_solver.runtime import machine


def tree_from_paths(
    paths: Any,
    branches: int | Iterable[int] | None = None,
    *,
    path: str = "path",
    stage: str = "stage",
    columns: str | Sequence[str] | None = None,
    scale: str = "std",
    decimal: str | None = None,
) -> pd.DataFrame:
    """Bundle historical or simulated paths into a tree, as a table for `Model.nodes`.

    A node stands for a group of paths, and has their probability and their mean values. Forward selection
    splits the group among the node's children, by the values that are known by then.

    Args:
        paths: A table with a row for each path and stage, and a column for each random value. Or a dict of
            arrays by those columns' names, each with a row for each path and a column for each stage. Paths
            start after the root. They are equally likely, unless "probability" gives each a weight.
        branches: The most children of a node: one number, or one for each stage of the paths.
            By default each path stays a scenario of its own, and only the root is shared.
        path, stage: The table's columns that name the paths and the stages.
        columns: The table's columns of random values. By default, all the others.
        scale: As in `reduce`.
        decimal: A CSV file's decimal mark, "." or ",", if it is in doubt.

    Returns:
        A DataFrame with the columns node, parent, probability and those of the random values. Its
        `attrs["distance"]` is the mean distance from a path to the scenario that stands for it.
    """
    check_scale(scale)
    given = read_paths(paths, path, stage, [columns] if isinstance(columns, str) else columns, decimal)
    counts = None if branches is None else _branch_counts(branches, len(given.stages))
    weights, squares = given.probabilities, 0.0
    groups: Ints = np.zeros(len(weights), np.int64)
    levels = [pd.DataFrame({"node": ["root"], "parent": [""], "probability": [1.0]})]
    unused: list[Floats] = []  # the coordinates of the stages since the last one that branched
    for step in range(len(given.stages)):
        unused.append(points := _coordinates(given.values[:, step], weights, scale))
        above = groups
        if counts is None:
            groups = np.arange(len(weights))
        elif counts[step] > 1:
            groups, unused = _split(above, np.hstack(unused), weights, counts[step]), []
        names = given.names if counts is None else [str(number + 1) for number in range(groups.max() + 1)]
        levels.append(_level(given, step, groups, names, above, levels[-1]["node"].to_numpy()))
        squares += ((points - _means(points, groups, weights)[groups]) ** 2).sum(axis=1)
    table = pd.concat(levels, ignore_index=True)
    table.attrs["distance"] = float(weights @ np.sqrt(squares))
    return table


def _branch_counts(branches: Any, stages: int) -> list[int]:
    counts = list(branches) if np.iterable(branches) else [branches] * stages
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 1 for n in counts):
        raise InputError(f"branches must be whole numbers, 1 or more, not {branches!r:.60}")
    if len(counts) != stages:
        raise InputError(f"the paths have {stages} stages, but there are branches for {len(counts)}")
    return counts


def _coordinates(values: Floats, weights: Floats, scale: str) -> Floats:
    moments = ColumnMoments(values.shape[1])
    moments.add(values, weights)
    return ScaledCoordinates(moments, scale).of(values)


def _means(values: Floats, groups: Ints, weights: Floats) -> Floats:
    shares = weights / np.bincount(groups, weights)[groups]
    return np.asarray(sp.csr_array((shares, (groups, np.arange(len(groups))))) @ values)


def _split(groups: Ints, points: Floats, weights: Floats, most: int) -> Ints:
    """Each path's group in the next stage. These are numbered in the order of their parents."""
    children, count = np.empty_like(groups), 0
    order = np.argsort(groups, kind="stable")
    with machine.BlasLimit() as limit:
        limit.apply()
        for members in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
            nearest = _clusters(points[members], weights[members] / weights[members].sum(), most)
            children[members] = count + nearest
            count += int(nearest.max()) + 1
    return children


def _clusters(points: Floats, probabilities: Floats, most: int) -> Ints:
    """Each point's nearest among those that forward selection keeps. Equal points stay together."""
    _, firsts, copies = np.unique(points, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    copies = np.argsort(order)[copies.ravel()]
    if len(firsts) <= most:
        return copies
    points, probabilities = points[firsts[order]], np.bincount(copies, probabilities).astype(float)
    candidates = sample_candidates(probabilities, usual_candidates(len(points), most))
    selection = ForwardSelection(Points(extended(points - probabilities @ points)), probabilities, candidates)
    selection.keep(selection.best_alone()[0])
    while len(selection.kept) < most:
        selection.keep(selection.best()[0])
    return selection.nearest[copies]


def _level(
    paths: ObservedPaths, step: int, groups: Ints, names: list[str], above: Ints, parent_names: Any
) -> pd.DataFrame:
    """The rows of one stage. `groups` and `above` give each path's node in it and in the stage before."""
    weights, parents = paths.probabilities, above[np.unique(groups, return_index=True)[1]]
    nodes = {
        "node": [f"{paths.stages[step]}/{name}" for name in names],
        "parent": parent_names[parents],
        "probability": np.bincount(groups, weights) / np.bincount(above, weights)[parents],
    }
    means = _means(paths.values[:, step], groups, weights)
    return pd.DataFrame(nodes | dict(zip(paths.columns, means.T, strict=True)))
