"""The options of a solve. Their flags and a pipeline's [solve] table are derived from these declarations."""

import math
import os
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.runtime import machine
from ooc_solver.sizes import MIB, parse_bytes

DEFAULT_MEMORY_SHARE = 0.5  # of what the machine or container has free
MOST_THREADS = 1024
LINKINGS = ("auto", "tree", "pcg")
METHODS = ("ipm", "benders", "dantzig-wolfe", "myopic")
BLOCKS = ("auto", "model")
ORDERS = ("fast", "forward-first", "backward-first")
NAMED_CUTS = {"single": 1, "multi": 2**31}
PRECONDITIONERS = ("coupled", "tridiagonal")

Location = str | os.PathLike[str]
Validator = Callable[[str, Any], None]  # of a name and its value; raises InputError


@dataclass(frozen=True)
class OptionSpec:
    """How a user gives one option."""

    default: Any
    help: str
    metavar: str | None
    check: Validator | None
    type: Any  # as a config gives it
    choices: tuple[str, ...] = ()
    in_plan: bool = True  # whether `plan` takes it
    in_config: bool = True  # whether [solve] takes it


def _option(default: Any, help: str, metavar: str = "", check: Validator | None = None, **others: Any) -> Any:
    """A field of `Options`. If the default is MISSING, `Options.of` finds one for this machine."""
    others.setdefault("type", str if default is None else type(default))
    spec = OptionSpec(None if default is MISSING else default, help, metavar or None, check, **others)
    return field(default=default, metadata={"spec": spec})


def _within(kind: type, least: float, most: float, wanted: str) -> Validator:
    def check(name: str, value: Any) -> None:
        if not isinstance(value, kind) or not least <= value <= most:  # type: ignore[operator]
            raise InputError(f"{name} must be {wanted}, not {value!r}")

    return check


def _whole(least: int, most: float = math.inf) -> Validator:
    bounds = f", {least} or more" if most == math.inf else f" from {least} to {most}"
    return _within(Integral, least, most, f"a whole number{bounds}")


_check_tolerance = _within(Real, 1e-300, 0.999, "a number between 0 and 1")
_check_seconds = _within(Real, 0, math.inf, "a number of seconds, 0 or more")
_check_chunk = _within(Integral, MIB, math.inf, "1MiB or more")


def _check_cuts(name: str, cuts: Any) -> None:
    if not (isinstance(cuts, str) and cuts in NAMED_CUTS):
        _within(Integral, 1, math.inf, "single, multi or a whole number, 1 or more")(name, cuts)


def _check_schedule(name: str, schedule: Any) -> None:
    if not isinstance(schedule, tuple | list) or len(schedule) != 3:
        raise InputError(f"{name} must be three numbers (first, factor, least), not {schedule!r}")
    first, factor, least = schedule
    _within(Real, 1e-300, 0.999, "between 0 and 1")(f"the first tolerance of {name}", first)
    _within(Real, 1e-300, 1, "above 0 and at most 1")(f"the factor of {name}", factor)
    _within(Real, 1e-300, first, "above 0 and at most the first")(f"the least tolerance of {name}", least)


def _check_result(name: str, result: Any) -> None:
    if not isinstance(result, str | os.PathLike) and not hasattr(result, "solution"):
        raise InputError(f"{name} must be a result or its path, not {result!r:.60}")


