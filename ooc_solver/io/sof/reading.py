"""Unroll a StochOptFormat policy graph into a tree, with a class for each depth."""

import math
import os
import shutil
import warnings
from collections import Counter
from collections.abc import Hashable
from itertools import accumulate, pairwise

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.assembly.levels import Level, RepeatedLevel, SpooledLevel
from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.problem import BuiltProblem
from ooc_solver.assembly.scalars import BOUNDS, Key, Numbers, TermList, absent
from ooc_solver.assembly.terms import NONE, SHIFT
from ooc_solver.errors import BudgetError, InputError, ModelWarning, context
from ooc_solver.io.sof.policy_graph import Edges, PolicyGraph
from ooc_solver.io.sof.subproblem import Subproblem
from ooc_solver.model.integers import ONLY_THE_ROOT, RELAXING
from ooc_solver.model.probabilities import SILENT
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Segment
from ooc_solver.runtime import machine
from ooc_solver.sizes import format_bytes
from ooc_storage import local_path

_NODE_BYTES = 48  # in temporary files


def read_sof(path: str | os.PathLike[str], *, normalize: bool = False, relax: bool = False) -> Problem:
    """Read a StochOptFormat file whose graph is finite and acyclic.

    Args:
        path: The file.
        normalize: Rescale the probabilities of each node's realizations to sum to one.
        relax: Take integer variables as continuous. Otherwise only a first node that is certain may have any.

    Returns:
        The problem.
    """
    graph = PolicyGraph(local_path(path), relax)
    with context(str(local_path(path))):
        tree = _Unrolled(graph, normalize, relax)
    return BuiltProblem(graph.name, tree.parts, tree.levels, graph.maximize)


