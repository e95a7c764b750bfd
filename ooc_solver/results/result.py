"""What a solve found: its summary, its nodes, and tables of their values."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError
from ooc_solver.io.store import content
from ooc_solver.model.naming import NamePositions
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import ArraySolution, Solution
from ooc_solver.model.tree import WINDOW, Segment, Tree
from ooc_solver.results.costs import node_costs
from ooc_solver.results.flat import FlatValues, flat_values
from ooc_solver.results.node import ResultNode
from ooc_solver.results.selection import BATCH_VALUES, Patterns, Selection, Stages
from ooc_storage import Location

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Nodes = int | str | Iterable[int | str] | None

ADDED_ENTRIES = {"risk": None}  # every summary has these keys, and `Problem.summary_entries` may fill them
_KEYS = (
    *("status", "objective", "dual_objective", "gap", "absolute_gap", "primal_residual", "dual_residual"),
    *("iterations", "resumed_from", "pcg_iterations", "method", "linking", "seconds"),
    *("peak_memory_bytes", "bytes_read", "bytes_written", "nodes", "variables", "constraints", "message"),
    *ADDED_ENTRIES,
)


class SolveHistory(NamedTuple):
    plan: dict[str, Any]
    iterations: list[dict[str, Any]]  # a record of each


class StoredArrays(NamedTuple):
    """What a result on disk has in place of its problem."""

    name: str
    maximize: bool
    read: Callable[[Segment, str], Floats]  # one of its arrays


class Result:
    """What `solve` or `open_result` gives. Primal and dual values are read on request.

    Attributes:
        status: "optimal", "feasible", "infeasible", "unbounded", "iteration_limit", "time_limit",
            "interrupted" or "stalled".
        message: The reason for the status, or a warning.
        objective, dual_objective: In the model's own sense and units.
        gap, absolute_gap: The relative and the absolute duality gap.
        primal_residual, dual_residual: Relative infeasibilities, as `verify` measures them.
        iterations: The count of iterations, across resumes.
        resumed_from: The iteration at which this run began, or None.
        method, linking: The method, and the linking solver if the method is "ipm".
        pcg_iterations: The count of products with the linking matrix.
        seconds, peak_memory_bytes, bytes_read, bytes_written: What this run took.
        nodes, variables, constraints: The problem's size, as in `info`.
        risk: The figures of risk, or None.
    """

    status: str
    objective: float
    dual_objective: float
    gap: float
    absolute_gap: float
    primal_residual: float
    dual_residual: float
    iterations: int
    resumed_from: int | None
    pcg_iterations: int
    method: str
    linking: str | None
    seconds: float
    peak_memory_bytes: int
    bytes_read: int
    bytes_written: int
    nodes: int
    variables: int
    constraints: int
    message: str
    risk: dict[str, Any] | None

    def __init__(
        self,
        summary: Mapping[str, Any],
        tree: Tree,
        solution: Solution,
        fingerprint: str | None = None,
        history: SolveHistory | None = None,
        saved: StoredArrays | None = None,
        reopen: Callable[[dict[str, Any]], "Result"] | None = None,
    ) -> None:
        self._summary: dict[str, Any] = dict.fromkeys(_KEYS) | {"message": ""} | dict(summary)
        objectives = self._summary["objective"], self._summary["dual_objective"]
        if "absolute_gap" not in summary and None not in objectives:  # as release 0.1.0 saved it
            self._summary["absolute_gap"] = abs(objectives[0] - objectives[1])
        for key in _KEYS:
            setattr(self, key, self._summary[key])
        self.tree, self.solution, self.history = tree, solution, history
        self._fingerprint, self._saved, self._reopen = fingerprint, saved, reopen
        source = saved or self._problem
        self.name, self.maximize = source.name, source.maximize
        self._positions = lru_cache(maxsize=16)(NamePositions)

    def __reduce__(self) -> tuple[Any, ...]:
        """A result that was saved is opened again from its path. Any other takes all its values along."""
        if self._reopen is not None:
            return self._reopen, (self._summary,)
        try:
            solution: Solution = ArraySolution(self.solution, self.tree)
        except InputError:  # it has no values
            solution = self.solution
        return Result, (self._summary, self.tree, solution, self._fingerprint, self.history)

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, objective={self.objective!r})"

    @property
    def _problem(self) -> Problem:
        assert isinstance(self.tree, Problem), "an outline has no data"
        return self.tree

    @property
    def fingerprint(self) -> str:
        """That of the problem which was solved."""
        if self._fingerprint is None:
            self._fingerprint = content.fingerprint(self._problem)
        return self._fingerprint

    def to_dict(self) -> dict[str, Any]:
        """Return the summary, with the keys of `solve --json`."""
        return deepcopy(self._summary)

    @cached_property
    def root(self) -> ResultNode:
        """The root node."""
        return self.node(0)

    def node(self, which: int | str) -> ResultNode:
        """Find a node.

        Args:
            which: The node's number, from 0 for the root, or its label. A label takes a search.

        Returns:
            The node, with its values and duals by name.
        """
        number = self._find(which) if isinstance(which, str) else operator.index(which)
        count = self.tree.first_nodes[-1]
        if not 0 <= number < count:
            raise IndexError(f"there is no node {number}: nodes are numbered 0 to {count - 1}")
        return ResultNode(self.tree, self._read, self._positions, number)

    def _find(self, label: str) -> int:
        tree = self.tree
        if not tree.is_labelled:
            raise KeyError(f"there is no node {label!r}: the nodes of this tree have numbers, and no labels")
        for class_index in range(len(tree.classes)):
            for segment in tree.whole(class_index).pieces(WINDOW):
                if label in (labels := tree.labels(segment) or []):
                    return tree.first_nodes[class_index] + segment.start + labels.index(label)
        examples = [self.node(number).label for number in {0, tree.first_nodes[-1] - 1}]
        raise KeyError(
            f"no node has the label {label!r}; labels are like {' and '.join(map(repr, examples))}"
        )

    def flat(self) -> FlatValues:
        """Gather all values as vectors, with the columns and rows in the order in which they were given.

        A tree gives those of its extensive form: node after node, and with duals and reduced costs weighted
        by path probability.

        Returns:
            The arrays `values`, `duals` and `reduced_costs`, as attributes.
        """
        return flat_values(self.tree, self._read, self._is_proof)

    @property
    def _is_proof(self) -> bool:
        return self.status in ("infeasible", "unbounded") and self.method != "evaluate"

    def array(
        self, name: str, what: str | None = None, *, stages: Stages = None, weighted: bool = False
    ) -> "xr.DataArray":
        """Give one variable or constraint in all its nodes, with the labels of its indexes.

        Args:
            name: The name of a variable or constraint, without its indexes.
            what: "values", "reduced_costs" or "duals". By default a variable's values, or else the
                constraint's duals.
            stages: One or a list, by number or name. By default, all that have the name.
            weighted: Give the duals or reduced costs of the extensive form, not the conditional ones.

        Returns:
            An array over `node` and then the indexes, which Dask reads on request. An element that a node
            lacks is NaN.
        """
        from ooc_solver.results.labelled import labelled_array

        return labelled_array(self.tree, self._read, name, what, stages, weighted, self._is_proof)

    def table(
        self, what: str = "values", *, names: Patterns = None, stages: Stages = None, nodes: Nodes = None
    ) -> "pd.DataFrame":
        """Gather values of many nodes in one table.

        Args:
            what: "values", "reduced_costs", "duals" or "costs".
            names: One name or a list. A name stands for its elements too, and `*` for any text.
            stages, nodes: One or a list, by number or name. By default, all.

        Returns:
            A DataFrame with a row for each node and name, and a column for each index.
        """
        import pyarrow as pa

        return _frame(
            pa.concat_tables(self.arrow(what, names, stages, nodes, has_indexes=True)).sort_by("node")
        )

    def tables(
        self, what: str = "values", *, names: Patterns = None, stages: Stages = None, nodes: Nodes = None
    ) -> Iterator["pd.DataFrame"]:
        """Stream the rows of `table`, depth first.

        Args:
            what, names, stages, nodes: As in `table`.

        Returns:
            An iterator over DataFrames of a few MiB each.
        """
        return map(_frame, self.arrow(what, names, stages, nodes, has_indexes=True))

    def statistics(
        self, what: str = "values", *, names: Patterns = None, stages: Stages = None
    ) -> "pd.DataFrame":
        """Summarise each name over the nodes of each stage.

        Args:
            what, names, stages: As in `table`.

        Returns:
            A DataFrame with the columns probability, mean, std, min and max for each stage and name,
            and a column for each index.
        """
        return _frame(*self.arrow(what, names, stages, statistics=True, has_indexes=True))

    def write_table(
        self,
        path: Location,
        what: str = "values",
        *,
        names: Patterns = None,
        stages: Stages = None,
        nodes: Nodes = None,
        statistics: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Stream the rows of `table` to a file.

        Args:
            path: The file, whose name ends in .csv or .parquet.
            what, names, stages, nodes: As in `table`.
            statistics: Write the rows of `statistics` instead.
            overwrite: Replace a file that is already there.
        """
        from ooc_solver.results.tables import write_tables

        tables = partial(self.arrow, what, names, stages, nodes, statistics, has_indexes=True)
        write_tables(path, tables, overwrite)

    def arrow(
        self,
        what: str,
        names: Patterns,
        stages: Stages,
        nodes: Nodes = None,
        statistics: bool = False,
        spell: Callable[[str], str] = str,
        has_indexes: bool = False,
    ) -> Iterable[Any]:
        from ooc_solver.results import tables

        selection = self.select(what, names, stages)
        if nodes is None:
            if statistics:
                return [tables.statistics_table(selection, spell, has_indexes)]
            return tables.node_tables(selection, None, spell, has_indexes)
        if statistics:
            raise InputError("statistics are of whole stages, not of chosen nodes")
        listed = nodes if isinstance(nodes, Iterable) and not isinstance(nodes, str) else [nodes]
        found = [(self.tree.locate(n.number), np.array([n.probability])) for n in map(self.node, listed)]
        return tables.node_tables(selection, found, spell, has_indexes)

    def select(self, what: str, names: Patterns = None, stages: Stages = None) -> Selection:
        return Selection(self.tree, self._read, what, names, stages)

    def costs(self, segment: Segment) -> Floats:
        if self._saved is not None:
            return self._saved.read(segment, "costs")[:, 0]
        node_class = self.tree.classes[segment.class_index]
        pieces = segment.pieces(max(1, BATCH_VALUES // (1 + len(node_class.columns) + len(node_class.rows))))
        return np.concatenate([node_costs(self._problem, at, self.solution.read(at).primal) for at in pieces])

    def _read(self, segment: Segment, what: str) -> Floats:
        if what == "costs":
            return self.costs(segment)[:, None]
        part = "primal" if what == "values" else what
        return self._saved.read(segment, part) if self._saved else getattr(self.solution.read(segment), part)


def _frame(table: Any) -> "pd.DataFrame":
    from ooc_solver.results.tables import as_frame

    return as_frame(table)
