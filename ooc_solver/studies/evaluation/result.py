"""What `evaluate` gives."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import ArraySolution, Solution
from ooc_solver.results.result import Result
from ooc_solver.studies.evaluation.scenarios import ScenarioTable
from ooc_storage import Location

if TYPE_CHECKING:
    import pandas as pd


class EvaluationResult(Result):
    """A `Result` with the root fixed. A node that was not solved has NaN for its values.

    A figure that does not apply is NaN or None. Those of the distribution, the standard error and the
    interval are of the scenarios that were solved.

    Attributes:
        status: "optimal" if every scenario was solved. Otherwise "infeasible" or "unbounded" if one is, or
            the reason why some are unsolved.
        objective: The expected cost, in the model's own sense. It is infinite if a scenario is infeasible.
        feasible_objective: The expected cost, given that the scenario is one of those that were solved.
        standard_error, interval, confidence: Of that mean, if the root's children are equally likely.
        standard_deviation: Of the scenarios' costs.
        var, cvar, beta: The least cost and the mean cost in the worst share `beta` of the probability.
        quantiles: The costs at the levels 0, 0.01, ..., 1.
        histogram: The `edges` of 50 bins of cost, and the bins' `probabilities`.
        scenarios: How many there are.
        infeasible_probability, infeasible_count: Of the scenarios that the decision leaves infeasible.
        infeasible_scenarios: The names of the first 100 of them.
        unsolved_probability: Of the scenarios that got no verdict.
        optimality_gap: With replications, its upper confidence `bound`, its `mean` and `standard_error`,
            and the `gaps` of the replications.
    """

    feasible_objective: float
    standard_error: float
    interval: list[float] | None
    confidence: float
    standard_deviation: float
    var: float
    cvar: float
    beta: float
    quantiles: list[float]
    histogram: dict[str, list[float]]
    scenarios: int
    infeasible_probability: float
    infeasible_count: int
    infeasible_scenarios: list[str]
    unsolved_probability: float
    optimality_gap: dict[str, Any] | None

    def __init__(
        self, summary: Mapping[str, Any], problem: Problem, solution: Solution, table: ScenarioTable
    ) -> None:
        super().__init__(summary, problem, solution)
        self._table = table
        for key in EvaluationResult.__annotations__:
            setattr(self, key, summary[key])

    def __reduce__(self) -> tuple[Callable[..., Result], tuple[Any, ...]]:
        return EvaluationResult, (
            self._summary,
            self.tree,
            ArraySolution(self.solution, self.tree),
            self._table,
        )

    def __repr__(self) -> str:
        return f"Evaluation{super().__repr__()}"

    def scenario_table(self) -> "pd.DataFrame":
        """Gather each scenario's total cost and verdict.

        Returns:
            A DataFrame with the columns node (the scenario's last), name, probability, status and cost.
        """
        import pyarrow as pa

        return pa.concat_tables(self._table.arrow()).sort_by("node").to_pandas()

    def write_scenarios(self, path: Location, *, overwrite: bool = False) -> None:
        """Stream the rows of `scenario_table` to a file.

        Args:
            path: The file, whose name ends in .csv or .parquet.
            overwrite: Replace a file that is already there.
        """
        from ooc_solver.results.tables import write_tables

        write_tables(path, self._table.arrow, overwrite)
