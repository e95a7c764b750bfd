"""Read SMPS and MPS files. The conventions and limits are in docs/reference/smps.md."""

import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.lp import is_lp_file
from ooc_solver.io.smps import census, files, lp_core
from ooc_solver.io.smps.core_file import read_core
from ooc_solver.io.smps.periods import one_period, read_periods
from ooc_solver.io.smps.problem import assemble
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.sampling import sampled
from ooc_solver.io.smps.stoch import no_stoch, read_stoch
from ooc_solver.model.problem import Problem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import OverBudget, current_budget

__all__ = ["read_smps"]


def read_smps(
    core: str | os.PathLike[str],
    time: str | os.PathLike[str] | None = None,
    stoch: str | os.PathLike[str] | None = None,
    *,
    normalize: bool = False,
    relax: bool = False,
    sample: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Problem:
    """Read a problem from SMPS files, without building its tree.

    Args:
        core: The core file, in MPS or LP format. Given alone, it may list the three files, hold them one
            after another, have the other two beside it under the same stem, or else give a root alone.
        time, stoch: The time and stoch files.
        normalize: Rescale each group of probabilities to sum to one.
        relax: Take integer columns as continuous. Otherwise only the first period may have any.
        sample: How many outcomes to draw: one count for all periods, or one for each after the first.
        seed: The same seed gives the same sample.

    Returns:
        The problem.
    """
    if (time is None) != (stoch is None):
        raise InputError("give the core, time and stoch files, or one file that names or holds all three")
    path = Path(core)
    others = None if time is None or stoch is None else (Path(time), Path(stoch))
    if others is None and not is_lp_file(path) and (trio := files.listed(path)):
        path, others = trio[0], trio[1:]
    with suppress(OverBudget):
        return _read(path, others, normalize, relax, sample, seed)
    raise census.refusal(current_budget(), [path, *(others or files.siblings(path) or ())])


def _read(
    path: Path,
    others: tuple[Path, Path] | None,
    normalize: bool,
    relax: bool,
    sample: int | Sequence[int] | None,
    seed: int,
) -> Problem:
    with ExitStack() as stack:
        reader = stack.enter_context(closing(SectionReader(path)))
        is_lp = is_lp_file(path)
        model = lp_core.read_lp_core(reader, relax) if is_lp else read_core(reader, relax)
        holds_all = others is None and reader.keyword in ("TIME", "PERIODS")
        if others is None and not holds_all:
            others = files.siblings(path)

        def turn_to(other: Path) -> SectionReader:
            reader.finish()
            return stack.enter_context(closing(SectionReader(other, reader.fixed)))

        if others or holds_all:
            reader = turn_to(others[0]) if others else reader
            periods = read_periods(reader, model)
            if is_lp:
                lp_core.check_periods(model, periods)
            model.check_integers(periods.of_columns, is_lp)
            reader = turn_to(others[1]) if others else reader
            randomness = read_stoch(reader, model, periods, sample is not None)
        else:
            periods = one_period(model)
            model.check_integers(periods.of_columns, is_lp)
            randomness = no_stoch(reader, model, periods)
            if files.is_core_name(path):
                message = f"{path}: no time or stoch file has this stem, so the core is read as one node"
                warnings.warn(message, ModelWarning, stacklevel=3)
        if sample is not None:
            randomness = sampled(model, periods, randomness, sample, seed, normalize)
        machine.trim_heap()
        problem = assemble(model, periods, randomness, normalize)
        reader.finish()
    return problem
