"""Which linking solver to use, and in which form, from the plan's estimates of memory and work."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ooc_solver.kkt.backend import Backend
from ooc_solver.kkt.pcg.solver import PcgBackend, PcgSettings
from ooc_solver.kkt.tree import TreeBackend
from ooc_solver.linalg.shape import Shape
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import BLOCKS
from ooc_solver.options import Options
from ooc_solver.runtime.plan import RESERVED, Plan, Planner
from ooc_solver.sizes import MIB, format_bytes

# By the names in `options.py`. PCG is not listed, since the plan chooses among its several forms.
BACKENDS: dict[str, Callable[[Problem, Sequence[Shape]], Backend]] = {"tree": TreeBackend}
FEW_LINKS = 256  # states and copies of a node; up to this, dense blocks on them are cheap
WORTH_SAVING = 16 * MIB  # a weaker form of PCG must save this much


class Choice(NamedTuple):
    linking: Backend
    plan: Plan
    reason: str


class _CandidateBackend:
    def __init__(self, linking: Backend, planner: Planner) -> None:
        self.linking, self.planner, self.minimum_bytes = linking, planner, planner.minimum_bytes()
        self.work = planner.total(linking.needs().work)


class Chooser:
    """`planner_of` adds what the rest of the solver needs to a linking solver's own needs."""

    def __init__(
        self,
        problem: Problem,
        shapes: Sequence[Shape],
        options: Options,
        planner_of: Callable[[Backend], Planner],
    ) -> None:
        self._problem, self._shapes, self._options, self._planner_of = problem, shapes, options, planner_of
        self._counts = [int(node_class.count) for node_class in problem.classes]
        self._links = [len(shape.states) + len(shape.border) for shape in shapes]
        self._seen: list[_CandidateBackend] = []

    def choose(self) -> Choice:
        candidate, reason = self._choose()
        if not self._fits(candidate):  # the refusal names the least budget of all
            candidate = min(self._seen, key=lambda seen: seen.minimum_bytes)
        plan = candidate.planner.plan(self._options.memory, self._options.threads)
        least = min(seen.minimum_bytes for seen in self._seen)
        return Choice(candidate.linking, replace(plan, minimum_bytes=least), reason)

    def _choose(self) -> tuple[_CandidateBackend, str]:
        asked, widest = self._options.linking, max(self._links)
        if asked in BACKENDS:
            linking = BACKENDS[asked](self._problem, self._shapes)
            self._seen.append(self._candidate(linking))
            return self._seen[-1], f"as asked; {linking.description}"
        if asked == "auto" and widest <= FEW_LINKS:
            return self._tree(), f"its dense blocks are small, with at most {widest:,} links at a node"
        if asked == "auto" and self._is_wide_by_cuts_alone():
            return self._tree(), f"the cuts keep its dense blocks to at most {widest:,} links"
        pcg, form = self._pcg()
        if asked == "pcg":
            return pcg, f"as asked; {form.description}"
        return self._better(pcg, form)

    def _is_wide_by_cuts_alone(self) -> bool:
        classes = self._problem.classes
        cut = {at for index, own in enumerate(classes) if own.group == BLOCKS for at in (index, own.parent)}
        return all(links <= FEW_LINKS or self._is_cut(index, cut) for index, links in enumerate(self._links))

    def _is_cut(self, class_index: int, cut: set[int]) -> bool:
        """Or else it has no links but to blocks of a cut."""
        return class_index in cut or (class_index == 0 and set(self._problem.child_classes[0]) <= cut)

    def _better(self, pcg: _CandidateBackend, linking: PcgBackend) -> tuple[_CandidateBackend, str]:
        """Lower bounds for `tree` come first: it is costly even to order blocks that are very wide."""
        widest = max(self._links)
        least_bytes = RESERVED + 16 * widest**2
        if least_bytes > max(self._options.memory, pcg.minimum_bytes):
            need = f"tree needs more than {format_bytes(least_bytes)} for {widest:,} links at a node"
            return pcg, f"{need}; {linking.description}"
        if not self._fits(pcg):
            return self._tree(), f"pcg needs {format_bytes(pcg.minimum_bytes)}"
        pcg_work = pcg.work + _expected_steps(linking, self._options.tol) * linking.step_work
        tree_work = sum(n * len(s.states) ** 3 // 75 for n, s in zip(self._counts, self._shapes, strict=True))
        if tree_work <= pcg_work or least_bytes < pcg.minimum_bytes:
            tree = self._tree()
            if not self._fits(tree):
                return pcg, f"tree needs {format_bytes(tree.minimum_bytes)}; {linking.description}"
            if (tree_work := tree.work) <= pcg_work:
                return tree, f"{_estimate(tree_work)}, against {_seconds(pcg_work)} with pcg"
        against = f"against at least {_seconds(tree_work)} with tree"
        return pcg, f"{_estimate(pcg_work)}, {against}; {linking.description}"

    def _fits(self, candidate: _CandidateBackend) -> bool:
        return candidate.minimum_bytes <= self._options.memory

    def _candidate(self, linking: Backend) -> _CandidateBackend:
        return _CandidateBackend(linking, self._planner_of(linking))

    def _tree(self) -> _CandidateBackend:
        self._seen.append(self._candidate(TreeBackend(self._problem, self._shapes)))
        return self._seen[-1]

    def _pcg(self) -> tuple[_CandidateBackend, PcgBackend]:
        """The strongest form that fits, or else the leanest."""
        forms: list[tuple[_CandidateBackend, PcgBackend]] = []
        for linking in self._pcg_forms():
            candidate = self._candidate(linking)
            if not forms or candidate.minimum_bytes < forms[-1][0].minimum_bytes - WORTH_SAVING:
                forms.append((candidate, linking))
            if sum(linking.needs().components.values()) < WORTH_SAVING:
                break
        self._seen += [candidate for candidate, _ in forms]
        return next((form for form in forms if self._fits(form[0])), forms[-1])

    def _pcg_forms(self) -> Iterator[PcgBackend]:
        options = self._options
        settings = PcgSettings(options.preconditioner, options.series_terms, options.pcg_schedule)
        if max(self._links) <= FEW_LINKS:
            yield PcgBackend(self._problem, self._shapes, replace(settings, condenses=True))
        streaming = PcgBackend(self._problem, self._shapes, settings)
        yield streaming
        if options.preconditioner == "coupled":
            yield streaming.without_long_rows()


def _expected_steps(linking: PcgBackend, tol: float) -> int:
    """Of PCG in an iteration: a rough fit to the revenue management models."""
    if linking.preconditioner.is_exact:
        return 4
    return int(min((3 if linking.settings.preconditioner == "coupled" else 30) / math.sqrt(tol), 1e4))


def _estimate(work: int) -> str:
    return f"an estimated {_seconds(work)} of linear algebra in an iteration"


def _seconds(work: int) -> str:
    return f"{work / 1e9:.2g} s" if work < 9e10 else f"{work / 1e9:,.0f} s"
