"""What a solve tells its user while it runs."""

import sys
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from ooc_solver.sizes import format_bytes

LONG_PASS = 3.0  # seconds before a pass gets a progress bar
SILENCE = 60.0  # and between lines on its progress, where the log is no terminal


class IterationRecord(NamedTuple):
    """The objectives are the model's own; the gap and residuals are those of the scaled problem."""

    iteration: int
    objective: float
    dual_objective: float
    gap: float
    primal_residual: float
    dual_residual: float
    mu: float
    primal_step: float
    dual_step: float
    refinements: int
    seconds: float
    peak_memory_bytes: int
    bytes_read: int
    bytes_written: int
    correctors: int = 0
    # Of the system that gave the step to this point.
    primal_regularisation: float = 0.0
    dual_regularisation: float = 0.0
    replaced_pivots: int = 0
    refactorisations: int = 0
    products: int | None = None  # of PCG, in this iteration
    radius: float | None = None


class BoundsRecord(NamedTuple):
    """An iteration of a decomposition: the best objective and the best bound, in the model's terms."""

    iteration: int
    objective: float
    dual_objective: float
    gap: float
    cuts: int
    solves: int
    seconds: float
    peak_memory_bytes: int
    bytes_read: int
    bytes_written: int


class Log:
    """Says nothing."""

    asks_to_stop = False

    def note(self, text: str) -> None:
        pass

    def plan(self, summary: Mapping[str, Any], text: str) -> None:
        self.note(text)

    def event(self, name: str, fields: Mapping[str, Any]) -> None:
        """What only a program would want to hear of."""

    def iteration(self, record: IterationRecord | BoundsRecord) -> None:
        pass

    def progress(self, label: str, done: int, total: int) -> None:
        pass


class ConsoleLog(Log):
    """Writes to standard error."""

    def __init__(self) -> None:
        self._has_header = False
        self._bar: Any = None
        self._started = time.monotonic()

    def note(self, text: str) -> None:
        self._has_header = False
        self._print(text)

    def iteration(self, record: IterationRecord | BoundsRecord) -> None:
        if isinstance(record, BoundsRecord):
            self._bounds(record)
            return
        has_pcg = record.products is not None
        if not self._has_header:
            self._has_header = True
            self._print(
                f"{'iter':>4} {'objective':>15} {'dual objective':>15} {'gap':>7} {'primal':>7} {'dual':>7} "
                f"{'mu':>7} {'steps':>9} {'cor':>3} {'rho':>5} {'delta':>5} {'pivots':>6} {'ref':>3} "
                f"{'seconds':>7} {'peak':>9} {'read':>9} {'written':>9}"
                + (f" {'products':>8} {'radius':>10}" if has_pcg else "")
            )
        errors = (record.gap, record.primal_residual, record.dual_residual, record.mu)
        sizes = (record.peak_memory_bytes, record.bytes_read, record.bytes_written)
        self._print(
            f"{record.iteration:4d} {record.objective:15.8e} {record.dual_objective:15.8e} "
            + " ".join(f"{error:7.1e}" for error in errors)
            + f" {record.primal_step:4.2f} {record.dual_step:4.2f} {record.correctors:3d}"
            + f" {record.primal_regularisation:5.0e} {record.dual_regularisation:5.0e}"
            + f" {record.replaced_pivots:5d}{'*' if record.refactorisations else ' '} {record.refinements:3d}"
            + f" {record.seconds:7.1f} "
            + " ".join(f"{format_bytes(size):>9}" for size in sizes)
            + (f" {record.products:8d} {record.radius:10.8f}" if has_pcg else "")
        )

    def _bounds(self, record: BoundsRecord) -> None:
        if not self._has_header:
            self._has_header = True
            self._print(
                f"{'iter':>4} {'objective':>15} {'bound':>15} {'gap':>7} {'cuts':>8} {'solves':>8} "
                f"{'seconds':>7} {'peak':>9} {'read':>9} {'written':>9}"
            )
        sizes = (record.peak_memory_bytes, record.bytes_read, record.bytes_written)
        self._print(
            f"{record.iteration:4d} {record.objective:15.8e} {record.dual_objective:15.8e} {record.gap:7.1e} "
            + f"{record.cuts:8d} {record.solves:8d} {record.seconds:7.1f} "
            + " ".join(f"{format_bytes(size):>9}" for size in sizes)
        )

    def progress(self, label: str, done: int, total: int) -> None:
        if done >= total:
            self._end_bar()
        elif self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif (seconds := time.monotonic() - self._started) > LONG_PASS and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar:30}| {remaining} left"
            self._bar = tqdm(desc=label, total=total, initial=done, leave=False, bar_format=layout)
        elif seconds > SILENCE:
            self._print(f"     {label}: {done / total:.0%}")

    def _end_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._started = None, time.monotonic()

    def _print(self, text: str) -> None:
        self._end_bar()
        print(text, file=sys.stderr, flush=True)
