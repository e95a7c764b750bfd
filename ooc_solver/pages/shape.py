"""The section of a report on the tree: drawn whole if it is small, and else counted by stage."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ooc_solver.model.tree import Tree
from ooc_solver.pages.page import BLUE, ORANGE, Chart, Section, add_legend, new_axes

MOST_DRAWN = 160  # nodes
MOST_LISTED = 16  # classes
_COLOURS = {False: BLUE, True: ORANGE}
_SORTS = {False: "strategic", True: "operational"}


def tree_section(tree: Tree) -> Section:
    table = [["Nodes of", "Stage", "Nodes", "Variables each", "Rows each"]]
    for stage, own in zip(tree.stages, tree.classes[:MOST_LISTED], strict=False):
        counts = stage, own.count, len(own.columns) - own.carried, len(own.rows) - own.carried
        table.append([own.name, *(f"{count:,}" for count in counts)])
    text = f"{tree.first_nodes[-1]:,} nodes in {max(tree.stages):,} stages."
    if len(tree.classes) > MOST_LISTED:
        text += f" The table has the first {MOST_LISTED} of {len(tree.classes):,} kinds of node."
    chart = _drawing(tree) if tree.first_nodes[-1] <= MOST_DRAWN else _counts(tree)
    return Section("The tree", text, [chart], [table])


def _drawing(tree: Tree) -> Chart:
    class_indices = np.repeat(np.arange(len(tree.classes)), np.diff(tree.first_nodes))
    wholes = [tree.whole(class_index) for class_index in range(1, len(tree.classes))]
    above = (tree.first_nodes[tree.classes[at.class_index].parent] + tree.parents(at) for at in wholes)
    parents = np.concatenate([[0], *above]).astype(int)
    chances = np.concatenate([[1.0], *map(tree.probabilities, wholes)])
    leaves, tops = np.zeros(len(class_indices)), np.zeros(len(class_indices))
    for node in range(len(class_indices) - 1, -1, -1):
        leaves[node] = max(leaves[node], 1)
        leaves[parents[node]] += leaves[node] * (node > 0)
    free = tops.copy()
    for node in range(1, len(class_indices)):
        tops[node] = free[node] = free[parents[node]]
        free[parents[node]] += leaves[node]
        chances[node] *= chances[parents[node]]
    is_operational = np.array(tree.is_operational)[class_indices]
    points = np.column_stack(
        [np.array(tree.stages)[class_indices] + 0.35 * is_operational, -tops - leaves / 2]
    )
    axes = new_axes("Stage", "", counts_x=True)
    edges: Any = np.stack([points[parents], points], axis=1)[1:]
    axes.add_collection(LineCollection(edges, linewidths=0.5 + 4 * chances[1:], colors="#aab4be", zorder=1))
    for sort in np.unique(is_operational).tolist():
        size = np.clip(600 / leaves[0], 5, 50)
        axes.scatter(*points[is_operational == sort].T, size, _COLOURS[sort], zorder=2, label=_SORTS[sort])
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if is_operational.any():
        add_legend(axes)
    return Chart.of("Every node; a thicker line is more likely", axes)


def _counts(tree: Tree) -> Chart:
    counts: dict[bool, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for own, stage, sort in zip(tree.classes, tree.stages, tree.is_operational, strict=True):
        counts[sort][stage] += own.count
    axes = new_axes("Stage", "Nodes", counts_x=True)
    for sort, own_counts in counts.items():
        stages, heights = np.array(sorted(own_counts.items()), float).T
        if len(stages) > 40:
            axes.plot(stages, heights, color=_COLOURS[sort], label=_SORTS[sort])
            continue
        shift = 0.2 * (2 * sort - 1) * (len(counts) - 1)
        axes.bar(stages + shift, heights, 0.8 / len(counts), color=_COLOURS[sort], label=_SORTS[sort])
    axes.set_yscale("log")
    axes.set_ylim(bottom=0.5)
    if len(counts) > 1:
        add_legend(axes)
    return Chart.of("Nodes in each stage", axes)
