"""Where a solve writes: its result, its scratch and its checkpoint."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ooc_storage
from ooc_solver.errors import BudgetError
from ooc_solver.method import Method
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results.store import result_bytes
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.sizes import format_bytes
from ooc_solver.solver.checkpoint import Checkpoint, Checkpoints
from ooc_storage import Folder, Place, RefusedError, StorageError, Traffic, locate

BLOCK_BYTES = 4096  # a file takes whole blocks


class Folders:
    """The checkpoint lies with the scratch, since an iterate on disk is its own checkpoint.

    But with a result in a bucket and scratch on a disk it goes to the bucket, which outlasts the machine.
    `working` is then the local folder in which temporary ones are made.
    """

    def __init__(self, options: Options, traffic: Traffic) -> None:
        self._options, self._traffic = options, traffic
        out, scratch = (None if at is None else locate(at, traffic) for at in (options.out, options.scratch))
        self.out, self.checkpoint = out, out and out / "checkpoint"
        self.is_checkpoint_in_out = scratch is None or (
            out is not None and (scratch.is_same(out) or (out.is_remote and not scratch.is_remote))
        )
        if scratch is not None and not self.is_checkpoint_in_out:
            self.checkpoint = scratch / "ooc-solver-checkpoint"
        has_own_scratch = scratch is not None and scratch.is_remote
        self.is_scratch_apart = self.checkpoint is None or (self.checkpoint.is_remote and not has_own_scratch)
        is_usable = isinstance(scratch, Folder) and not (
            isinstance(out, Folder) and scratch.path.resolve().is_relative_to(out.path.resolve())
        )
        self._working = scratch if is_usable and isinstance(scratch, Folder) else None

    @property
    def working(self) -> Folder:
        return self._working or Folder(machine.temporary_root())

    @contextmanager
    def temporary(self) -> Iterator[Folder]:
        self.working.create()
        with temporary_folder(self.working.path) as path:
            yield Folder(path, self._traffic)

    def check_disk(self, method: Method) -> None:
        """Refuse a solve whose scratch, checkpoints and result cannot fit."""
        saved_bytes = 0 if self.is_scratch_apart else method.checkpoint_bytes
        wanted = [(self.scratch, method.plan.scratch_bytes + saved_bytes)]
        if method.plan.processes:  # the workers' vectors go to their own disks
            wanted = [(self.checkpoint or self.working, method.checkpoint_bytes)]
        if isinstance(self.out, Folder):
            wanted.append((self.out, result_bytes(method.problem.model)))
            if isinstance(self.scratch, Folder) and _device(self.scratch.path) == _device(self.out.path):
                wanted = [(self.scratch, sum(size for _, size in wanted))]
        for place, needed in wanted:
            self._require_disk(method.problem, place, needed)

    def check_least_disk(self, problem: Problem) -> None:
        """Refuse a tree of which not even x and its multipliers fit, before its plan blames the memory."""
        least = 3 * 8 * sum(int(c.count) * len(c.columns) for c in problem.classes) - self._options.memory
        self._require_disk(problem, self.scratch, least, "over ")

    @property
    def scratch(self) -> Place:
        return self.working if self.is_scratch_apart or self.checkpoint is None else self.checkpoint

    def _require_disk(self, problem: Problem, place: Place, needed: int, over: str = "") -> None:
        is_reused = place is self.checkpoint and isinstance(place, Folder)
        free = place.free_bytes() + (_used_bytes(Path(str(place))) if is_reused else 0)
        if needed > free:
            raise BudgetError(
                f"this tree of {problem.first_nodes[-1]:,} nodes needs {over}{format_bytes(needed)} of disk "
                f"at {place}, where {format_bytes(free)} is free; "
                "give --scratch a larger disk, or more --memory",
                needed,
            )

    @contextmanager
    def mirror(self, problem: Problem, log: Log) -> Iterator[None]:
        """Read a problem in a bucket from a local copy, if that leaves half of the disk free."""
        prefix: Any = problem.place
        with ExitStack() as stack:
            if prefix is not None and prefix.is_remote:
                chunks = prefix.chunks()
                size, free = sum(size + BLOCK_BYTES for _, size in chunks), self.working.free_bytes()
                if 2 * size <= free:
                    stack.enter_context(prefix.mirrored(stack.enter_context(self.temporary()), chunks))
                    log.note(f"Cached the problem's {format_bytes(size)} on the local disk.")
                else:
                    log.note(f"Streaming the problem: {self.working} has too little room for a copy.")
            yield

    @contextmanager
    def claim_checkpoints(self, fingerprint: str) -> Iterator[tuple[Checkpoints, Checkpoint | None]]:
        """Hold the folder, with the checkpoint to go on from. On the way out only a checkpoint is left."""
        folder, options = self.checkpoint, self._options
        assert folder is not None
        checkpoints, saved = Checkpoints(folder, fingerprint), None
        folder.create()
        with ExitStack() as stack:
            stack.callback(folder.remove_if_empty)  # once the lock has gone
            # The claim on a result covers what is inside it, and a second would take as long again to lapse.
            if not (folder.is_remote and self.is_checkpoint_in_out):
                stack.enter_context(folder.lock())
            if not checkpoints.exists or (options.overwrite and not options.resume):
                checkpoints.clear()
            elif options.resume:
                saved = checkpoints.load()
            else:
                raise RefusedError(
                    f"{folder} holds a checkpoint; pass --resume to go on from it, "
                    "or --overwrite to start afresh"
                )
            try:
                yield checkpoints, saved
            finally:
                with suppress(StorageError):
                    checkpoints.drop_scratch()


def _device(path: Path) -> int:
    return next(folder for folder in (path, *path.absolute().parents) if folder.exists()).stat().st_dev


def _used_bytes(path: Path) -> int:
    """What an earlier run left will be given up: its iterate too, once this run has written its first."""
    with suppress(OSError):
        return sum(512 * file.stat().st_blocks for file in path.glob("run-*/**/*"))
    return 0


def temporary_folder(root: Path | None = None) -> AbstractContextManager[Path]:
    return ooc_storage.temporary_folder(root or machine.temporary_root())
