"""The solver's own blocks: large nodes are cut into subtrees, and runs of small ones are merged."""

from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ooc_solver.blocks.merge import merge_runs
from ooc_solver.model.problem import Problem
from ooc_solver.sizes import MIB
from ooc_solver.transforms.chain import VERSION

LARGE = 150_000  # entries of a node that may be worth cutting
SHARED_FACTOR = 3  # a cut costs iterations, which threads make up for only in a node so many times larger
FEW_NODES = 4  # so few leave threads idle
ENTRY_BYTES, LINE_BYTES, FIXED_BYTES = 10, 24, 96 * MIB  # the last is for compiling, and for one block


class Effort(IntEnum):
    """How freely the model's nodes are rearranged. Checkpoints store the number."""

    NONE = 0
    USUAL = 1  # merge, and cut large nodes that are too few to share among threads
    MOST = 2  # and cut every large node, since the budget is too small otherwise


class Arrangement(NamedTuple):
    problem: Problem  # the model itself, or a chain of `Regrouped` problems on it
    notes: list[str]  # what was done and why, for the plan


def classes_to_cut(model: Problem, effort: Effort) -> dict[int, str]:
    """With the reason for each."""
    total, chosen = sum(c.count * c.entries for c in model.classes), {}
    for class_index, node_class in enumerate(model.classes if effort else ()):
        size, count = node_class.entries, node_class.count
        if node_class.blocks is not None:
            chosen[class_index] = "as its columns are labelled"
        elif size >= SHARED_FACTOR * LARGE and 0 < count <= FEW_NODES and 4 * count * size >= total:
            chosen[class_index] = "to share among threads and to save memory"
        elif size >= LARGE and count and effort == Effort.MOST:
            chosen[class_index] = "to fit the budget"
    return chosen


def cutting_bytes(model: Problem, effort: Effort) -> int:
    """The peak of cutting, beyond the model."""
    chosen = [model.classes[class_index] for class_index in classes_to_cut(model, effort)]
    sizes = [ENTRY_BYTES * c.entries + LINE_BYTES * (len(c.columns) + len(c.rows)) for c in chosen]
    return FIXED_BYTES + max(sizes) if sizes else 0


def arrange(
    model: Problem, effort: Effort, folder: Path | None, may_spill: bool, version: int = VERSION
) -> Arrangement:
    """With `may_spill`, what maps the blocks to the model goes to temporary files in `folder`."""
    problem, notes = model, list[str]()
    if chosen := classes_to_cut(model, effort):
        from ooc_solver.blocks.cut import cut  # loads the compiler

        problem, notes = cut(model, chosen, effort == Effort.MOST, folder, may_spill)
    if effort:
        problem, merged = merge_runs(problem, favours_small_trees=version >= 3)
        notes += merged
    return Arrangement(problem, notes)
