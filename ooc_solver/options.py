"""The options of a solve, checked once."""

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.runtime import machine
from ooc_solver.sizes import MIB, parse_bytes

DEFAULT_MEMORY_SHARE = 0.5  # of what the machine or container has free
MOST_THREADS = 1024
LINKINGS = ("auto", "tree", "pcg")
METHODS = ("ipm", "benders", "dantzig-wolfe", "myopic")
ORDERS = ("fast", "forward-first", "backward-first")
NAMED_CUTS = {"single": 1, "multi": 2**31}
PRECONDITIONERS = ("coupled", "tridiagonal")

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    memory: int
    threads: int
    tol: float = 1e-6
    max_iterations: int = 500
    time_limit: float | None = None
    method: str = "ipm"
    cuts: int | str = 100
    cut_age: int = 20
    order: str = "fast"
    two_stage: bool = False
    linking: str = "auto"
    preconditioner: str = "coupled"
    series_terms: int = 1
    pcg_schedule: tuple[float, float, float] | None = None
    presolve: bool = True
    chunk_size: int | None = None
    out: Location | None = None
    scratch: Location | None = None
    resume: bool = False
    overwrite: bool = False
    scheduler: Any = None  # of a cluster: its address, or a client
    processes: int = 0  # its workers, once they are known

    @classmethod
    def of(cls, memory: str | int | None = None, threads: int | None = None, **others: Any) -> "Options":
        budget = int(DEFAULT_MEMORY_SHARE * machine.free_memory()) if memory is None else parse_bytes(memory)
        if threads is None:
            threads = machine.cores() if others.get("scheduler") is None else MOST_THREADS
        if others.get("chunk_size") is not None:
            others["chunk_size"] = parse_bytes(others["chunk_size"])
        if isinstance(cuts := others.get("cuts"), str) and cuts.isdecimal():
            others["cuts"] = int(cuts)
        return cls(budget, threads, **others)

    def __post_init__(self) -> None:
        _require(
            "threads", self.threads, Integral, 1, MOST_THREADS, f"a whole number from 1 to {MOST_THREADS}"
        )
        _require("tol", self.tol, Real, 1e-300, 0.999, "a number between 0 and 1")
        _require("max_iterations", self.max_iterations, Integral, 0, math.inf, "a whole number, 0 or more")
        if self.time_limit is not None:
            _require("time_limit", self.time_limit, Real, 0, math.inf, "a number of seconds, 0 or more")
        if self.chunk_size is not None:
            _require("chunk_size", self.chunk_size, Integral, MIB, math.inf, "1MiB or more")
        if self.linking not in LINKINGS:
            raise InputError(f"linking must be one of {', '.join(LINKINGS)}, not {self.linking!r}")
        self._check_pcg()
        self._check_method()

    @property
    def most_groups(self) -> int:
        """Of the children that a node has in one class. The myopic method prices them all together."""
        if self.method == "myopic":
            return 1
        return NAMED_CUTS[self.cuts] if isinstance(self.cuts, str) else int(self.cuts)

    def _check_method(self) -> None:
        for name, value, known in (("method", self.method, METHODS), ("order", self.order, ORDERS)):
            if value not in known:
                raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}")
        if not (isinstance(self.cuts, str) and self.cuts in NAMED_CUTS):
            _require("cuts", self.cuts, Integral, 1, math.inf, "single, multi or a whole number, 1 or more")
        _require("cut_age", self.cut_age, Integral, 1, math.inf, "a whole number, 1 or more")
        if self.method != "ipm" and self.scheduler is not None:
            raise InputError(f"the method {self.method} does not run on a cluster; --method ipm does")
        if self.method in ("ipm", "myopic"):
            for name in ("cuts", "cut_age", "order", "two_stage"):
                if getattr(self, name) != getattr(Options, name):
                    raise InputError(
                        f"{name} is for the methods benders and dantzig-wolfe, not {self.method}"
                    )

    def _check_pcg(self) -> None:
        if self.preconditioner not in PRECONDITIONERS:
            names = ", ".join(PRECONDITIONERS)
            raise InputError(f"preconditioner must be one of {names}, not {self.preconditioner!r}")
        _require("series_terms", self.series_terms, Integral, 1, 100, "a whole number from 1 to 100")
        if self.series_terms > 1 and self.preconditioner != "tridiagonal":
            raise InputError(
                "series_terms above 1 needs the tridiagonal preconditioner, whose series converges"
            )
        if (schedule := self.pcg_schedule) is None:
            return
        if not isinstance(schedule, tuple | list) or len(schedule) != 3:
            raise InputError(f"pcg_schedule must be three numbers (first, factor, least), not {schedule!r}")
        first, factor, least = schedule
        _require("the first tolerance of pcg_schedule", first, Real, 1e-300, 0.999, "between 0 and 1")
        _require("the factor of pcg_schedule", factor, Real, 1e-300, 1, "above 0 and at most 1")
        _require(
            "the least tolerance of pcg_schedule", least, Real, 1e-300, first, "above 0 and at most the first"
        )


def _require(name: str, value: Any, kind: type, least: float, most: float, wanted: str) -> None:
    if not isinstance(value, kind) or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be {wanted}, not {value!r}")
