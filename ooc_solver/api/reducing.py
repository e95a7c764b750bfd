"""The function that makes a tree smaller."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ooc_solver.api.arguments import Location, console, listed

if TYPE_CHECKING:
    from ooc_solver.inputs import Source
    from ooc_solver.reduction.reduced import ReducedProblem


def reduce(
    problem: "Source",
    scenarios: int,
    *,
    keep: int | str | Iterable[int | str] = (),
    extremes: int = 0,
    scale: str = "std",
    candidates: int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    scratch: Location | None = None,
    normalize: bool = False,
    relax: bool = False,
    verbose: bool = False,
) -> "ReducedProblem":
    """Keep some scenarios by forward selection, and move each other's probability to the nearest kept one.

    The distance between two scenarios is the Euclidean one between the random numbers along their paths.

    Args:
        problem, memory, normalize, relax, verbose: As in `solve`.
        scenarios: How many to keep. A tree that has no more keeps them all.
        keep: Scenarios that must be among them, each by the label or the number of its last node.
        extremes: How many must be extreme: each in turn the farthest from the mean and from those kept.
        scale: "std" measures each random number in its standard deviations, and "none" in its own units.
        candidates: The size of a random sample of scenarios to choose from. By default all, up to 10,000
            scenarios. The distance and the probabilities always count every scenario.
        seed: Of that sample.
        scratch: A local folder for what does not fit in memory. By default, a temporary one.

    Returns:
        A problem, which also has the attributes `distance`, `relative_distance`, `candidates` and `kept`.
    """
    from ooc_solver.inputs import load_problem
    from ooc_solver.options import Options
    from ooc_solver.reduction import reducing
    from ooc_solver.runtime.budget import Budget

    asked = reducing.ReductionRequest(scenarios, listed(keep), extremes, scale, candidates, seed)
    budget = Budget(Options.of(memory).memory, scratch, is_for_solve=False)
    loaded = load_problem(problem, normalize, relax, None, budget)
    return reducing.reduce(loaded, asked, budget, console(verbose))
