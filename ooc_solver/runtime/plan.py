"""The memory plan, in plain arithmetic on what the parts of the solver declare:

budget >= reserved + model + named components + bookkeeping + messages + threads x buffers + vectors in RAM
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.metadata import version
from itertools import chain
from typing import NamedTuple

import numpy as np

from ooc_solver.errors import BudgetError
from ooc_solver.runtime import machine
from ooc_solver.runtime.declaration import Declaration, PerNode
from ooc_solver.runtime.streaming import READERS, TASKS_AHEAD, WRITERS
from ooc_solver.runtime.visit import Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import KIB, MIB, format_bytes
from ooc_storage import PAGE_BYTES, Records

_IS_NUMBA_OLD = tuple(map(int, version("numba").split(".")[:2])) < (0, 68)  # its LLVM is then larger
# The interpreter, the libraries and the compiler, as measured on a first run.
RESERVED = (344 if _IS_NUMBA_OLD else 328) * MIB
COMPILER = 104 * MIB  # the part of that which a solve with cached kernels leaves unused
# Between kernels a task holds the GIL for a millisecond or so, which only long tasks make up for.
LARGEST_CHUNK = 128 * MIB
AMPLE_CHUNK = 32 * MIB  # larger ones may not crowd out the vectors
CRAMPED_CHUNK = 8 * MIB  # below this, a large tree spends more time in Python than in its kernels
SMALLEST_CHUNK = MIB
FEW_CHUNKS = 100
CACHE_SHARE = 0.9  # of the free memory beyond the budget, which the page cache is expected to get
TASKS_EACH = 2  # for each worker, so that none waits long for the last
SUBTREES_EACH = 5  # for each worker at least, so that their shares can be made nearly equal
SHORTEST_TASK = 3e6  # nanoseconds of work in an iteration, below which threads do not pay
MOST_SPANNED = 10  # classes that count for that
CHUNK_BOOKKEEPING = 2 * KIB  # a chunk's description, and its entries in each vector's directory
SEGMENT_OVERHEAD = 8 * KIB  # alignment of a segment's buffers
THREAD_OVERHEAD = 6 * MIB  # a worker's stack, BLAS buffers and allocator arena
CLUSTER_OVERHEAD = 32 * MIB  # Dask's distributed client or worker
TRANSFER_BYTES = 80 * MIB  # obstore, its threads, and objects on their way to and from a bucket
CLASS_OVERHEAD = 24 * KIB  # Python objects for each class
SCALING_BYTES = 48  # the peak for each entry of all classes while they are scaled
CLUSTER_TASKS = 8  # for each thread of a cluster, since the workers' shares are made of whole chunks
EXCHANGE_BYTES = 8 * MIB  # of resident arrays, in one round of calls to a cluster's workers


@dataclass(frozen=True)
class Needs:
    """What one part of the solver needs. The plan is made for the sum of all parts."""

    vectors: Sequence[Vector] = ()  # those that gain most from RAM first
    spare_vectors: Sequence[Vector] = ()  # seldom used
    passes: Mapping[type[Pass], Declaration] = field(default_factory=dict)  # that this part runs
    common: Declaration = field(default_factory=Declaration)  # what it adds to every pass
    check_bytes: PerNode = 0  # the check of a solution has the buffers once the passes have given them up
    least_buffer_bytes: int = 0  # of all threads together, for a check that goes by other chunks
    work: PerNode = 0  # estimated nanoseconds in an iteration
    exchange_bytes: PerNode = 0  # of resident arrays, to and from the workers of a cluster
    resident_bytes: int = 0
    workspace_bytes: int = 0  # for each worker
    components: Mapping[str, int] = field(default_factory=dict)  # resident too, and shown by name

    def __add__(self, other: "Needs") -> "Needs":
        return Needs(
            [*self.vectors, *other.vectors],
            [*self.spare_vectors, *other.spare_vectors],
            {**self.passes, **other.passes},
            self.common + other.common,
            self.check_bytes + other.check_bytes,
            max(self.least_buffer_bytes, other.least_buffer_bytes),
            self.work + other.work,
            self.exchange_bytes + other.exchange_bytes,
            self.resident_bytes + other.resident_bytes,
            self.workspace_bytes + other.workspace_bytes,
            {**self.components, **other.components},
        )

    @cached_property
    def declarations(self) -> dict[type[Pass], Declaration]:
        return {work: self.common + own for work, own in self.passes.items()}

    @cached_property
    def buffer_bytes(self) -> list[int]:
        """For a node of each class, in the most demanding pass."""
        return _largest(self.check_bytes, *(own.buffer_bytes for own in self.declarations.values()))

    @cached_property
    def message_bytes(self) -> list[int]:
        return _largest(*(own.message_bytes for own in self.declarations.values()))


def _largest(*figures: PerNode) -> list[int]:
    return np.max(np.broadcast_arrays(*figures), axis=0).tolist()


class Streaming(NamedTuple):
    """How records move if the page cache cannot hold them all."""

    pool_bytes: int  # for reading ahead and writing behind
    direct: frozenset[str]  # the vectors that go past the page cache


@dataclass(frozen=True)
class Plan:
    needs: Needs
    threads: int
    node_bytes: Sequence[int]
    message_bytes: Sequence[int]
    chunk_bytes: int
    chunks: int  # an estimate
    arena_bytes: int
    wave_bytes: int
    components: Mapping[str, int]
    setup_bytes: int  # the peak while classes are analysed, before any vector exists
    resident: Mapping[str, int] = field(default_factory=dict)  # for each vector
    scratch_bytes: int = 0
    minimum_bytes: int = 0
    processes: int = 0  # of a cluster; each has so many threads
    table_room: int = 0  # what `Planner.needs` was given
    budget: int = 0
    streaming: Streaming | None = None
    largest_subtree: float = math.inf  # see `partition`

    @property
    def projected_bytes(self) -> int:
        return max(sum(self.components.values()), self.setup_bytes)

    def for_nodes(self, counts: Sequence[int]) -> "Plan":
        """For a process of a cluster that holds so many nodes of each class."""
        planner = Planner(counts, lambda _: self.needs, self.setup_bytes)
        return planner._for_page_cache(planner._refilled(self, {}))


@dataclass(frozen=True)
class Planner:
    """`needs` depends on how many bytes of the model's tables may be held whole in RAM.

    With `processes`, the plan holds for each worker of a cluster of so many, and for its driver.
    """

    counts: Sequence[int]
    needs: Callable[[int], Needs]
    setup_bytes: int
    processes: int = 0
    largest_chunk: int = LARGEST_CHUNK

    def minimum_bytes(self) -> int:
        return self._leanest().projected_bytes

    def plan(self, budget: int, most_threads: int) -> Plan:
        leanest = self._leanest()
        minimum = leanest.projected_bytes
        if budget < minimum:
            enough = -(-minimum // MIB)
            raise BudgetError(
                f"a memory budget of {format_bytes(budget)} is too small for this problem; "
                f"the least that would do is {enough}MiB",
                enough * MIB,
            )
        room = budget - sum(leanest.components.values())
        most_buffers = leanest.components["buffers"] + room // 2
        choices = (
            replace(self._filled(needs, layout, budget), table_room=table_room)
            for table_room, needs in ((size, self.needs(size)) for size in (room // 2, 0))
            for threads in range(most_threads, 0, -1)
            for layout in self._layouts(needs, threads)
            if layout.projected_bytes <= budget
            and (layout.chunk_bytes <= AMPLE_CHUNK or layout.components["buffers"] <= most_buffers)
        )
        first = next(choices)
        # Somewhat smaller chunks are a price worth paying to stay off the disk, but fewer threads are not.
        in_ram = (
            plan
            for plan in chain([first], choices)
            if not plan.scratch_bytes
            and plan.threads == first.threads
            and (plan.chunk_bytes >= CRAMPED_CHUNK or plan.chunks <= FEW_CHUNKS)
        )
        return replace(next(in_ram, first), minimum_bytes=minimum, budget=budget)

    def for_this_process(self, plan: Plan, most_threads: int, is_compiler_idle: bool) -> Plan:
        """A large tree that streams gets the room of an idle compiler, and a plan for the page cache.

        The chunks decide the order of sums, and so a result's last digits. They change only if cramped.
        """
        if self.processes or not plan.scratch_bytes:
            return plan
        if is_compiler_idle and self.total(plan.node_bytes) > LARGEST_CHUNK:
            budget = plan.budget + COMPILER
            roomy = replace(self.plan(budget, most_threads), minimum_bytes=plan.minimum_bytes)
            is_cramped = (
                plan.chunk_bytes < min(CRAMPED_CHUNK, roomy.chunk_bytes)
                or plan.threads < roomy.threads
                or plan.components["model"] < roomy.components["model"]  # more tables are held whole
            )
            plan = roomy if is_cramped else self._refilled(replace(plan, budget=budget), {})
        return self._for_page_cache(plan)

    def _for_page_cache(self, plan: Plan) -> Plan:
        """Where the page cache holds all that streams, threads would only add to the work."""
        needs = plan.needs
        if not self._uncached(plan) & {vector.name for vector in needs.vectors}:
            return plan
        # A page for each record in a task's own buffer, and the threads.
        alignment = PAGE_BYTES * len(plan.resident)
        overhead = plan.threads * alignment + (READERS + WRITERS) * MIB // 4
        if (room := plan.components["vectors"] - overhead) < 0:
            return plan
        families = {
            vector.family
            for vector in needs.vectors
            if plan.resident[vector.name] < self.total(vector.node_bytes)
        }
        per_node = _largest(*(own.record_bytes(families) for own in needs.declarations.values()))
        per_task = int(np.max(np.divide(per_node, plan.node_bytes)) * plan.arena_bytes) + alignment
        pool = min((1 + TASKS_AHEAD) * plan.threads * per_task, room // 2)
        plan = self._refilled(plan, {"streaming": pool + overhead})
        streaming = Streaming(pool, self._uncached(plan))
        return replace(plan, streaming=streaming, arena_bytes=plan.arena_bytes + alignment)

    def _uncached(self, plan: Plan) -> frozenset[str]:
        """The page cache takes whole vectors while they fit. Replacing pages costs more than direct I/O."""
        room, names = CACHE_SHARE * max(machine.free_memory() - plan.projected_bytes, 0), set()
        for vector in (*plan.needs.vectors, *plan.needs.spare_vectors):
            if (size := self.total(vector.node_bytes) - plan.resident[vector.name]) > room:
                names.add(vector.name)
            else:
                room -= size
        return frozenset(names)

    def _refilled(self, plan: Plan, added: Mapping[str, int]) -> Plan:
        components = {name: size for name, size in plan.components.items() if name != "vectors"}
        return self._filled(plan.needs, replace(plan, components={**components, **added}), plan.budget)

    def _leanest(self) -> Plan:
        return min(self._layouts(self.needs(0), 1), key=lambda plan: sum(plan.components.values()))

    def total(self, per_node: PerNode | Sequence[int]) -> int:
        """In Python's integers, since a tree's total can overflow NumPy's."""
        figures = np.broadcast_to(per_node, len(self.counts)).tolist()
        return sum(count * figure for count, figure in zip(self.counts, figures, strict=True))

    def _layouts(self, needs: Needs, threads: int) -> Iterator[Plan]:
        """From the fastest size of chunk to the smallest."""
        node_bytes = [own + sent for own, sent in zip(needs.buffer_bytes, needs.message_bytes, strict=True)]
        total = self.total(node_bytes)
        lanes = threads * max(self.processes, 1)
        # A task holds the GIL for each class that it spans. Processes share none.
        spanned = 1 if self.processes else min(max(len(self.counts) - 2, 1), MOST_SPANNED)
        longest = int(self.total(needs.work) // (SHORTEST_TASK * spanned))
        tasks = min((CLUSTER_TASKS if self.processes else TASKS_EACH) * lanes, longest) if lanes > 1 else 1
        threads = max(1, min(threads, tasks))
        size = min(self.largest_chunk, total if tasks < 2 else total * 9 // (8 * tasks))
        while True:
            yield self._layout(needs, threads, node_bytes, size)
            size //= 2
            if size < max(min(SMALLEST_CHUNK, total // 16), 1):
                return

    def _layout(self, needs: Needs, threads: int, node_bytes: Sequence[int], size: int) -> Plan:
        total = self.total(node_bytes)
        chunks = min(3 * total // max(size, 1) + len(self.counts), sum(self.counts))
        segments = min(len(self.counts), size // min(node_bytes) + 1)
        arena = max(size, *node_bytes) + needs.workspace_bytes + (segments + 1) * SEGMENT_OVERHEAD
        tops = [
            min(count, max(1, size // node)) * sent
            for count, node, sent in zip(self.counts, node_bytes, needs.message_bytes, strict=True)
        ]
        wave = min(
            max(8 * threads * max(needs.message_bytes), size // 4), self.total(needs.message_bytes) * chunks
        )
        messages = 0 if size >= total else wave + 3 * sum(tops)
        components = {
            "runtime": RESERVED + threads * THREAD_OVERHEAD,
            "model": needs.resident_bytes,
            **needs.components,
            "bookkeeping": chunks * CHUNK_BOOKKEEPING,
            "messages": messages,
            "buffers": max(threads * arena, needs.least_buffer_bytes - messages),  # the check sends few
        }
        if self.processes:
            components["cluster"] = CLUSTER_OVERHEAD + self._exchanged(needs, tops, total // max(size, 1))
        setup = RESERVED + needs.resident_bytes + self.setup_bytes
        return Plan(
            needs=needs,
            threads=threads,
            node_bytes=node_bytes,
            message_bytes=needs.message_bytes,
            chunk_bytes=size,
            chunks=chunks,
            arena_bytes=arena,
            wave_bytes=wave,
            components=components,
            setup_bytes=setup,
            processes=self.processes,
            largest_subtree=total / (SUBTREES_EACH * threads) if threads > 1 else math.inf,
        )

    def _exchanged(self, needs: Needs, tops: Sequence[int], chunks: int) -> int:
        """The driver holds up to one top chunk of each class for each worker, with all their messages."""
        messages = sum(
            min(self.processes * top, min(count, chunks + 1) * sent) + self.processes * sent
            for top, count, sent in zip(tops, self.counts, needs.message_bytes, strict=True)
        )
        # What is in flight is held as arrays and as it travels.
        return 3 * messages + 2 * min(self.total(needs.exchange_bytes), 4 * EXCHANGE_BYTES)

    def _filled(self, needs: Needs, layout: Plan, budget: int) -> Plan:
        """Give the vectors what the layout leaves. On a cluster these are one worker's."""
        room = budget - sum(layout.components.values())
        resident, scratch = {}, 0
        for vector in (*needs.vectors, *needs.spare_vectors):
            size = self.total(vector.node_bytes) // max(self.processes, 1)
            resident[vector.name] = min(size, room)
            room -= resident[vector.name]
            if resident[vector.name] < size:
                spilled = min(size, size - resident[vector.name] + layout.arena_bytes)
                scratch += Records.disk_bytes(spilled, layout.chunks // max(self.processes, 1))
        components = {**layout.components, "vectors": sum(resident.values())}
        return replace(layout, components=components, resident=resident, scratch_bytes=scratch)