class _Unrolled:
    """An outcome is a node of the graph with one of its realizations."""

    def __init__(self, graph: PolicyGraph, normalize: bool, relax: bool) -> None:
        self._graph, self._normalize, self._relax = graph, normalize, relax
        self.parts: list[Part] = []
        self.levels: list[Level] = []
        self._last = -1  # the part of the latest depth
        self._passed: dict[str, int] | None = None  # its column for each state
        self._families: list[Edges] = [graph.first]  # for each node of the graph at that depth
        self._counts = [1]  # the nodes of the tree that have each family
        self._family_of = np.zeros(1, int)  # by outcome
        (name, probability), *others = graph.first.items()
        if others or abs(probability - 1) > SILENT or len(graph.nodes[name].realizations) > 1:
            self.parts.append(Part(0, "root", -1))
            self.levels.append(RepeatedLevel(None, np.zeros((1, 0)), np.ones(1)))
            self._last = 0
        while any(self._families):
            self._add_depth()

    def _add_depth(self) -> None:
        nodes, above = self._graph.nodes, self._last
        reached = list(dict.fromkeys(name for edges in self._families for name in edges))
        outcomes = [(name, at) for name in reached for at in range(len(nodes[name].realizations))]
        totals = {n: sum(p for p, _ in nodes[n].realizations) if self._normalize else 1.0 for n in reached}
        if not self._normalize:
            self._check_sums(reached)
        probabilities = np.array([nodes[name].realizations[at][0] / totals[name] for name, at in outcomes])
        names = [f"{name} {at + 1}" if len(nodes[name].realizations) > 1 else name for name, at in outcomes]
        edges = np.array([[family.get(name, 0.0) for name, _ in outcomes] for family in self._families])
        part = Part(len(self.parts), reached[0] if len(reached) == 1 else f"depth {len(self.parts)}", above)
        counts = self._add_level(part, self._fill(part, outcomes), edges > 0, edges * probabilities, names)
        # Where the successors sum to less than one, as with a discount, the rest is a node with no problem.
        rest = np.array([[1 - sum(family.values()) if family else 0.0] for family in self._families])
        if (rest > SILENT).any():
            end = Part(len(self.parts), f"end before {part.name}", above)
            self._add_level(end, np.zeros((1, 0)), rest > SILENT, rest, ["end"])
        sizes = [len(nodes[name].realizations) for name in reached]
        self._last, self._families = part.number, [nodes[name].successors for name in reached]
        self._counts = [sum(counts[a:b]) for a, b in pairwise(accumulate(sizes, initial=0))]
        self._family_of = np.repeat(np.arange(len(reached)), sizes)

    def _check_sums(self, reached: list[str]) -> None:
        """The tree's own check sees only the mean of the sums, in which an excess can hide a lack."""
        totals = {name: sum(p for p, _ in self._graph.nodes[name].realizations) for name in reached}
        least = min(totals, key=totals.__getitem__)
        if totals[least] < 1 - SILENT and max(totals.values()) > 1 + SILENT:
            message = f"the probabilities of the realizations of node {least!r:.60} sum to {totals[least]:g}"
            warnings.warn(message, ModelWarning, stacklevel=5)

    def _add_level(
        self, part: Part, values: Floats, follows: np.ndarray, probabilities: Floats, names: list[str]
    ) -> list[int]:
        """`follows` and `probabilities` have a row for each family above. Returns nodes per outcome."""
        above = self.levels[part.parent] if part.number else None
        counts = [
            sum(n for n, is_on in zip(self._counts, column, strict=True) if is_on) for column in follows.T
        ]
        self.parts.append(part)
        if above is None or (follows.all() and (probabilities == probabilities[0]).all()):
            self.levels.append(RepeatedLevel(above, values, probabilities[0], names))
            return counts
        _check_disk(sum(counts))
        level = SpooledLevel(above, values.shape[1], values)
        for segment in Segment(0, 0, above.count).pieces(max(1, WINDOW // len(names))):
            families = self._family_of[above.draws(segment)]
            parents, own = np.nonzero(follows[families])
            level.add_nodes(segment.start + parents, probabilities[families[parents], own])
            level.add_data(own, [names[at] for at in own.tolist()])
        self.levels.append(level)
        return counts

    def _fill(self, part: Part, outcomes: list[tuple[str, int]]) -> Floats:
        """Write the part, whose random values are the numbers that differ. Gives those for each outcome."""
        nodes = self._graph.nodes
        subproblems = list(dict.fromkeys(nodes[name].subproblem for name, _ in outcomes))
        ends = {s: Counter(own.states[s][1] for own in subproblems) for s in self._graph.initial}
        passed = {
            state: next(iter(names)) if len(names) == 1 else f"{state} (out)" for state, names in ends.items()
        }
        numbers = {own: own.numbers | self._links(own, passed) for own in subproblems}
        distinct = dict.fromkeys(key for own in numbers.values() for key in own)
        keys = {key: at for at, key in enumerate(distinct)}
        first, *others = subproblems
        values = np.array([numbers[first].get(key, absent(key)) for key in keys])
        doubtful = {keys[key] for own in subproblems for key, _, _ in own.random}
        for own in others:
            doubtful.update(np.flatnonzero(values != [numbers[own].get(k, absent(k)) for k in keys]).tolist())
        places, listed = np.array(sorted(doubtful), int), list(keys)
        table = self._tabulate(outcomes, numbers, [listed[at] for at in places])
        values[places], varies = table[0], (table != table[0]).any(axis=0)
        randoms = np.full(len(keys), NONE)
        randoms[places[varies]] = part.add_randoms([str(at) for at in range(varies.sum())])
        ids = _write(part, listed, values, randoms.tolist(), self._passed or {})
        for name in (name for name, _ in outcomes if nodes[name].subproblem.integers and not self._relax):
            integers = nodes[name].subproblem.integers
            if part.number:
                raise InputError(
                    f"node {name!r:.60}: {integers[0]!r:.60} is integer, but {ONLY_THE_ROOT}, "
                    f"and nothing in that stage may be random; {RELAXING}"
                )
            part.integers = [ids[variable] for variable in integers]
        self._passed = {state: ids[name] for state, name in passed.items()}
        return table[:, varies]

    def _tabulate(
        self, outcomes: list[tuple[str, int]], numbers: dict[Subproblem, Numbers], keys: list[Key]
    ) -> Floats:
        """Some of the numbers, with a row for each outcome."""
        nodes, places = self._graph.nodes, {key: at for at, key in enumerate(keys)}
        certain = {own: [given.get(key, absent(key)) for key in keys] for own, given in numbers.items()}
        table = np.empty((len(outcomes), len(keys)))
        for row, (name, at) in zip(table, outcomes, strict=True):
            own, support = nodes[name].subproblem, nodes[name].realizations[at][1]
            row[:] = certain[own]
            for key, coefficient, factors in own.random:
                row[places[key]] += coefficient * math.prod(support[factor] for factor in factors)
        return table

    def _links(self, own: Subproblem, passed: dict[str, str]) -> Numbers:
        """The rows that set each incoming state, and give each outgoing one the same name in all nodes."""
        links: Numbers = {}
        for state, (incoming, outgoing) in own.states.items():
            row, start = f"{state} (in)", self._graph.initial[state] if self._passed is None else 0.0
            links |= {("body", row, incoming): 1.0, ("row_lower", row): start, ("row_upper", row): start}
            if self._passed is not None:
                links["body", row, ("parent", state)] = -1.0
            if (name := passed[state]) != outgoing:
                links |= {("lower", name): -math.inf, ("upper", name): math.inf}
                links |= {("body", name, name): 1.0, ("body", name, outgoing): -1.0}
                links |= {("row_lower", name): 0.0, ("row_upper", name): 0.0}
        for key in links.keys() & own.numbers.keys():
            raise InputError(f"the name {key[1]!r:.60} is needed to pass on a state; rename what has it")
        for state, (incoming, _) in own.states.items() if self._passed is None else ():
            start = self._graph.initial[state]
            if own.overwritten.get(incoming) == start:  # the file's bounds still hold
                links["lower", incoming] = max(own.numbers["lower", incoming], start)
                links["upper", incoming] = min(own.numbers["upper", incoming], start)
        return links


def _write(
    part: Part, keys: list[Key], values: Floats, randoms: list[int], states: dict[str, int]
) -> dict[Hashable, int]:
    columns = {name: at for at, name in enumerate(key[1] for key in keys if key[0] == "lower")}
    rows = {name: at for at, name in enumerate(key[1] for key in keys if key[0] == "row_lower")}
    ids = {name: (part.number << SHIFT) + at for name, at in columns.items()}
    ids |= {("parent", state): column for state, column in states.items()}
    terms = TermList()
    for (field, *names), value, random in zip(keys, values.tolist(), randoms, strict=True):
        at = 0 if field == "objective" else (columns if field in BOUNDS else rows)[names.pop(0)]
        terms.add(str(field), at, [ids[name] for name in names], value, random)
    terms.fill(part, list(map(str, columns)), list(map(str, rows)))
    return ids


def _check_disk(nodes: int) -> None:
    folder = machine.temporary_root()
    if (needed := _NODE_BYTES * nodes) > (free := shutil.disk_usage(folder).free):
        raise BudgetError(
            f"a stage of this graph's tree has {nodes:,} nodes, which need {format_bytes(needed)} "
            f"in {folder}, where {format_bytes(free)} is free",
            needed,
        )
