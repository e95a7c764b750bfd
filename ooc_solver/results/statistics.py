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
    return {
        class_index: Layer(tree.stages[class_index], tree.is_operational[class_index])
        for class_index in selection.chosen
    }


class _Moments:
    def __init__(self, count: int) -> None:
        self.mass, self.mean, self.squares = np.zeros((3, count))
        self.least, self.most = np.full(count, np.inf), np.full(count, -np.inf)

    def add(self, at: Ints, values: Floats, weights: Floats) -> None:
        """Chan's update, which does not subtract large sums."""
        mass = weights.sum()
        mean = weights @ values / mass
        shift, share = mean - self.mean[at], mass / (self.mass[at] + mass)
        self.squares[at] += weights @ (values - mean) ** 2 + shift**2 * self.mass[at] * share
        self.mean[at] += shift * share
        self.mass[at] += mass
        self.least[at] = np.minimum(self.least[at], values.min(axis=0))
        self.most[at] = np.maximum(self.most[at], values.max(axis=0))


def statistics(selection: Selection) -> dict[str, Any]:
    """The columns of a table with a row for each layer and name. Nodes that cannot occur are left out."""
    of_class, rows = layers(selection), dict[tuple[Layer, str], int]()
    places = {
        class_index: np.array(
            [rows.setdefault((layer, name), len(rows)) for name in selection.chosen[class_index].names]
        )
        for class_index, layer in sorted(of_class.items(), key=lambda item: item[1])
    }
    moments = _Moments(len(rows))
    for (segment, weights, _), values in selection.batches():
        if (possible := weights > 0).any():
            moments.add(places[segment.class_index], values[possible], weights[possible])
    mass = np.where(moments.mass > 0, moments.mass, np.nan)
    figures = {"mean": moments.mean, "std": np.sqrt(moments.squares / mass)}
    figures |= {"min": moments.least, "max": moments.most}
    return {
        "stage": np.array([layer.stage for layer, _ in rows], np.int64),
        "operational": np.array([layer.is_operational for layer, _ in rows], bool),
        "name": [name for _, name in rows],
        "probability": moments.mass,
        **{name: np.where(mass > 0, values, np.nan) for name, values in figures.items()},
    }


@contextmanager
def distributions(counts: Iterable[int]) -> Iterator[list[Distribution]]:
    """Room in a temporary file for so many values each."""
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
        masses = {layer: own.expectation(np.ones_like) for layer, own in spread.items()}
        return {
            layer: (spread[layer].expectation(np.positive) / mass, spread[layer].quantiles(mass * levels))
            for layer, mass in sorted(masses.items())
            if mass > 0
        }
