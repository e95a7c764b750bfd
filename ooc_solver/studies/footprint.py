"""Memory against time: one problem over a grid of budgets, chunk sizes, codecs and linking solvers."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.instances.rm import rm_problem
from ooc_solver.io.store import StoredProblem, write_problem
from ooc_solver.io.store.writing import check_codec
from ooc_solver.ipm.warmup import CORRECTORS, is_cached
from ooc_solver.model.problem import Problem
from ooc_solver.options import SPECS, Options
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import COMPILER
from ooc_solver.sizes import MIB, format_bytes
from ooc_solver.solver import planning
from ooc_solver.solver.folders import temporary_folder
from ooc_solver.studies.measuring import MeasuredSolve, measure

BUDGETS = 4  # by default, from the least that would do to what holds everything
_PLANNED = ("projected_memory_bytes", "scratch_bytes", "chunk_bytes", "threads")

Row = dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """An empty list leaves the choice to the study or the solver."""

    memory: Sequence[int]
    chunk_size: Sequence[int | None]
    codec: Sequence[str | None]
    linking: Sequence[str]

    def check(self, options: Options) -> None:
        for codec in self.codec:
            check_codec(str(codec))
        for size, linking in product(self.chunk_size or [None], self.linking or ["auto"]):
            replace(options, chunk_size=size, linking=linking)


def footprint(problem: Problem, grid: Grid, options: Options, log: Log) -> Iterator[Row]:
    """A row for each solve. Of `options`, those that the grid leaves open hold for all."""
    linkings = grid.linking or ["auto"]
    budgets = {name: grid.memory or _budgets(problem, replace(options, linking=name)) for name in linkings}
    root = None if options.scratch is None else Path(options.scratch)
    if root is not None and not root.is_dir():
        raise InputError(f"scratch must be a local folder that exists, not {options.scratch}")
    with temporary_folder(root) as folder:
        _warm_up(folder, linkings, log)
        for codec in grid.codec or [None]:
            store = _store(problem, codec, folder / "problem")
            for linking, size in product(linkings, grid.chunk_size or [None]):
                for memory in budgets[linking]:
                    chosen = replace(options, memory=memory, chunk_size=size, linking=linking)
                    row = _row(chosen, codec, measure([*_flags(chosen, folder), "--", store], folder))
                    shutil.rmtree(folder / "scratch", ignore_errors=True)
                    log.note(f"{format_bytes(memory)}, {linking}: {row['status']} in {row['seconds']:.1f} s")
                    yield row


def _budgets(problem: Problem, options: Options) -> list[int]:
    try:
        plan = planning.plan(problem, options)
    except BudgetError as error:
        raise BudgetError(f"{error}; name the budgets with --memory", error.needed_bytes) from None
    # A store that is written for the study may take a little more than the problem in hand.
    least = plan["minimum_memory_bytes"] + (0 if isinstance(problem, StoredProblem) else 24 * MIB)
    most = max(least, min(plan["projected_memory_bytes"] + 2 * COMPILER, options.memory))
    return sorted({MIB * int(-(-size // MIB)) for size in np.geomspace(least, most, BUDGETS)})


def _warm_up(folder: Path, linkings: Sequence[str], log: Log) -> None:
    """So that no solve of the study compiles."""
    for linking in ("tree", "pcg") if "auto" in linkings else linkings:
        if not is_cached(linking) or (linking != "pcg" and not is_cached(CORRECTORS)):
            log.note(f"Compiling the kernels of {linking} first.")
            write_problem(rm_problem(2, 2, 4, 2), folder / "small", overwrite=True)
            measure([str(folder / "small"), "--linking", linking, "--max-iterations", "1"], folder)


def _store(problem: Problem, codec: str | None, folder: Path) -> str:
    if codec is None and isinstance(problem, StoredProblem):
        return str(problem.place)
    shutil.rmtree(folder, ignore_errors=True)
    write_problem(problem, folder, codec=codec or "none")
    machine.trim_heap()
    return str(folder)


def _flags(options: Options, folder: Path) -> list[str]:
    flags = [f"--scratch={folder / 'scratch'}"]
    for name, spec in SPECS.items():
        value, dashed = getattr(options, name), name.replace("_", "-")
        if value != spec.default and name != "scratch":
            flags.append(
                f"--{'' if value else 'no-'}{dashed}" if spec.type is bool else f"--{dashed}={value}"
            )
    return flags


def _row(options: Options, codec: str | None, run: MeasuredSolve) -> Row:
    answer, plan = run.answer, run.plan
    peak = max([answer.get("peak_memory_bytes", 0), *(size for _, size in run.history)]) if plan else None
    return {
        "memory_bytes": options.memory,
        "chunk_size": options.chunk_size,
        "codec": codec,
        "linking": plan.get("linking", options.linking),
        **{key: answer.get(key) for key in ("status", "objective", "iterations")},
        "seconds": run.seconds,
        **{key: plan.get(key) for key in _PLANNED},
        "peak_memory_bytes": peak,
        **{key: answer.get(key) for key in ("bytes_read", "bytes_written")},
        "message": answer.get("error") or answer.get("message", ""),
        "components": plan.get("components", {}),
        "course": run.history if plan else [],
    }
