"""The process around a command: signals, warnings, errors and the exit code."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import click

import ooc_solver as ooc
from ooc_solver.cli import (
    answers,
    evaluating,
    generating,
    output,
    portfolio,
    problems,
    reducing,
    running,
    solving,
    studying,
)
from ooc_solver.cli.output import Exit


@click.group(
    commands=[
        generating.generate,
        problems.import_,
        problems.info,
        problems.export,
        reducing.reduce,
        solving.plan,
        solving.solve,
        solving.verify,
        answers.show,
        answers.report,
        evaluating.evaluate,
        studying.value,
        studying.footprint,
        portfolio.evaluate,
        running.run,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(ooc.__version__)
def command() -> None:
    """Solve multistage stochastic linear and convex quadratic programs within a memory budget.

    A PROBLEM is a store, three SMPS files (core, time, stoch), one file that names or holds them, or an
    MPS, LP or StochOptFormat file.
    A STORE or RESULT is a path, or a URL that starts with s3://, gs:// or az://.

    \b
    Exit codes:
      0  done
      1  the run failed, or a result does not verify
      2  refused: bad input or usage, or too little memory or disk
      3  the problem is infeasible or unbounded
      4  stopped early
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # The solver's own threads call BLAS and CHOLMOD, so the pools that those would start only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_THREAD_LIMIT", "1")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = output.show_warning
            return _run(arguments)
    except OSError:  # even the error could not be written
        return Exit.FAILED
    finally:
        signal.signal(signal.SIGTERM, previous)
        _leave_zarr_running()
        _drop_unwritable_output()


def _run(arguments: Sequence[str]) -> int:
    try:
        return int(command.main(arguments, "ooc-solver", standalone_mode=False) or Exit.DONE)
    except click.ClickException as error:
        error.show()
        code, message = Exit.REFUSED, error.format_message()
    except (click.Abort, KeyboardInterrupt):
        from ooc_storage import finish_pending

        # The signal may also fall between making a request and handing it to Zarr's thread.
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        finish_pending()
        code, message = Exit.STOPPED, "interrupted"
        output.say(message)
    except (ooc.InputError, ooc.RefusedError) as error:
        code, message = Exit.REFUSED, str(error)
        output.say(f"error: {message}")
    except (ooc.StorageError, OSError, MemoryError) as error:
        code, message = Exit.FAILED, str(error)
        if isinstance(error, MemoryError):
            message = "the system ran out of memory; free some, or give a smaller --memory"
        output.say(f"error: {message}")
    if "--json" in arguments:
        output.print_json({"error": message} | ({"status": "interrupted"} if code == Exit.STOPPED else {}))
    return code


def _leave_zarr_running() -> None:
    if "zarr" in sys.modules:
        from ooc_storage.arrays.zarr_adapter import skip_cleanup_at_exit

        skip_cleanup_at_exit()


def _drop_unwritable_output() -> None:
    """Python flushes both streams as it exits, and would complain of a closed pipe or a full disk."""
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
