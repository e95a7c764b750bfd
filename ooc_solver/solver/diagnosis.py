"""Decide whether a model that will not converge is infeasible or unbounded.

Two problems that always have an optimum are solved in turn. Their solutions only suggest a proof: the
verdict is given when the independent check accepts it. With integer columns both concern the relaxation,
whose ray makes the model unbounded only if it has a whole point to start from.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

from ooc_solver.arrays import Floats
from ooc_solver.errors import BudgetError
from ooc_solver.ipm.method import InteriorPoint
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.run import InteriorPointRun, IterateSolution
from ooc_solver.method import Status
from ooc_solver.model.integers import has_integers, relaxed
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.model.transform import Regrouped, View
from ooc_solver.model.validation import Survey, survey
from ooc_solver.results import certificates, check, largest, verification
from ooc_solver.runtime import machine
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.sizes import MIB
from ooc_solver.solver.proofs import Verdict, in_model_terms, no_whole_point, zeros_but
from ooc_solver.solver.session import Session
from ooc_solver.solver.stopping import Stopped
from ooc_solver.transforms.elastic import Elastic, FeasibilityProblem
from ooc_solver.transforms.presolve import presolve
from ooc_solver.transforms.recession import Recession
from ooc_solver.transforms.scaling import Scaling, choose_scaling
from ooc_storage import Place, Records

# All in scaled units, where the largest entry of a proof is one.
SETTLED, EXHAUSTED = 1e-8, 1e-18  # of mu: where a proof is first tried, and where no better one will come
CLEAR = 1e-7  # the least violation or gain that earns a verdict
CUTS = (1e-7, 1e-4, 1e-10, 1e-13)  # entries below these are taken for the barrier's noise, in turn
FEW_STATES = 32
UNDECIDED = "the model may be infeasible or unbounded"


class _RegroupedModel(View):
    """A regrouped problem as a model in its own right."""

    is_validated = True

    def __init__(self, source: Problem) -> None:
        super().__init__(source, source.classes)

    @property
    def resident_bytes(self) -> int:
        """With room to check a proof in the model's own terms."""
        return self.source.resident_bytes + check.regrouped_bytes(self.source.model)


