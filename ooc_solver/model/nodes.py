"""A problem made from explicit nodes, for trees that fit in memory."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment

Matrix: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix

_COLUMN_FIELDS = ("cost", "lower", "upper")
_ROW_FIELDS = ("row_lower", "row_upper")
_MATRICES = ("W", "T", "Q")


@dataclass(eq=False)
class Node:
    """One node's decisions x. With p its path probability, the node adds to the problem

        p (constant + cost' x + 1/2 x' Q x),  row_lower <= T x_parent + W x <= row_upper,  lower <= x <= upper

    A number stands for a vector of that value. Matrices are dense or sparse, and one left out is zero.

    Args:
        name: The node's label, which is unique in the tree.
        parent: The parent's name, or None for the root.
        probability: Conditional on the parent. It sums to one over the siblings of a group.
        group: "strategic", or "operational" for an operational scenario.
        cost: The linear objective coefficients.
        lower, upper: The bounds on x.
        W, T: The rows' coefficients of x, and of the parent's variables.
        Q: The Hessian of the objective, with both triangles.
        row_lower, row_upper: The bounds on the rows.
        constant: The objective's constant term.
        column_names, row_names: By default x0, x1, ... and r0, r1, ...
    """

    name: str
    parent: str | None = None
    probability: float = 1.0
    group: str = "strategic"
    cost: ArrayLike = 0.0
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    W: Matrix | None = None
    T: Matrix | None = None
    Q: Matrix | None = None
    row_lower: ArrayLike = -np.inf
    row_upper: ArrayLike = np.inf
    constant: float = 0.0
    column_names: Sequence[str] | None = None  # x0, x1, ... if left out
    row_names: Sequence[str] | None = None  # r0, r1, ...


class _Nonzeros(NamedTuple):
    """A matrix's nonzeros, at the places column * 2^32 + row."""

    places: Ints
    values: Floats


class _CheckedNode(NamedTuple):
    name: str
    parent: int
    probability: float
    vectors: dict[str, Floats]
    matrices: dict[str, _Nonzeros]


class _ClassKey(NamedTuple):
    """What the nodes of a class agree on, beside the class of their parents."""

    group: str
    columns: tuple[str, ...]
    rows: tuple[str, ...]


def from_nodes(nodes: Iterable[Node], maximize: bool = False, name: str = "model") -> "ExplicitProblem":
    """Make a problem from explicit nodes. Shapes are checked here, and values before a solve.

    Args:
        nodes: The nodes of the tree, in any order.
        maximize: Maximise the objective.
        name: The problem's name.

    Returns:
        The problem, which holds all nodes in memory.
    """
    return ExplicitProblem(list(nodes), maximize, name)


