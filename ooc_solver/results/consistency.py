"""Whether all that a result shows beside its values is true: its tree, names, node costs and summary."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.info import sizes
from ooc_solver.model.names import Names
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.tree import Tree
from ooc_solver.results.costs import node_costs
from ooc_solver.results.result import Result

ROUNDING = 1e-9  # relative, of a figure that is computed again from the same values


def has_same_sizes(problem: Problem, tree: Tree) -> bool:
    """From the classes alone, so at once however many nodes there are."""

    def shape(of: Tree) -> list[tuple[int, ...]]:
        return [(c.parent, c.count, len(c.columns), len(c.rows), c.carried) for c in of.classes]

    return shape(problem) == shape(tree)


def faults(problem: Problem, result: Result, segments: Iterator[Segment]) -> Iterator[str]:
    """The result's tree must have the problem's sizes."""
    if result.maximize != problem.maximize:
        yield "the saved sense of the objective is not the problem's"
    counts = sizes(problem.written)
    yield from differences(
        {key: counts[key] for key in ("nodes", "variables", "constraints")}, result.to_dict(), 0
    )
    if result.tree is problem:
        return
    yield from _name_faults(problem, result.tree)
    for segment in segments:
        if fault := _node_fault(problem, result, segment):
            yield fault
            return


def _name_faults(problem: Problem, tree: Tree) -> Iterator[str]:
    compared = set()
    for own, saved in zip(problem.classes, tree.classes, strict=True):
        if (own.name, own.group) != (saved.name, saved.group):
            yield f"the saved class {saved.name!r} has another name or group than the problem's {own.name!r}"
            return
        for noun, pair in (("columns", (own.columns, saved.columns)), ("rows", (own.rows, saved.rows))):
            if pair not in compared and pair[0].digest() != pair[1].digest():
                yield f"the saved names of the {noun} of {own.name!r} are not the problem's"
                return
            if pair not in compared and not _has_true_families(*pair):
                yield f"the saved indexes of the {noun} of {own.name!r} are not the problem's"
                return
            compared.add(pair)


def _has_true_families(own: Names, saved: Names) -> bool:
    """The texts are equal. Either side may come from a release that kept no families."""
    if own.families and saved.families:
        return len(own.families) == len(saved.families) and all(map(_is_same, own.families, saved.families))
    if not saved.families:
        return True
    positions = np.concatenate([np.arange(family.start, family.stop) for family in saved.families])
    spelled = (name for family in saved.families for names in family.names() for name in names)
    return all(names == list(islice(spelled, len(names))) for _, names in own.scan(positions))


def _is_same(own: Family, saved: Family) -> bool:
    return (
        (own.name, own.start, own.shape) == (saved.name, saved.start, saved.shape)
        and np.array_equal(own.elements(), saved.elements())
        and all(map(Dimension.equals, own.dimensions, saved.dimensions))
    )


def _node_fault(problem: Problem, result: Result, segment: Segment) -> str | None:
    tree, costs = result.tree, node_costs(problem, segment, result.solution.read(segment).primal)
    room = ROUNDING * (1 + np.abs(costs[np.isfinite(costs)]).max(initial=0))
    agreements = {
        "parent": tree.parents(segment) == problem.parents(segment),
        "probability": tree.probabilities(segment) == problem.probabilities(segment),
        "cost": np.isclose(result.costs(segment), costs, rtol=0, atol=room, equal_nan=True),
        "label": np.equal(_labels(tree, segment), _labels(problem, segment)),
    }
    for noun, agrees in agreements.items():
        if not agrees.all():
            node = problem.describe_node(segment.class_index, segment.start + int(np.argmin(agrees)))
            return f"the saved {noun} of {node} is wrong"
    return None


def _labels(tree: Tree, segment: Segment) -> np.ndarray:
    """As a store holds them."""
    labels = tree.labels(segment) or [""] * segment.size
    return np.array([label.encode(errors="replace") for label in labels], object)


def differences(found: Any, saved: Any, tol: float = ROUNDING, path: str = "") -> Iterator[str]:
    """Between figures that were computed again and saved ones, through nested dicts and lists."""
    if isinstance(found, Mapping) and isinstance(saved, Mapping):
        for key, value in found.items():
            yield from differences(value, saved.get(key), tol, f"{path}.{key}" if path else key)
    elif isinstance(found, list) and isinstance(saved, list) and len(found) == len(saved):
        for place, pair in enumerate(zip(found, saved, strict=True)):
            yield from differences(*pair, tol, f"{path}[{place}]")
    elif isinstance(found, float) and isinstance(saved, int | float):
        if not (
            math.isclose(found, saved, rel_tol=tol, abs_tol=tol) or (math.isnan(found) and math.isnan(saved))
        ):
            yield f"the saved {path} is {saved!r}, not {found!r}"
    elif found != saved:
        yield f"the saved {path} is {saved!r:.80}, not {found!r:.80}"
