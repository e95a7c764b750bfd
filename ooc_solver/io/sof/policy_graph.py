"""The JSON of a StochOptFormat file, checked: its subproblems, nodes and edges."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, NamedTuple

from ooc_solver.errors import InputError, ModelWarning, context
from ooc_solver.io.sof.subproblem import Subproblem
from ooc_solver.io.sof.values import distinct, number, optional
from ooc_solver.io.sof.versions import upgraded
from ooc_solver.io.text import MAX_FILE_BYTES, read_blocks, read_lines
from ooc_solver.model.probabilities import SILENT
from ooc_solver.runtime.budget import ClassCounts, Counts, OverBudget, current_budget

Edges = dict[str, float]

_KEY_BYTES = 400  # the peak for each key of the JSON, as measured


class GraphNode(NamedTuple):
    subproblem: Subproblem
    realizations: list[tuple[float, dict[str, float]]]
    successors: Edges


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    with context(subject):
        try:
            yield
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"{error.args[0]!r:.60} is missing") from None
        except (TypeError, AttributeError, ValueError, IndexError, OverflowError):
            raise InputError("it does not have the form that StochOptFormat asks for") from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last value of a repeated key."""
    content = dict(pairs)
    if len(content) < len(pairs):
        distinct((key for key, _ in pairs), "key")
    return content


def _claim_memory(path: Path) -> None:
    """The JSON is held whole, so its size is counted first."""
    size = keys = 0
    for _, lines in read_blocks(path, MAX_FILE_BYTES, cut_at=","):
        size += sum(map(len, lines)) + 25 * len(lines)
        keys += sum(line.count(":") for line in lines)
    budget, needed = current_budget(), 4 * size + _KEY_BYTES * keys
    try:
        budget.claim("graph", needed)
    except OverBudget:
        counts = Counts([ClassCounts(entries=keys // 2, columns=keys // 10, rows=keys // 10)])
        raise budget.refusal(str(path), needed, needed // 8, counts) from None


def _load(path: Path) -> Any:
    _claim_memory(path)
    numbers, lines = zip(*read_lines(path, MAX_FILE_BYTES), strict=True)
    try:
        with context(str(path)):
            return json.loads("\n".join(lines), object_pairs_hook=_object)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {numbers[error.lineno - 1]}: broken JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply, or holds too long a number") from None


class PolicyGraph:
    def __init__(self, path: Path, relax: bool) -> None:
        content = _load(path)
        self._doubts: dict[str, str] = {}  # the first of each kind
        with _reading(str(path)):
            content = upgraded(content)
            self.name = str(content.get("name") or path.name.split(".")[0])
            self._names = set(content["nodes"])
            with _reading("the root"):
                self.initial = {name: number(at) for name, at in content["root"]["state_variables"].items()}
                self.first = self._edges(content["root"])
                if not self.first:
                    raise InputError("it has no successor")
            self._subproblems = {
                name: self._subproblem(name, s, relax) for name, s in content["subproblems"].items()
            }
            self.nodes = {name: self._node(name, node) for name, node in content["nodes"].items()}
            senses = {subproblem.sense for subproblem in self._subproblems.values()}
            if {"min", "max"} <= senses:
                raise InputError("some subproblems minimise and others maximise")
            self.maximize = "max" in senses
            self._check_acyclic()
            self._check_reached(content)
        integers = [name for subproblem in self._subproblems.values() for name in subproblem.integers]
        if relax and integers:
            self._doubts["integer"] = f"relaxed {len(integers)} integer variable(s), such as {integers[0]!r}"
        for doubt in self._doubts.values():
            warnings.warn(f"{path}: {doubt}", ModelWarning, stacklevel=3)

    def _edges(self, node: Mapping[str, Any]) -> Edges:
        given = optional(node, "successors", {})
        edges = {name: float(probability) for name, probability in given.items() if number(probability)}
        for name in edges.keys() - self._names:
            raise InputError(f"its successor {name!r:.60} is not a node")
        if min(edges.values(), default=0) < 0 or sum(edges.values()) > 1 + SILENT:
            raise InputError("the probabilities of its successors are negative, or sum to more than one")
        return edges

    def _subproblem(self, name: str, content: Mapping[str, Any], relax: bool) -> Subproblem:
        with _reading(f"subproblem {name!r:.60}"):
            subproblem = Subproblem(content, relax)
            for state in subproblem.states.keys() ^ self.initial.keys():
                raise InputError(f"it and the root do not both have the state {state!r:.60}")
            for variable, value in subproblem.overwritten.items():
                self._doubts.setdefault(
                    "fixed",
                    f"subproblem {name!r:.60} fixes the incoming state {variable!r:.60} at {value:g}; "
                    "as in SDDP.jl, the state that comes in takes the place of that value",
                )
            return subproblem

    def _node(self, name: str, content: Mapping[str, Any]) -> GraphNode:
        with _reading(f"node {name!r:.60}"):
            subproblem = self._subproblems[content["subproblem"]]
            realizations = []
            for given in optional(content, "realizations", None) or [{"probability": 1, "support": {}}]:
                if (probability := number(given["probability"])) < 0:
                    raise InputError(f"a realization has the probability {probability:g}")
                realizations.append((probability, self._support(name, subproblem, given.get("support", {}))))
            if not (total := sum(probability for probability, _ in realizations)) > 0:
                raise InputError(f"the probabilities of its realizations sum to {total:g}")
            return GraphNode(subproblem, realizations, self._edges(content))

    def _support(self, node: str, subproblem: Subproblem, given: Mapping[str, Any]) -> dict[str, float]:
        for name in filter(subproblem.decides, given):
            raise InputError(f"a realization gives a value to {name!r:.60}, which is not in random_variables")
        support = {name: number(given[name]) for name in subproblem.random_names}
        for name, lower, upper in subproblem.ranges:
            if not lower <= support[name] <= upper:
                self._doubts.setdefault(
                    "range",
                    f"node {node!r:.60} gives {name!r:.60} the value {support[name]:g}, which is outside the "
                    "variable's bounds; the bounds are ignored",
                )
        return support

    def _check_reached(self, content: Mapping[str, Any]) -> None:
        """An edge of probability zero shows that its node was left out on purpose."""
        sources = content["root"], *content["nodes"].values()
        reached = {name for source in sources for name in source.get("successors", ())}
        for name in self.nodes:
            if name not in reached:
                self._doubts.setdefault("unreached", f"no edge leads to node {name!r:.60}, so it is left out")

    def _check_acyclic(self) -> None:
        try:
            TopologicalSorter({name: node.successors for name, node in self.nodes.items()}).prepare()
        except CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1][::-1][:6]))
            raise InputError(f"the graph has a cycle ({cycle}), so its tree has no end") from None
