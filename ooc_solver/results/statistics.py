"""How chosen numbers are spread over the nodes of each stage, in one pass."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.results.distribution import Distribution
from ooc_solver.results.selection import Selection
from ooc_solver.runtime import machine
from ooc_solver.runtime.spool import temporary_failures


class Layer(NamedTuple):
    """The strategic nodes of a stage, or its operational ones."""

    stage: int
    is_operational: bool


def layers(selection: Selection) -> dict[int, Layer]:
    tree = selection.tree
    return {k: Layer(tree.stages[k], tree.is_operational[k]) for k in selection.chosen}


class _Moments:
    def __init__(self, count: int) -> None:
        self.weight, self.mean, self.squares = np.zeros((3, count))
        self.least, self.most = np.full(count, np.inf), np.full(count, -np.inf)

    def add(self, at: Ints, values: Floats, weights: Floats) -> None:
        """Chan's update, which does not subtract large sums."""
        weight = weights.sum()
        mean = weights @ values / weight
        shift, share = mean - self.mean[at], weight / (self.weight[at] + weight)
        self.squares[at] += weights @ (values - mean) ** 2 + shift**2 * self.weight[at] * share
        self.mean[at] += shift * share
        self.weight[at] += weight
        self.least[at] = np.minimum(self.least[at], values.min(axis=0))
        self.most[at] = np.maximum(self.most[at], values.max(axis=0))


def statistics(selection: Selection) -> tuple[dict[str, Any], dict[int, Ints]]:
    """The columns of a table with a row for each layer and name, and the rows of each class's names.

    Nodes that cannot occur are left out.
    """
    of_class, rows = layers(selection), dict[tuple[Layer, str], int]()
    places = {}
    for class_index, layer in sorted(of_class.items(), key=lambda item: item[1]):
        names = selection.chosen[class_index].names
        places[class_index] = np.array([rows.setdefault((layer, name), len(rows)) for name in names])
    moments = _Moments(len(rows))
    for (segment, weights, _), values in selection.batches():
        if (possible := weights > 0).any():
            moments.add(places[segment.class_index], values[possible], weights[possible])
    weight = np.where(moments.weight > 0, moments.weight, np.nan)
    figures = {"mean": moments.mean, "std": np.sqrt(moments.squares / weight)}
    figures |= {"min": moments.least, "max": moments.most}
    columns = {
        "stage": np.array([layer.stage for layer, _ in rows], np.int64),
        "operational": np.array([layer.is_operational for layer, _ in rows], bool),
        "name": [name for _, name in rows],
        "probability": moments.weight,
        **{name: np.where(weight > 0, values, np.nan) for name, values in figures.items()},
    }
    return columns, places


@contextmanager
def distributions(counts: Iterable[int]) -> Iterator[list[Distribution]]:
    """A Distribution for each count of values, all in one temporary file."""
    with temporary_failures(), tempfile.TemporaryFile(dir=machine.temporary_root()) as file:
        sizes = list(counts)
        firsts = np.cumsum([0, *sizes]).tolist()
        yield [Distribution(file, first, size) for first, size in zip(firsts, sizes, strict=False)]


def fan(selection: Selection, levels: Floats) -> dict[Layer, tuple[float, Floats]]:
    """The mean and some quantiles of the sum of the chosen numbers, in each layer that can occur."""
    of_class, counts, firsts = layers(selection), dict[Layer, int](), {}
    for class_index, layer in of_class.items():
        firsts[class_index] = counts.get(layer, 0)
        counts[layer] = firsts[class_index] + selection.tree.classes[class_index].count
    with distributions(counts.values()) as made:
        spread = dict(zip(counts, made, strict=True))
        for (segment, weights, _), values in selection.batches():
            spread[of_class[segment.class_index]].put(
                firsts[segment.class_index] + segment.start, values.sum(1), weights
            )
        totals = {layer: own.expectation(np.ones_like) for layer, own in spread.items()}
        return {
            layer: (spread[layer].expectation(np.positive) / weight, spread[layer].quantiles(weight * levels))
            for layer, weight in sorted(totals.items())
            if weight > 0
        }