@dataclass(frozen=True)
class Options:
    """Checked options. To add one, declare it here and name it in `solve`, and perhaps in `plan`."""

    # The run
    memory: int = _option(
        MISSING,
        "The most resident memory to use, such as 512MiB, 2GB or 1.5g.  "
        f"[default: {DEFAULT_MEMORY_SHARE:.0%} of what is free]",
        "SIZE",
        type=str | int,
    )
    threads: int = _option(
        MISSING, "The most threads to use.  [default: all cores]", "N", _whole(1, MOST_THREADS), type=int
    )
    tol: float = _option(1e-6, "The relative gap and residuals to reach.", "TOL", _check_tolerance)
    max_iterations: int = _option(500, "Stop after this many.", "N", _whole(0), in_plan=False)
    time_limit: float | None = _option(
        None, "Stop after this long.", "SECONDS", _check_seconds, type=float, in_plan=False
    )
    method: str = _option("ipm", "How to solve it.", choices=METHODS)
    presolve: bool = _option(True, "Reduce the nodes' problems first.")

    # The interior-point method and its linking solvers
    blocks: str = _option(
        "auto", "Let the solver cut and merge nodes, or keep them as in the model.", choices=BLOCKS
    )
    linking: str = _option("auto", "The solver of the Newton system.", choices=LINKINGS)
    preconditioner: str = _option(
        "coupled", "For pcg; tridiagonal is the paper's E.", choices=PRECONDITIONERS
    )
    series_terms: int = _option(
        1, "Terms of the power series, for the tridiagonal preconditioner.", "N", _whole(1, 100)
    )
    pcg_schedule: tuple[float, float, float] | None = _option(
        None,
        "Stop PCG at a relative residual that falls by a factor in each iteration.  [default: adaptive]",
        "FIRST FACTOR LEAST",
        _check_schedule,
        type=list[float],
        in_plan=False,
    )

    # From Python, this may also be a result.
    warm_start: Any = _option(
        None,
        "Start from a result of a problem with the same columns and rows.",
        "RESULT",
        _check_result,
        in_plan=False,
    )

    # Decomposition
    cuts: int | str = _option(
        100,
        "The most cuts that a node's children of one class give it in a pass.",
        "single|multi|N",
        _check_cuts,
        type=int | str,
    )
    cut_age: int = _option(20, "Drop a cut that is slack this long.", "N", _whole(1))
    order: str = _option("fast", "Of a decomposition's passes.", choices=ORDERS)
    two_stage: bool = _option(False, "Decompose block-separable recourse into two stages.")

    # Storage
    chunk_size: int | None = _option(
        None, "The most that one task works on.  [default: by the plan]", "SIZE", _check_chunk, type=str | int
    )
    out: Location | None = _option(
        None,
        "Save all primal and dual values, and checkpoints, here.",
        "RESULT",
        in_plan=False,
        in_config=False,
    )
    scratch: Location | None = _option(
        None, "Keep what does not fit in memory here.  [default: RESULT, or temporary]", "DIR", in_plan=False
    )
    resume: bool = _option(
        False, "Go on from the checkpoint, if there is one.", in_plan=False, in_config=False
    )
    overwrite: bool = _option(
        False, "Replace a result or checkpoint that is already there.", in_plan=False, in_config=False
    )

    # The cluster. From Python, the scheduler may also be a client.
    scheduler: Any = _option(None, "Run the passes on this Dask cluster.", "ADDRESS", in_plan=False)
    processes: int = 0  # the cluster's workers, once they are known

    @classmethod
    def of(cls, memory: str | int | None = None, threads: int | None = None, **others: Any) -> "Options":
        """From values as a user gives them: sizes may be text, and memory and threads may be left out."""
        budget = int(DEFAULT_MEMORY_SHARE * machine.free_memory()) if memory is None else parse_bytes(memory)
        if threads is None:
            threads = machine.cores() if others.get("scheduler") is None else MOST_THREADS
        if others.get("chunk_size") is not None:
            others["chunk_size"] = parse_bytes(others["chunk_size"])
        if isinstance(cuts := others.get("cuts"), str) and cuts.isdecimal():
            others["cuts"] = int(cuts)
        return cls(budget, threads, **others)

    def __post_init__(self) -> None:
        for name, spec in SPECS.items():
            value = getattr(self, name)
            if spec.choices and value not in spec.choices:
                raise InputError(f"{name} must be one of {', '.join(spec.choices)}, not {value!r}")
            if spec.check and value is not spec.default:
                spec.check(name, value)
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.series_terms > 1 and self.preconditioner != "tridiagonal":
            raise InputError(
                "series_terms above 1 needs the tridiagonal preconditioner, whose series converges"
            )
        if self.method != "ipm" and self.scheduler is not None:
            raise InputError(f"the method {self.method} does not run on a cluster; --method ipm does")
        if self.method != "ipm" and self.warm_start is not None:
            raise InputError(f"warm_start is for the method ipm, not {self.method}")
        if self.method in ("ipm", "myopic"):
            for name in ("cuts", "cut_age", "order", "two_stage"):
                if getattr(self, name) != SPECS[name].default:
                    raise InputError(
                        f"{name} is for the methods benders and dantzig-wolfe, not {self.method}"
                    )

    @property
    def most_groups(self) -> int:
        """The most groups that a node's children of one class are split into, each with its own cuts."""
        if self.method == "myopic":
            return 1
        return NAMED_CUTS[self.cuts] if isinstance(self.cuts, str) else int(self.cuts)


SPECS: dict[str, OptionSpec] = {f.name: f.metadata["spec"] for f in fields(Options) if f.metadata}
