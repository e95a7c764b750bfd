"""The JSON of a StochOptFormat file, checked: its subproblems, nodes and edges."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, NamedTuple

from ooc_solver.errors import InputError, ModelWarning, context
from ooc_solver.io.sof.subproblem import Subproblem, number
from ooc_solver.io.text import MAX_FILE_BYTES, read_lines
from ooc_solver.model.probabilities import SILENT

Edges = dict[str, float]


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
            raise InputError("it does not have the form that StochOptFormat 1.0 asks for") from None


def _load(path: Path) -> Any:
    numbers, lines = zip(*read_lines(path, MAX_FILE_BYTES), strict=True)
    try:
        return json.loads("\n".join(lines))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {numbers[error.lineno - 1]}: broken JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply, or holds too long a number") from None


class PolicyGraph:
    def __init__(self, path: Path, relax: bool) -> None:
        content = _load(path)
        with _reading(str(path)):
            version = content["version"]
            if str(version["major"]) not in ("1", "1.0"):
                found = f"{version['major']}.{version['minor']}"
                raise InputError(f"it has version {found} of StochOptFormat, and only 1.0 is read")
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
        if integers := [name for subproblem in self._subproblems.values() for name in subproblem.integers]:
            message = f"{path}: relaxed {len(integers)} integer variable(s), such as {integers[0]!r}"
            warnings.warn(message, ModelWarning, stacklevel=3)

    def _edges(self, node: Mapping[str, Any]) -> Edges:
        edges = {
            name: number(probability)
            for name, probability in node.get("successors", {}).items()
            if probability
        }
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
            return subproblem

    def _node(self, name: str, content: Mapping[str, Any]) -> GraphNode:
        with _reading(f"node {name!r:.60}"):
            subproblem = self._subproblems[content["subproblem"]]
            realizations = []
            for given in content.get("realizations") or [{"probability": 1, "support": {}}]:
                probability = number(given["probability"])
                support = {random: number(given["support"][random]) for random in subproblem.random_names}
                realizations.append((probability, support))
            if not (total := sum(probability for probability, _ in realizations)) > 0:
                raise InputError(f"the probabilities of its realizations sum to {total:g}")
            return GraphNode(subproblem, realizations, self._edges(content))

    def _check_acyclic(self) -> None:
        try:
            TopologicalSorter({name: node.successors for name, node in self.nodes.items()}).prepare()
        except CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1][::-1][:6]))
            raise InputError(f"the graph has a cycle ({cycle}), so its tree has no end") from None
