"""Try a first decision on a tree."""

from typing import TYPE_CHECKING

from ooc_solver.api.arguments import Location, console, load, options_of

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from ooc_solver.inputs import Source
    from ooc_solver.results.result import Result
    from ooc_solver.studies.evaluation.result import EvaluationResult


def evaluate(
    problem: "Source",
    decision: "Result | Location | Mapping[str, float] | pd.Series | pd.DataFrame",
    *,
    beta: float = 0.05,
    confidence: float = 0.95,
    replications: int = 0,
    out: Location | None = None,
    overwrite: bool = False,
    memory: str | int | None = None,
    tol: float = 1e-6,
    threads: int | None = None,
    scratch: Location | None = None,
    max_iterations: int = 500,
    time_limit: float | None = None,
    linking: str = "auto",
    presolve: bool = True,
    normalize: bool = False,
    relax: bool = False,
    verbose: bool = False,
) -> "EvaluationResult":
    """Fix the root at a decision, solve the rest, and describe the cost.

    Args:
        problem, normalize, relax, verbose: As in `solve`.
        decision: A value for each column of the root: a `Result` or its path, a mapping from names to
            values, or a table (a DataFrame or a file) with the columns name and value.
        beta: The worst share of the probability, for VaR and CVaR.
        confidence: The level of the interval, and of the bound on the gap.
        replications: Deal a sample into this many parts, and solve each, to bound the optimality gap.
        out, overwrite: As in `solve`.
        tol: The relative gap and residuals to reach in each scenario. A row may give way by ten times this.
        time_limit: Stop after this many seconds in all.
        memory, threads, scratch, max_iterations, linking, presolve: As in each `solve`.

    Returns:
        A result with the keys of `evaluate --json` as attributes. Check its `status`, since an infeasible
        scenario raises nothing.
    """
    from ooc_solver.studies.evaluation import study
    from ooc_solver.studies.evaluation.decision import opened

    options, settings = options_of(locals()), study.EvaluationSettings(beta, confidence, replications)
    given = opened(decision)  # first, so that a wrong path is refused at once
    return study.evaluate(
        load(problem, normalize, relax, None, options), given, settings, options, console(verbose)
    )
