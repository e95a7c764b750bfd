"""Compile all kernels before a solve allocates anything, so that the two peaks of memory do not add up."""

import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

import numpy as np

from ooc_solver.ipm import warm
from ooc_solver.ipm.barrier import StepLengths, Target
from ooc_solver.ipm.correctors import Trial
from ooc_solver.ipm.planning import InteriorPointProgram, set_up
from ooc_solver.ipm.run import InteriorPointRun
from ooc_solver.jit import cache_failures, cache_folder, can_cache, dry_run
from ooc_solver.kkt.choice import FEW_LINKS
from ooc_solver.kkt.pcg.coupled import FEW_LONG_ROWS
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import survey
from ooc_solver.options import Options
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Environment, Executor
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import RESERVED
from ooc_solver.sizes import GIB, MIB
from ooc_solver.transforms.scaling import choose_scaling

# Sets of kernels of their own, beside one for each linking solver.
CORRECTORS, WARM_START = EXTRAS = "correctors", "warm-start"
SECOND_PROCESS = RESERVED + 64 * MIB  # a compiler of its own, with room for every set
COLLECTION_THRESHOLDS = 20_000, 5, 20
_compiled: set[str] = set()

Context = Callable[[], AbstractContextManager[None]]


def _marker(kernels: str) -> Path:
    return cache_folder() / f"{kernels}-compiled"


def is_cached(kernels: str) -> bool:
    return can_cache() and _marker(kernels).exists()


def will_not_compile(kernels: str) -> bool:
    """The kernels are cached, and this process has compiled nothing that would show in its memory."""
    return not _compiled and is_cached(kernels)


def compile_all(
    sets: Sequence[str], log: Log, poll: Callable[[], None] = lambda: None, in_parallel: bool = False
) -> None:
    """`in_parallel` needs a second core, and SECOND_PROCESS bytes."""
    missing = [kernels for kernels in sets if kernels not in _compiled and not is_cached(kernels)]
    with ExitStack() as stack:
        if in_parallel and can_cache() and set(missing) - set(EXTRAS):
            _start_second_process(missing, stack)
        for kernels in missing:
            compile_kernels(kernels, log, poll)


def _start_second_process(sets: Sequence[str], stack: ExitStack) -> None:
    """It only fills the cache. Nothing waits for it, so if it fails, this process compiles the rest."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return  # Python is embedded in another program
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; import {__name__} as warmup; "
    code += f"warmup.compile_backwards({list(sets)!a}, {os.getpid()})"
    with suppress(OSError):
        process = Popen([sys.executable, "-c", code], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
        stack.callback(process.wait)
        stack.callback(process.kill)


def compile_backwards(sets: Sequence[str], parent: int) -> None:
    """The second process starts from the last kernel, until it meets those that its parent has cached."""

    def end_if_orphaned() -> None:
        if os.getppid() != parent:
            sys.exit()

    with _few_collections():
        for compilation in reversed(compilations(sets, end_if_orphaned)):
            end_if_orphaned()
            compilation()


def compilations(sets: Sequence[str], poll: Callable[[], None] = lambda: None) -> list[partial[Any]]:
    """Of the kernels that `take_steps` calls and that are not loaded, in the order of their first calls."""
    found: list[partial[Any]] = []
    for kernels in sets:
        with np.errstate(all="ignore"):
            take_steps(kernels, poll, partial(dry_run, found))
    return list({(each.func, each.args): each for each in found}.values())


@contextmanager
def _few_collections() -> Iterator[None]:
    """The compiler keeps so many objects that collecting garbage would take a tenth of its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def compile_kernels(kernels: str, log: Log, poll: Callable[[], None] = lambda: None) -> None:
    """`kernels` is the name of a linking solver, or one of EXTRAS."""
    if kernels in _compiled or is_cached(kernels):
        return
    is_first = not (kernels in EXTRAS and _compiled)  # they follow their linking solver's
    if is_first:
        log.note("Compiling the kernels.")
    with _few_collections():
        take_steps(kernels, poll)
    _compiled.add(kernels)
    if not cache_failures:
        with suppress(OSError):
            _marker(kernels).touch()
        if is_first:
            log.note("The kernels are now cached, so later runs will not wait for this.")
    elif is_first:
        cause = getattr(cache_failures[0], "strerror", None) or "it is damaged"
        warnings.warn(
            f"cannot save the compiled kernels in {cache_folder()} ({cause}), so every run will "
            "compile them; clear that folder or make room there, or set XDG_CACHE_HOME to another",
            RuntimeWarning,
            stacklevel=1,
        )


def take_steps(kernels: str, poll: Callable[[], None] = lambda: None, during: Context = nullcontext) -> None:
    """A step on each kind of tree that has kernels of its own. PCG's differ with links and long rows."""
    wide = [(FEW_LINKS + 1, 1), (FEW_LINKS + 1, FEW_LONG_ROWS // 2 + 1)] if kernels == "pcg" else []
    for states, rows in [(1, 1), *wide]:
        _take_a_step(_tree(states, rows), kernels, poll, during)
        gc.collect()
        machine.trim_heap()


def _tree(states: int, rows: int) -> Problem:
    ones, own, T = np.ones(rows), np.eye(rows), np.zeros((rows, states))
    T[0], T[:, :2] = 1, 1
    root = Node("root", cost=T[0], W=T[:1], row_upper=[9.0])
    leaves = [
        Node(f"leaf {b}", "root", 0.5, cost=b * ones, W=b * own, T=T, Q=own, row_lower=b * ones)
        for b in (2, 3)
    ]
    return from_nodes([root, *leaves])


def _take_a_step(problem: Problem, kernels: str, poll: Callable[[], None], during: Context) -> None:
    found = survey(problem)
    options = Options(4 * GIB, threads=1, linking="tree" if kernels in EXTRAS else kernels)
    setup = set_up(problem, found.equalities, options)
    build = partial(InteriorPointProgram, setup, choose_scaling(problem, found))
    with Executor(Environment(poll=poll), build) as executor, during():
        run = InteriorPointRun(executor, options.tol)
        run.load_data()
        newton = run.newton
        point = newton.start()
        newton.predict(point.mu)
        direction = newton.correct(Target(1.0, point.mu))
        newton.system.gmres.correct(setup.vectors.refinement.corrections[0], (1.0, 1.0), wanted=1.0)
        if kernels == CORRECTORS:  # which so small a tree has room for
            newton.try_corrector(direction, Trial(1.0, 1.0, direction.target))
        run.evaluate(point := newton.step(direction, StepLengths(0.0, 0.0)))
        if kernels == WARM_START:
            newton.move(warm.Centre(point.iterate, 1.0, 1.0, 1.0))
            newton.start_warm(has_grown=False)
