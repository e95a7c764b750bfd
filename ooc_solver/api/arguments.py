"""From the arguments of a public function to options, problems, results and logs."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ooc_solver.errors import InputError

if TYPE_CHECKING:
    from ooc_solver.inputs import Source
    from ooc_solver.model.problem import Problem
    from ooc_solver.options import Options
    from ooc_solver.results.result import Result
    from ooc_solver.runtime.log import Log

Location = str | os.PathLike[str]


def options_of(arguments: dict[str, Any], without: tuple[str, ...] = ()) -> "Options":
    """The solve options among a function's arguments."""
    from ooc_solver.options import SPECS, Options

    names = [name for name in SPECS if name in arguments and name not in without]
    return Options.of(**{name: arguments[name] for name in names})


def listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def as_result(result: "Result | Location") -> "Result":
    from ooc_solver.results.result import Result
    from ooc_solver.results.store import open_result

    if isinstance(result, str | os.PathLike):
        return open_result(result)
    if not isinstance(result, Result):
        raise InputError(f"expected a result or its path, not {type(result).__name__}")
    return result


def load(
    problem: "Source", normalize: bool, relax: bool, risk: Any = None, options: "Options | None" = None
) -> "Problem":
    from ooc_solver.inputs import budget_of, load_problem

    return load_problem(problem, normalize, relax, risk, budget_of(options) if options else None)


def console(verbose: bool) -> "Log":
    from ooc_solver.runtime.log import ConsoleLog, Log

    return ConsoleLog() if verbose else Log()