class ExplicitProblem(Problem):
    """A tree held in memory. `numbers` gives each node's number by its name."""

    def __init__(self, nodes: Sequence[Node], maximize: bool, name: str) -> None:
        self._names: list[str] = []
        self._parents: list[Ints] = []
        self._probabilities: list[Floats] = []
        self._tables: dict[tuple[int, str], tuple[Floats, Ints]] = {}
        children = _children(nodes)
        shape, root = _check(children[None][0], 0, 0)
        pending, classes = [(-1, shape, [root])], []
        for class_index, (parent, shape, members) in enumerate(pending):
            classes.append(self._add_class(class_index, parent, shape, members))
            below: dict[_ClassKey, list[_CheckedNode]] = {}
            for index, member in enumerate(members):
                for child in children.get(member.name, ()):
                    child_shape, checked = _check(child, index, len(shape.columns))
                    below.setdefault(child_shape, []).append(checked)
            pending += [(class_index, *alike) for alike in below.items()]
        self.numbers = {name: number for number, name in enumerate(self._names)}
        for node in nodes:
            if node.name not in self.numbers:
                raise InputError(f"node {node.name!r} is not below the root: its ancestors form a cycle")
        super().__init__(name, classes, maximize)

    def _add_class(
        self, class_index: int, parent: int, shape: _ClassKey, members: list[_CheckedNode]
    ) -> NodeClass:
        self._names += [member.name for member in members]
        self._parents.append(np.array([member.parent for member in members], np.int64))
        self._probabilities.append(np.array([member.probability for member in members]))
        values = {name: np.array([member.vectors[name] for member in members]) for name in members[0].vectors}
        patterns = {}
        for name in _MATRICES:
            patterns[name], values[name] = _union([member.matrices[name] for member in members])
        return NodeClass(
            name=f"{shape.group}{class_index}" if class_index else "root",
            parent=parent,
            count=len(members),
            columns=Names.of(shape.columns),
            rows=Names.of(shape.rows),
            W=patterns["W"],
            T=patterns["T"],
            Q=patterns["Q"],
            fields={name: self._add_field(class_index, name, vectors) for name, vectors in values.items()},
            group=shape.group,
        )

    def _add_field(self, class_index: int, name: str, vectors: Floats) -> Field:
        # Compared as bits, so that NaN equals itself. Adding zero turns -0.0 into 0.0.
        bits = (vectors + 0.0).view(np.int64)
        varying = np.flatnonzero((bits != bits[0]).any(axis=0)).astype(np.int32)
        if len(varying) == 0:
            return Field(vectors[0].copy())
        table, variants = np.unique(bits[:, varying], axis=0, return_inverse=True)
        self._tables[class_index, name] = np.ascontiguousarray(table).view(np.float64), variants.ravel()
        return Field(vectors[0].copy(), varying, len(table))

    def parents(self, segment: Segment) -> Ints:
        return self._parents[segment.class_index][segment.start : segment.stop].copy()

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities[segment.class_index][segment.start : segment.stop].copy()

    def variants(self, segment: Segment, field: str) -> Ints:
        return self._tables[segment.class_index, field][1][segment.start : segment.stop].astype(np.int64)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self._tables[class_index, field][0][rows]

    def first_child(self, class_index: int, parent: int) -> int:
        return int(np.searchsorted(self._parents[class_index], parent))

    @property
    def resident_bytes(self) -> int:
        tables = sum(table.nbytes + variants.nbytes for table, variants in self._tables.values())
        nodes = 200 * len(self._names)  # a name, number, parent and probability
        return super().resident_bytes + tables + nodes

    def labels(self, segment: Segment) -> list[str]:
        first = self.first_nodes[segment.class_index]
        return [str(name) for name in self._names[first + segment.start : first + segment.stop]]

    def describe_node(self, class_index: int, index: int) -> str:
        return f"node {self._names[self.first_nodes[class_index] + index]!r}"


def _children(nodes: Sequence[Node]) -> dict[str | None, list[Node]]:
    """The nodes by their parent's name."""
    names = Counter(node.name for node in nodes)
    children: dict[str | None, list[Node]] = {}
    for node in nodes:
        if node.name is None or names[node.name] > 1:
            raise InputError(f"each node needs a name of its own, which {node.name!r} is not")
        if node.parent is not None and node.parent not in names:
            raise InputError(f"node {node.name!r} has the parent {node.parent!r}, and no node has that name")
        children.setdefault(node.parent, []).append(node)
    roots = children.get(None, [])
    if len(roots) != 1:
        found = f"{roots[0].name!r} and {roots[1].name!r} both are" if roots else "there is none"
        raise InputError(f"exactly one node must be without a parent, and {found}")
    return children


def _check(node: Node, parent: int, parent_columns: int) -> tuple[_ClassKey, _CheckedNode]:
    data = {name: _numbers(node, name, 1) for name in _COLUMN_FIELDS + _ROW_FIELDS}
    data |= {name: _numbers(node, name, 2) for name in _MATRICES if getattr(node, name) is not None}
    columns = _names(node, "column", data, dict.fromkeys(_COLUMN_FIELDS, 0) | {"W": 1, "Q": 0})
    rows = _names(node, "row", data, dict.fromkeys((*_ROW_FIELDS, "W", "T"), 0))
    for name, width, owner in (("T", parent_columns, "its parent"), ("Q", len(columns), "the node")):
        if name in data and data[name].shape[1] != width:
            has = "the root has no parent" if name == "T" and node.parent is None else f"{owner} has {width}"
            raise InputError(f"node {node.name!r}: {name} has {data[name].shape[1]} columns, but {has}")
    vectors = {name: np.full(len(columns), data[name]) for name in _COLUMN_FIELDS}
    vectors |= {name: np.full(len(rows), data[name]) for name in _ROW_FIELDS}
    vectors["constant"] = np.full(1, _numbers(node, "constant", 0))
    matrices = {name: _entries(data.get(name)) for name in _MATRICES}
    matrices["Q"] = _lower_triangle(node, matrices["Q"], columns)
    probability = float(_numbers(node, "probability", 0))
    return _ClassKey(node.group, columns, rows), _CheckedNode(
        node.name, parent, probability, vectors, matrices
    )


