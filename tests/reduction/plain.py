"""Scenario reduction as the guide defines it, node by node and with a full matrix of distances."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from oracle import node_values


def listed_nodes(problem):
    """Each node, in the order of their numbers, with all its numbers by name."""
    nodes = []
    for kind, own in enumerate(problem.classes):
        columns, rows = own.columns.to_list(), own.rows.to_list()
        above = problem.classes[own.parent].columns.to_list()
        keys = dict.fromkeys(("cost", "lower", "upper"), columns) | {"constant": [""]}
        keys |= dict.fromkeys(("row_lower", "row_upper"), rows)
        keys["W"] = [(rows[i], columns[j]) for i, j in zip(own.W.rows, own.W.columns, strict=True)]
        keys["T"] = [(rows[i], above[j]) for i, j in zip(own.T.rows, own.T.columns, strict=True)]
        keys["Q"] = [
            frozenset((columns[i], columns[j])) for i, j in zip(own.Q.rows, own.Q.columns, strict=True)
        ]
        values, whole = {name: node_values(problem, kind, name) for name in keys}, problem.whole(kind)
        labels, parents, chances = problem.labels(whole), problem.parents(whole), problem.probabilities(whole)
        for at in range(own.count):
            parent = nodes[problem.first_nodes[own.parent] + parents[at]] if kind else None
            node = SimpleNamespace(
                number=len(nodes), parent=parent, label=labels and labels[at], goes_on=False
            )
            node.data = {(n, key): x for n in keys for key, x in zip(keys[n], values[n][at], strict=True)}
            node.weight = chances[at] * (parent.weight if kind else 1)
            node.depth = parent.depth + 1 if problem.is_operational[kind] else 0
            node.layer, node.owner = (problem.stages[kind], node.depth), parent.owner if node.depth else node
            node.kind, node.probability = own.name, chances[at]
            if kind and not node.depth:
                parent.goes_on = True
            nodes.append(node)
    return nodes


def path(node):
    return [*path(node.parent), node] if node else []


def _coordinates(nodes, scale):
    """Of the nodes of one layer, and the root of their summed variances."""
    weights, columns, variance = np.array([node.weight for node in nodes]), [np.zeros(len(nodes))], 0

    def column(key):
        absent = {"row_lower": -np.inf, "row_upper": np.inf}.get(key[0], 0)
        values = np.array([node.data.get(key, absent) for node in nodes])
        return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)

    for key in {key for node in nodes for key in node.data}:
        values = column(key)
        finite = np.isfinite(values)
        is_repeat = key[0].endswith("upper") and (values == column((key[0][:-5] + "lower", key[1]))).all()
        if is_repeat or not finite.any():
            continue
        mean = np.average(values[finite], weights=weights[finite])
        std = np.average((values[finite] - mean) ** 2, weights=weights[finite]) ** 0.5
        varies = np.ptp(values[finite]) > 1e-12 * abs(mean)
        if varies:
            unit = std if scale == "std" else 1
            columns.append(np.where(finite, values - mean, 0) / unit)
            variance += (std / unit) ** 2
        columns.append(3 * ~finite * (1 if scale == "std" else std if varies else max(abs(mean), 1)))
    return np.array(columns).T, variance**0.5


def scenario_points(problem, scale="std"):
    """The last nodes of the scenarios that can happen, their probabilities, and their coordinates."""
    nodes, layers = [node for node in listed_nodes(problem) if node.weight], defaultdict(list)
    for node in nodes:
        layers[node.layer].append(node)
    leaves = [node for node in nodes if not node.depth and not node.goes_on]
    scaled = {layer: _coordinates(own, scale) for layer, own in layers.items()}
    widest, points = max(spread for _, spread in scaled.values()) or 1, [[] for _ in leaves]
    for leaf, point in zip(leaves, points, strict=True):
        on_path = {node.number for node in path(leaf)}
        for layer, (rows, spread) in scaled.items():
            weights = np.array([node.weight * (node.owner.number in on_path) for node in layers[layer]])
            shares = weights / (weights.sum() or 1)
            mean = shares @ rows
            point += [
                *mean,
                *(shares @ (rows - mean) ** 2) ** 0.5,
                3 * (spread or widest) * (not shares.any()),
            ]
    weights = np.array([leaf.weight for leaf in leaves])
    return [leaf.number for leaf in leaves], weights / weights.sum(), np.array(points)


def forward_selection(points, probabilities, count, kept=(), candidates=None):
    """The points that are kept, their new probabilities and the distance. The first of equals wins."""
    distances, kept = cdist(points, points), list(kept)
    while len(kept) < count:
        others = [u for u in (range(len(points)) if candidates is None else candidates) if u not in kept]
        left = np.array([probabilities @ distances[:, [*kept, u]].min(axis=1) for u in others])
        kept.append(others[np.argmax(left <= left.min() + 1e-10 * distances.mean())])
    own = distances[:, kept]
    nearest = np.argmax(own <= (1 + 1e-10) * own.min(axis=1, keepdims=True), axis=1)
    nearest[kept] = range(count)
    return kept, np.bincount(nearest, probabilities), probabilities @ own.min(axis=1)


def transport_cost(points, probabilities, kept, masses):
    """The Kantorovich distance, from its linear program."""
    costs = cdist(points, points[kept])
    rows = np.kron(np.eye(len(points)), np.ones(len(kept))), np.tile(np.eye(len(kept)), len(points))
    return linprog(costs.ravel(), A_eq=np.vstack(rows), b_eq=np.r_[probabilities, masses]).fun
