"""What a method may ask of a cluster's workers, beside its passes. `cluster.executor` implements it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Segment
from ooc_solver.runtime.sweep import Scheduler
from ooc_storage import Place, StorageError

Answer = TypeVar("Answer")


class WorkersChangedError(StorageError):
    """A worker was lost with its vectors, or new ones have come. The solve goes back to a checkpoint."""


class Workers(Protocol):
    """`work` is pickled, and each process calls it with an executor of its own as the first argument."""

    def sweep(self, scheduler: Scheduler, work: Callable[[Any, Scheduler], Answer]) -> Answer:
        """`work` makes one pass with the scheduler that it is given, which has that process's chunks."""

    def collect(
        self, chunks: Sequence[Chunk], work: Callable[[Any, list[Segment]], Iterable[Answer]]
    ) -> Iterator[Answer]:
        """Each worker takes a run of the chunks. Their answers come in the order of those runs."""

    def delegate(self, work: Callable[[Any], None]) -> bool:
        """Each executor has only its own process's chunks. False if `work` cannot go to the workers."""

    def can_write(self, place: Place) -> bool:
        """Whether all workers share the place with this process."""
