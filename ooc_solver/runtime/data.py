"""The standard form's data as kernels want it, prepared once so that no pass reads the problem.

A field that varies has either a shared table of whole vectors in RAM, with a row number for each node, or
each node's own varying values in the chunk's record.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.linalg.products import Matrix, Tiled, expand
from ooc_solver.model.problem import Problem, Vectors
from ooc_solver.model.solution import dual_weights
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import CLASS_OVERHEAD, Needs
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import KIB, MIB
from ooc_solver.transforms.standard import StandardClass, StandardForm

Table = tuple[int, str]  # a class and a field

SMALL_DATA = 4 * MIB  # a tree with no more varying data holds it all, so that no pass has to expand it
SCALARS = 6  # the parent, and the first five fields of `NodeData`
VECTOR_NAME = "data"
RARE = 1e-3  # below this share of its class's mean probability, a node's barrier follows its probability


class NodeData(NamedTuple):
    """Duals and costs are conditional on reaching the node, so a rare node is solved as well as the root."""

    branch_probability: Floats  # 1 for a node of probability zero; it turns duals into the parent's units
    path_probability: Floats  # the product of those along the path
    weight: Floats  # the node's complementarity aims at mu times this
    has_cost: Floats  # 0 where the path's probability is zero, else 1
    share: Floats  # the node's weight in an expectation row, over its path probability
    cost: Vectors
    lower: Vectors
    upper: Vectors
    rhs: Vectors
    constant: Vectors
    W: Tiled
    T: Matrix
    Q: Matrix


class DataSizes:
    """The memory that the model's own data takes, given some room for tables that are held whole."""

    def __init__(self, problem: Problem, classes: list[StandardClass]) -> None:
        self._classes, self._has_expectations = classes, len(problem.expectations) > 0
        self._tables = dict(sorted(_shareable_tables(problem, classes), key=lambda item: item[1]))
        shapes = {standard.shape for standard in classes}
        self._fixed_bytes = (
            problem.resident_bytes
            + sum(8 * (len(s.W) + len(s.T)) + 20 * len(s.Q) + 2 * s.columns + 32 * s.unknowns for s in shapes)
            + sum(CLASS_OVERHEAD + _class_bytes(standard) for standard in classes)
        )

    def shared(self, room: int) -> set[Table]:
        """The smallest tables that fit."""
        chosen = set()
        for table, size in self._tables.items():
            room -= size
            if room >= 0:
                chosen.add(table)
        return chosen

    def needs(self, room: int) -> Needs:
        shared, widths, expanded = self.shared(room), [], []
        for class_index, standard in enumerate(self._classes):
            own = [field for field in standard.positions if (class_index, field) not in shared]
            varying = [len(at) if field in own else 1 for field, at in standard.positions.items()]
            widths.append((*[1] * (SCALARS - 1), int(self._has_expectations), *varying))
            expanded.append(24 + 8 * sum(map(standard.length, own)))  # by `Data.of`
        vector = Vector(VECTOR_NAME, widths)
        return Needs(
            [vector],
            passes={Data: Declaration(writes=[vector])},
            common=Declaration(
                [vector], sends={"path": 2 + self._has_expectations}, temporaries=np.array(expanded)
            ),
            resident_bytes=self._fixed_bytes + sum(self._tables[table] for table in shared),
        )


def _class_bytes(standard: StandardClass) -> int:
    """Scaled base vectors, the survey's magnitudes, scale factors and the varying positions."""
    shape = standard.shape
    values = sum(map(standard.length, standard.sources))
    return 12 * values + 16 * (shape.rows + shape.columns) + 12 * sum(map(len, standard.positions.values()))


def _shareable_tables(problem: Problem, classes: list[StandardClass]) -> Iterator[tuple[Table, int]]:
    """The tables that are worth holding whole, with their bytes."""
    pairs = list(zip(problem.classes, classes, strict=True))
    expanded = sum(8 * own.count * sum(map(standard.length, standard.positions)) for own, standard in pairs)
    for class_index, (node_class, standard) in enumerate(pairs):
        for field, sources in standard.sources.items():
            if len(sources) == 1:
                variants = node_class.fields[sources[0].field].variants
                whole = 8 * variants * standard.length(field)
                apart = 8 * node_class.count * len(sources[0].columns)
                is_repeated = whole <= 256 * KIB and 2 * variants <= node_class.count
                if whole <= 2 * apart or is_repeated or max(whole, expanded) <= SMALL_DATA:
                    yield (class_index, field), whole