class Diagnosis:
    """`problem` is the model, or its blocks. Proofs stay in `scratch`."""

    def __init__(self, problem: Problem, found: Survey, scratch: Place, session: Session) -> None:
        self._model, self._blocks = problem.model, problem
        self._problem = _RegroupedModel(problem) if problem.has(Regrouped) else problem
        self._found, self._scratch, self._session = found, scratch, session
        self._scaling = choose_scaling(problem, found)  # a proof is not in presolved terms
        self._feasible: Solution | None = None
        self._has_optimum = False

    def diagnose(self) -> Verdict | str:
        """A verdict, or else what can be said without one."""
        session = self._session
        try:
            verdict = self._find_conflict()
            if self._feasible is not None:
                verdict = self._find_ray(self._feasible)
                if verdict is not None and has_integers(self._model):
                    verdict = self._from_whole_point(verdict)
        except Stopped:
            return UNDECIDED  # the next run stops at once, and reports the point that was set aside
        except BudgetError as error:
            return f"{UNDECIDED}, and it takes --memory {error.needed_bytes // MIB}MiB to tell"
        session.counters.is_diagnosed = verdict is None
        subject = "relaxation" if has_integers(self._model) else "model"
        return verdict or (
            f"the {subject} appears to be feasible and bounded" if self._has_optimum else UNDECIDED
        )

    def _find_conflict(self) -> Verdict | None:
        self._session.log.note("The model may have no solution. Looking for the least violation of its rows.")
        for reduced, found, scaling in self._forms():
            if (
                verdict := self._least_violation(Elastic(reduced, scaling, found.equalities))
            ) or self._feasible:
                return verdict
        return None

    def _least_violation(self, elastic: Elastic) -> Verdict | None:
        with self._run(elastic) as run:
            for point in self._settled_points(run):
                if point.totals["dual_objective"] > max(CLEAR, 0.9 * point.totals["objective"]):
                    for cut in CUTS:
                        proof = in_model_terms(elastic, run.solution(point), cut)
                        if self._holds(certificates.check_infeasible, self._gathered(proof), run):
                            return self._infeasible(run, in_model_terms(elastic, self._kept(run, point), cut))
                elif self._is_feasible(elastic, run, point):
                    self._feasible = in_model_terms(elastic, self._kept(run, point))
                    break
        return None

    def _forms(self) -> Iterator[tuple[Problem, Survey, Scaling]]:
        """First the presolved rows, if their states are far fewer. Without costs, postsolve keeps a proof."""
        if (
            self._session.counters.is_presolved
            and (widest := max(map(len, self._problem.states))) > FEW_STATES
        ):
            feasibility = FeasibilityProblem(self._problem)
            with warnings.catch_warnings(action="ignore"):  # they have been given
                reduced, found = presolve(feasibility, survey(feasibility), conditional_duals=False)
            if 2 * max(map(len, reduced.states)) <= widest:
                yield reduced, found, choose_scaling(reduced, found)
        yield self._problem, self._found, self._scaling

    def _find_ray(self, feasible: Solution) -> Verdict | None:
        self._session.log.note("The model is feasible. Looking for a direction that gains without end.")
        curvatures = [surveyed.magnitudes["Q"].astype(float) for surveyed in self._found.classes]
        with self._run(Recession(self._problem, self._scaling, self._found.equalities, curvatures)) as run:
            for point in self._settled_points(run):
                for cut in CUTS:
                    proof = self._ray(run.solution(point), cut)
                    gains = self._largest(run, "column", partial(self._gains, proof))
                    if gains.total and self._holds(certificates.check_ray, self._gathered_ray(proof), run):
                        columns = largest.describe(self._model, gains, "column")
                        proof = self._ray(self._kept(run, point), cut, feasible)
                        message = f"the objective improves without end along {columns}"
                        return self._verdict(run, Status.UNBOUNDED, message, self._gathered_ray(proof))
                    if not gains.total and point.totals["node_complementarity"] <= CLEAR / 10:
                        self._has_optimum = cut == CUTS[0]
                        if self._has_optimum:
                            return None
        return None

    def _from_whole_point(self, unbounded: Verdict) -> Verdict | None:
        """Solve the model without its costs. That run lasts as long as the session, for its point."""
        from ooc_solver.decomposition.method import Decomposition

        session = self._session
        session.log.note("The relaxation is unbounded. Looking for a point with whole values.")
        gc.collect()
        options = replace(session.options, two_stage=False)
        method = Decomposition(FeasibilityProblem(self._problem), self._found.equalities, options)
        run = session.enter_context(session.run(method, self._scaling, self._scratch / "whole"))
        for step in run.iterate(None):
            session.count(step)
            session.show(step)
            if step.ending == Status.INFEASIBLE:
                return no_whole_point(self._model)
            if step.candidate is not None or step.ending:
                break
            if session.reason_to_stop:
                raise Stopped(session.reason_to_stop)
        if (
            run.best is None
            or not (start := run.evaluate(run.best)).check.primal_residual <= certificates.FEASIBLE / 2
        ):
            return None
        proof = DerivedSolution(
            lambda at: unbounded.proof.read(at)._replace(primal=start.solution.read(at).primal)
        )
        return unbounded._replace(proof=proof)

    @contextmanager
    def _run(self, problem: Elastic | Recession) -> Iterator[InteriorPointRun]:
        gc.collect()  # the last run's vectors must go first
        machine.trim_heap()
        method = InteriorPoint(problem, problem.equalities, self._session.options)
        method.compile(self._session.log, self._session.stop.raise_if_asked)
        with self._session.run(method, problem.scaling, self._scratch / "vectors") as run:
            yield cast(InteriorPointRun, run)
        self._scratch.remove("vectors")

    def _settled_points(self, run: InteriorPointRun) -> Iterator[Point]:
        session, run.newton.tol = self._session, 0.0
        for step in run.iterate(None):
            session.count(step)
            session.show(step)
            point = step.candidate
            if point.mu <= SETTLED and max(point.primal_residual, point.dual_residual) <= 10 * SETTLED:
                yield point
            if step.ending == Status.STALLED or point.mu <= EXHAUSTED:
                return
            if session.reason_to_stop:
                raise Stopped(session.reason_to_stop)

    def _kept(self, run: InteriorPointRun, point: Point) -> Solution:
        """A point that outlasts its run."""
        executor, path = run.executor, self._scratch / type(run.problem).__name__.lower()
        executor.records(point.iterate).persist(path)
        records, chunks = (
            Records.open(path, self._session.traffic),
            [chunk.segments for chunk in executor.chunks],
        )
        return run.form.backward(IterateSolution(VectorReader(chunks, point.iterate, records)))

    def _holds(self, test: Callable[..., certificates.Proof], proof: Solution, run: InteriorPointRun) -> bool:
        run.executor.release_buffers()
        return test(self._model, proof, self._scheduler(run), self._progress).holds

    def _progress(self, done: int, total: int) -> None:
        self._session.log.progress("check", done, total)

    def _is_feasible(self, elastic: Elastic, run: InteriorPointRun, point: Point) -> bool:
        # Each of the barriers leaves about mu in the objective.
        if not point.totals["objective"] <= CLEAR / 10 + 1e-13 * point.totals["barriers"]:
            return False
        run.executor.release_buffers()
        solution = in_model_terms(elastic, run.solution(point))
        own = DerivedSolution(lambda part: zeros_but(self._problem, part, primal=solution.read(part).primal))
        found = check.check(relaxed(self._model), self._gathered(own), self._scheduler(run), self._progress)
        return found.primal_residual <= certificates.FEASIBLE / 2

    def _ray(self, recession: Solution, cut: float, start: Solution | None = None) -> Solution:
        def read(segment: Segment) -> Values:
            ray = recession.read(segment).primal
            ray[abs(ray) <= cut * self._scaling.columns[segment.class_index]] = 0
            point = {} if start is None else {"primal": start.read(segment).primal}
            return zeros_but(self._problem, segment, reduced_costs=ray, **point)

        return DerivedSolution(read)

    def _gains(self, proof: Solution, segment: Segment) -> Floats:
        """What each column earns, in the nodes that gain on the whole."""
        table, index = self._problem.vectors(segment, "cost")
        scale = self._scaling.objective if self._problem.maximize else -self._scaling.objective
        gains = table[index] * proof.read(segment).reduced_costs / scale
        net = gains.sum(axis=1) * (self._problem.probabilities(segment) > 0)
        return gains * (net > CLEAR * (1 + abs(gains).sum(axis=1)))[:, None]

    def _infeasible(self, run: InteriorPointRun, proof: Solution) -> Verdict:
        scaling = self._scaling
        rows = self._largest(run, "row", lambda at: abs(proof.read(at).duals) / scaling.rows[at.class_index])
        bounds = self._largest(
            run, "column", lambda at: abs(proof.read(at).reduced_costs) * scaling.columns[at.class_index]
        )
        message = f"no point satisfies {largest.describe(self._model, rows, 'row')}"
        if bounds.total:
            message += f" within the bounds on {largest.describe(self._model, bounds, 'column')}"
        return self._verdict(run, Status.INFEASIBLE, message, self._gathered(proof))

    def _verdict(self, run: InteriorPointRun, status: Status, message: str, proof: Solution) -> Verdict:
        return Verdict(status, message, proof, list(self._scheduler(run).segments()))

    def _scheduler(self, run: InteriorPointRun) -> Scheduler:
        """Over the model's own tree."""
        return verification.scheduler_for(self._model, 1) if self._blocks.has(Regrouped) else run.scheduler

    def _gathered(self, values: Solution) -> Solution:
        step = self._blocks
        while isinstance(step, Regrouped):
            values, step = step.gathered(values), step.source
        return values

    def _gathered_ray(self, proof: Solution) -> Solution:
        """The direction is in the place of the reduced costs, but is mapped as a point is."""
        if not self._blocks.has(Regrouped):
            return proof
        point = self._gathered(proof)
        ray = self._gathered(
            DerivedSolution(lambda at: zeros_but(self._problem, at, primal=proof.read(at).reduced_costs))
        )
        return DerivedSolution(lambda at: point.read(at)._replace(reduced_costs=ray.read(at).primal))

    def _largest(
        self, run: InteriorPointRun, noun: str, weigh: Callable[[Segment], Floats]
    ) -> largest.LargestEntries:
        """Among the model's rows or columns, given the weights of those of the blocks."""
        part = "duals" if noun == "row" else "primal"
        weights = self._gathered(
            DerivedSolution(lambda at: zeros_but(self._problem, at, **{part: weigh(at)}))
        )

        def read(segment: Segment) -> Floats:
            found: Floats = getattr(weights.read(segment), part)
            if not self._blocks.has(Regrouped):
                return found
            # What is gathered for a carried column or its row is derived from others, and is no weight.
            return found[:, : found.shape[1] - self._model.classes[segment.class_index].carried]

        return largest.find(self._scheduler(run).segments(), read)