def _numbers(node: Node, name: str, dimensions: int) -> Any:
    """An attribute as a float array, which only a matrix may leave sparse."""
    value = getattr(node, name)
    try:
        array = (
            value.tocoo().astype(float)
            if sp.issparse(value) and dimensions == 2
            else np.asarray(value, float)
        )
        if value is not None and (array.ndim == dimensions or (array.ndim, dimensions) == (0, 1)):
            return array
    except (TypeError, ValueError):
        pass
    expected = ("a number", "a number or a vector of numbers", "a matrix of numbers")[dimensions]
    raise InputError(f"node {node.name!r}: {name} must be {expected}")


def _names(node: Node, what: str, data: dict[str, Any], axes: dict[str, int]) -> tuple[str, ...]:
    """The names of the columns or rows, whose number all the data along `axes` must agree on."""
    given = getattr(node, f"{what}_names")
    counts = {} if given is None else {f"{what}_names": len(given)}
    counts |= {
        name: data[name].shape[axis] for name, axis in axes.items() if name in data and data[name].ndim
    }
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise InputError(f"node {node.name!r}: the number of {what}s is {found}")
    if given is None:
        prefix = "x" if what == "column" else "r"
        return tuple(f"{prefix}{i}" for i in range(max(counts.values(), default=0)))
    names = tuple(map(str, given))
    for name, count in Counter(names).items():
        if count > 1 or Names.SEPARATOR in name:
            fault = "is used twice" if count > 1 else "holds a null character"
            raise InputError(f"node {node.name!r}: the {what} name {name!r} {fault}")
    return names


def _entries(matrix: Any) -> _Nonzeros:
    if matrix is None:
        return _Nonzeros(np.zeros(0, np.int64), np.zeros(0))
    if sp.issparse(matrix):
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows, columns, values = matrix.row, matrix.col, matrix.data
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    return _Nonzeros(columns.astype(np.int64) << 32 | rows, values)


def _lower_triangle(node: Node, Q: _Nonzeros, names: tuple[str, ...]) -> _Nonzeros:
    columns, rows = np.divmod(Q.places, 2**32)
    if (rows == columns).all():
        return Q
    pattern, (own, mirrored) = _union([Q, _Nonzeros(rows << 32 | columns, Q.values)])
    rounding = 1e-12 * np.abs(own[np.isfinite(own)]).max(initial=0)
    unequal = np.flatnonzero(~np.isclose(own, mirrored, rtol=0, atol=rounding, equal_nan=True))
    if len(unequal):
        first = unequal[0]
        row, column = names[pattern.rows[first]], names[pattern.columns[first]]
        raise InputError(
            f"node {node.name!r}: Q must be symmetric, but has {own[first]:g} at ({row!r}, {column!r}) "
            f"and {mirrored[first]:g} at ({column!r}, {row!r})"
        )
    return _Nonzeros(Q.places[rows >= columns], Q.values[rows >= columns])


def _union(matrices: list[_Nonzeros]) -> tuple[Pattern, Floats]:
    """The pattern that holds them all, and the values of each on it."""
    places = np.unique(np.concatenate([matrix.places for matrix in matrices]))
    values = np.zeros((len(matrices), len(places)))
    for vector, matrix in zip(values, matrices, strict=True):
        vector[np.searchsorted(places, matrix.places)] = matrix.values
    columns, rows = np.divmod(places, 2**32)
    return Pattern(rows.astype(np.int32), columns.astype(np.int32)), values
