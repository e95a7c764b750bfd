"""A model of several stages, which builds a problem."""

import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np

from ooc_solver.assembly.levels import Level, RepeatedLevel
from ooc_solver.assembly.problem import BuiltProblem
from ooc_solver.assembly.terms import Monomials, parts_of, positions_of
from ooc_solver.builder import axes as ax
from ooc_solver.builder import branching
from ooc_solver.builder.axes import Index
from ooc_solver.builder.expression import Expression
from ooc_solver.builder.node_table import NodeTable, open_node_table
from ooc_solver.builder.randoms import ListedOutcomes
from ooc_solver.builder.stage import Stage, StageList, checked_name
from ooc_solver.errors import InputError, ModelWarning, context
from ooc_solver.io.store import check_before_writing, open_problem, write_problem
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import MOST_EXPECTATIONS, Problem
from ooc_solver.model.tree import OPERATIONAL
from ooc_solver.model.validation import survey
from ooc_storage import Location

MOST_CHECKED = 10**6  # nodes; the data of a larger tree is checked when it is stored or solved


class Model:
    """A multistage model. Add stages in the order of time, then call `build`.

    Args:
        name: The problem's name.
        maximize: Maximise the expected sum of the stages' objectives, which is otherwise minimised.
    """

    def __init__(self, name: str = "model", *, maximize: bool = False) -> None:
        self._name, self._maximize, self._stages = checked_name(name), bool(maximize), StageList()
        self._last, self._expectations = -1, 0
        self._table: tuple[Any, str | None] | None = None

    def __repr__(self) -> str:
        return f"Model({self._name!r}, stages={[stage.name for stage in self._stages]})"

    def stage(self, name: str | None = None) -> Stage:
        """Add the next stage. The first stage has one node, the root.

        Args:
            name: The stage's name. By default "stage 1", "stage 2" and so on.

        Returns:
            The stage, to which variables and constraints are added.
        """
        count = sum(stage.part.group != OPERATIONAL for stage in self._stages)
        stage = self._stages.add(f"stage {count + 1}" if name is None else name, self._last)
        self._last = stage.part.number
        return stage

    def nodes(self, table: Any, *, decimal: str | None = None) -> None:
        """Have `build` take the tree from a table with a row for each node.

        Args:
            table: A DataFrame, or a CSV or Parquet file. Its columns are node, parent, probability,
                perhaps operational, and one for each random value.
            decimal: A CSV file's decimal mark, "." or ",", if it is in doubt.
        """
        self._table = table, decimal

    def data(
        self,
        table: Any,
        *index: Index,
        column: str = "value",
        default: Any = None,
        decimal: str | None = None,
    ) -> Expression:
        """Read numbers from a long table, which has a row for each combination of labels.

        Args:
            table: A DataFrame, or a CSV or Parquet file.
            *index: Each a pandas Index with the name of its column in the table.
            column: The column that holds the numbers.
            default: The number for a combination that has none. Without it, that is an error.
            decimal: A CSV file's decimal mark, "." or ",", if it is in doubt.

        Returns:
            The numbers, as an expression that any stage may use.
        """
        from ooc_solver.builder.long_table import read_data  # it needs pandas

        if not isinstance(column, str):
            raise InputError(f"column must be the name of a column, not {column!r:.60}")
        axes = tuple(map(ax.Axis.of, index))
        return Expression(
            axes, Monomials.constant(np.asarray(read_data(table, axes, column, default, decimal)))
        )

    def expectation(self, name: str, relation: Any, *, lower: Any = None, upper: Any = None) -> None:
        """Add a constraint on the expected value of an expression.

        Args:
            name: The constraint's name. Its dual is among the root's.
            relation: A comparison, or an expression with limits. It may hold variables of any stages.
            lower, upper: The limits of an expression. They cannot be random.
        """
        with context(f"expectation {name!r:.60}"):
            axes, body, *limits = self._stages.rows(relation, lower, upper)
            names = ax.element_names(checked_name(name), axes)
            if any(limit.is_random.any() for limit in limits) or not self._stages:
                raise InputError("it needs a stage, and limits that are not random")
            if self._expectations + len(names) > MOST_EXPECTATIONS:
                raise InputError(f"a model can have at most {MOST_EXPECTATIONS} expectation rows")
            # A term counts in the first stage that knows all its factors.
            owners = parts_of(np.hstack([body.columns, body.randoms])).max(axis=1, initial=-1)
            shares = {n: body.select(owners == n) for n in np.unique(owners[owners >= 0]).tolist()}
            for number, share in shares.items():
                self._stages.check_known(number, share)
            rows = self._stages[0].part.add_rows(names, body.select(owners < 0), *limits)
            self._stages[0].part.add_family(
                "constraint", checked_name(name), self._stages.dimensions.of(axes)
            )
            self._expectations += len(names)
            for number, share in shares.items():
                part = self._stages[number].part
                for at in np.unique(share.at).tolist():
                    column, _ = part.add_amount(names[at], f"{names[at]} here", share.select(share.at == at))
                    part.summed.append((int(rows[at]), int(positions_of(column)[0])))

    def build(
        self, store: Location | None = None, *, normalize: bool = False, overwrite: bool = False
    ) -> Problem:
        """Make the tree and check its data.

        Args:
            store: A path or URL at which to write the problem.
            normalize: Rescale each group of probabilities to sum to one.
            overwrite: Replace a problem store that is already there.

        Returns:
            The problem, which is read from `store` if that is given.
        """
        if not any(stage.part.names["variable"] for stage in self._stages):
            raise InputError(f"the model {self._name!r} has no variable")
        parts = [stage.part for stage in self._stages]
        problem: Problem = BuiltProblem(self._name, parts, self._levels(normalize), self._maximize)
        problem = normalized(problem) if normalize else problem
        if store is not None:
            check_before_writing(problem, store)
            write_problem(problem, store, overwrite=overwrite)
            return open_problem(store)
        if problem.first_nodes[-1] <= MOST_CHECKED:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the solve will warn
                survey(problem)
        return problem

    def _levels(self, normalize: bool) -> list[Level]:
        unsupplied = [stage.randoms for stage in self._stages if stage.source is None]
        if self._table is not None and self._stages[0].source is not None:
            raise InputError("the root has both outcomes and a row in the table of nodes")
        levels: list[Level] = []
        with open_node_table(*self._table, unsupplied) if self._table else nullcontext() as table:
            if table is not None and not normalize:
                table.check_sums()
            for stage in self._stages:
                levels.append(self._level(stage, levels, table))
                if not levels[-1].count:
                    hint = "; mark its rows in the column 'operational'" * (stage.part.group == OPERATIONAL)
                    place = f" in {table.label}{hint}" if table and stage.source is None else ""
                    raise InputError(f"stage {stage.name!r} has no node{place}")
            if table is not None:
                table.check_all_placed()
        return levels

    def _level(self, stage: Stage, levels: list[Level], table: NodeTable | None) -> Level:
        part, randoms, source = stage.part, stage.randoms, stage.source
        above = levels[part.parent] if levels else None
        if isinstance(source, ListedOutcomes):
            return RepeatedLevel(above, *source)
        if source is not None:
            path = [(self._stages[n].randoms, levels[n]) for n in self._stages.path(part.parent)]
            with stage.about("the branches"):
                return (branching.by_batch if source[1] else branching.by_node)(source[0], randoms, path)
        if table is not None and (above is None or table.supplies(part.parent)):
            return table.level(part.number, part.parent, above, randoms, part.group == OPERATIONAL)
        for at in np.flatnonzero(np.isnan(randoms.defaults)):
            raise InputError(
                f"stage {stage.name!r} has no values for {randoms.elements[at]!r}; "
                "give it outcomes, branches, a table of nodes or a default"
            )
        return RepeatedLevel(above, randoms.defaults[None], np.ones(1))