class Data(Pass):
    """Also the pass that fills the records of `vector`."""

    def __init__(self, form: StandardForm, shared: Collection[Table], vector: Vector) -> None:
        self.form, self.vector = form, vector
        self._shared = shared
        self._widest = max(1, *(standard.shape.columns for standard in form.classes))
        self._expands = [
            any((class_index, field) not in shared for field in standard.positions)
            for class_index, standard in enumerate(form.classes)
        ]
        self._tables = [
            {field: self._table(class_index, field) for field in standard.sources}
            for class_index, standard in enumerate(form.classes)
        ]

    def _table(self, class_index: int, field: str) -> Floats:
        base = self.form.base(class_index, field)
        if (class_index, field) not in self._shared:
            return base[None]
        (source,) = self.form.classes[class_index].sources[field]
        table = np.tile(base, (self.form.problem.classes[class_index].fields[source.field].variants, 1))
        step = max(1, MIB // (8 * len(base)))
        for first in range(0, len(table), step):
            rows = table[first : first + step]
            rows[:, source.positions] = self.form.table(class_index, source, first + np.arange(len(rows)))
        return table

    def parents(self, nodes: Nodes) -> Ints:
        return nodes.read(self.vector)[0].view(np.int64)[:, 0]

    def of(self, nodes: Nodes) -> NodeData:
        if self._expands[nodes.class_index]:  # into the task's own buffer
            return nodes.cached("data", lambda: self._load(nodes))
        if (data := nodes.views.get("node data")) is None:
            data = nodes.views["node data"] = self._load(nodes)
        return data

    def _load(self, nodes: Nodes) -> NodeData:
        standard, tables = self.form.classes[nodes.class_index], self._tables[nodes.class_index]
        arrays, first = nodes.read(self.vector), np.zeros(nodes.size, np.int64)
        own: dict[str, Vectors] = {}
        for (field, positions), values in zip(standard.positions.items(), arrays[SCALARS:], strict=True):
            table = tables[field]
            if (nodes.class_index, field) in self._shared:
                own[field] = Vectors(table, values.view(np.int64).reshape(-1))
            else:
                own[field] = Vectors(nodes.keep((nodes.size, table.shape[1])), np.arange(nodes.size))
                expand(own[field].table, table[0], positions, values)
        cost, lower, upper, rhs, constant, W, T, Q = [
            own.get(field) or Vectors(tables[field], first) for field in NodeData._fields[SCALARS - 1 :]
        ]
        shape = standard.shape
        branch_probability, path_probability, weight, has_cost, share = [
            array.reshape(-1) for array in arrays[1:SCALARS]
        ]
        return NodeData(
            *(
                branch_probability,
                path_probability,
                weight,
                has_cost,
                share,
                cost,
                lower,
                upper,
                rhs,
                constant,
            ),
            Tiled(shape.W.rows, shape.W.columns, W.table, W.variant, standard.pieces),
            Matrix(shape.T.rows, shape.T.columns, *T),
            Matrix(shape.Q.rows, shape.Q.columns, *Q),
        )

    def down(self, nodes: Nodes) -> None:
        problem, segment = self.form.problem, nodes.segment
        parent, branch_probability, path_probability, weight, has_cost, share, *varying = nodes.write(
            self.vector
        )
        parent.view(np.int64)[:, 0] = problem.parents(segment)
        probability = problem.probabilities(segment)[:, None]
        above = nodes.from_parents("path")[nodes.parent] if not nodes.is_root else np.ones((1, 3))
        branch_probability[:] = dual_weights(probability)
        path_probability[:] = np.maximum(above[:, :1] * branch_probability, 1e-200)
        has_cost[:] = above[:, 1:2] * (probability > 0)
        if share.size:
            share[:] = above[:, 2:] * (problem.expectation_weights(segment)[:, None] / branch_probability)
        # A barrier of sqrt(path probability) takes the fewest iterations. In conditional units it is this.
        weight[:] = np.maximum(path_probability, RARE / problem.classes[nodes.class_index].count) ** -0.5
        # A few columns that decide for many cross the feasible set slowly unless their barrier weighs more.
        weight *= (self._widest / max(self.form.classes[nodes.class_index].shape.columns, 1)) ** 0.5
        nodes.to_children("path", np.hstack([path_probability, has_cost, share]))
        standard = self.form.classes[nodes.class_index]
        for field, values in zip(standard.positions, varying, strict=True):
            if (nodes.class_index, field) in self._shared:
                values.view(np.int64)[:, 0] = problem.variants(segment, standard.sources[field][0].field)
            else:
                values[:] = self.form.varying_values(segment, field)
