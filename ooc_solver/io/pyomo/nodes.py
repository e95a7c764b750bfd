"""The nodes that the scenarios pass through, and which variable of a scenario is which column of a node."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from ooc_solver.errors import InputError, ModelWarning


@dataclass
class Layout:
    """A class of nodes: those that share variables of the same names, under parents of one class."""

    parent: int
    stage: int
    columns: dict[str, int]  # empty for leaves, whose columns are found by name
    name: str
    numbers: set[int] = field(default_factory=set)  # the numbers that a scenario through the class has


class PyomoNode(NamedTuple):
    parent: int
    name: str
    class_index: int
    listed: tuple[str, ...] = ()  # the shared variables, in the order of the node's first scenario
    surrogates: frozenset[int] = frozenset()
    stated_probability: float | None = None  # mpi-sppy's `cond_prob`


class NodeSet:
    """Nodes and classes are numbered as they are first met."""

    def __init__(self) -> None:
        self.nodes: list[PyomoNode] = []
        self.classes: list[Layout] = []
        self._numbers: dict[tuple[int, str], int] = {}  # by the parent's number and the name
        self._classes: dict[tuple[int, frozenset[str]], int] = {}
        self._lists: dict[tuple[str, ...], tuple[str, ...]] = {}  # one copy of each
        self._names: set[str] = set()
        self._stage_sizes = Counter[int]()
        self._warned: set[str] = set()

    def visit(self, parent: int, given: Any, variables: Sequence[Any]) -> tuple[int, list[int]]:
        """The number of one of mpi-sppy's nodes, and the column of each variable that a scenario lists."""
        name, listed = str(given.name), tuple(variable.name for variable in variables)
        if is_new := (parent, name) not in self._numbers:
            if name in self._names:
                self._warn_once(
                    "name",
                    f"nodes under different parents are named {name!r}; each is a node of its own here, "
                    "but mpi-sppy ties their variables together",
                )
            self._names.add(name)
            self._add(parent, name, listed)
        number = self._numbers[parent, name]
        node = self.nodes[number]
        columns = self.classes[node.class_index].columns
        places = [columns[own] for own in self._matched(node, listed)]
        marked = {id(variable) for variable in getattr(given, "surrogate_vardatas", ())}
        surrogates = frozenset(at for at, v in zip(places, variables, strict=True) if id(v) in marked)
        if is_new:
            stated = getattr(given, "cond_prob", None)
            stated = float(stated) if isinstance(stated, Real) else None
            self.nodes[number] = node._replace(surrogates=surrogates, stated_probability=stated)
        elif surrogates != node.surrogates:
            raise InputError(f"it differs from an earlier scenario in the surrogate variables of {name!r}")
        return number, places

    def add_leaf(self, parent: int, name: str) -> int:
        return self._add(parent, name, ())

    def _add(self, parent: int, name: str, listed: tuple[str, ...]) -> int:
        above = self.nodes[parent].class_index if parent >= 0 else -1
        class_index = self._classes.setdefault((above, frozenset(listed)), len(self.classes))
        if class_index == len(self.classes):
            stage = self.classes[above].stage + 1 if parent >= 0 else 0
            self._stage_sizes[stage] += 1
            suffix = f" ({self._stage_sizes[stage]})" * (self._stage_sizes[stage] > 1)
            columns = {own: at for at, own in enumerate(listed)}
            self.classes.append(Layout(above, stage, columns, f"stage {stage + 1}{suffix}"))
        self._numbers[parent, name] = len(self.nodes)
        self.nodes.append(PyomoNode(parent, name, class_index, self._lists.setdefault(listed, listed)))
        return len(self.nodes) - 1

    def _matched(self, node: PyomoNode, listed: tuple[str, ...]) -> tuple[str, ...]:
        """The node's name for each variable: the same name if all names agree, else the one in its place."""
        if len(listed) != len(node.listed):
            raise InputError(
                f"it shares {len(listed)} variable(s) at the node {node.name!r}, "
                f"where an earlier scenario shares {len(node.listed)}"
            )
        known = set(node.listed)
        if known == set(listed):
            return listed
        for own, other in zip(listed, node.listed, strict=True):
            if own != other and own in known:
                self._warn_once(
                    "order",
                    f"the scenarios of the node {node.name!r} share variables of different names, so these "
                    f"are matched by position, which ties {own!r} in one to {other!r} in another",
                )
        return node.listed

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            warnings.warn(message, ModelWarning, stacklevel=2)
