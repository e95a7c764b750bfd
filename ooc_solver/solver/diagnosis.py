"""Decide whether a model that will not converge is infeasible or unbounded.

Two problems that always have an optimum are solved in turn. Their solutions only suggest a proof: the
verdict is given when the independent check accepts it.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.solution import IterateReader, IterateSolution
from ooc_solver.ipm.termination import Monitor
from ooc_solver.linalg import products
from ooc_solver.model.extents import INFINITE_LIMIT, as_limits
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.model.validation import Survey, survey
from ooc_solver.results import certificates, check, culprits
from ooc_solver.runtime import machine
from ooc_solver.solver.attempt import Context, points
from ooc_solver.solver.run import Run
from ooc_solver.solver.setup import set_up
from ooc_solver.solver.stopping import Stopped
from ooc_solver.transforms.elastic import Costless, Elastic
from ooc_solver.transforms.presolve import presolve
from ooc_solver.transforms.recession import Recession
from ooc_solver.transforms.scaling import Scaling, choose_scaling
from ooc_storage import Place, Records

# All in scaled units, where the largest entry of a proof is one.
SETTLED, EXHAUSTED = 1e-8, 1e-18  # of mu: where a proof is first tried, and where no better one will come
CLEAR = 1e-7  # the least violation or gain that earns a verdict
CUTS = (1e-7, 1e-4, 1e-10, 1e-13)  # entries below these are taken for the barrier's noise, in turn
FEW_STATES = 32


class Verdict(NamedTuple):
    status: str
    message: str
    proof: Solution
    segments: list[Segment]  # in the order in which the proof is cheap to read


@dataclass(frozen=True)
class _Derived:
    """A Solution that is worked out on request."""

    read: Callable[[Segment], Values]


def _values(problem: Problem, segment: Segment, **given: Floats) -> Values:
    node_class = problem.classes[segment.class_index]
    lines = (node_class.columns, node_class.rows, node_class.columns)
    return Values(*(np.zeros((segment.size, len(names))) for names in lines))._replace(**given)


def _in_model_terms(elastic: Elastic, solution: Solution, cut: float = 0.0) -> Solution:
    """An elastic solution without its own columns, and without the multipliers below a cut."""

    def read(segment: Segment) -> Values:
        own = len(elastic.inner.classes[segment.class_index].columns)
        rows, columns = (
            elastic.scaling.rows[segment.class_index],
            elastic.scaling.columns[segment.class_index][:own],
        )
        x, y, z = solution.read(segment)
        x, z = x[:, :own], z[:, :own]
        y, z = np.where(abs(y) > cut * rows, y, 0.0), np.where(abs(z) > cut / columns, z, 0.0)
        return Values(x, y, _balancing(elastic.inner, segment, y, z) if cut else z)

    return elastic.inner.postsolve(_Derived(read))


def _balancing(problem: Problem, segment: Segment, y: Floats, z: Floats) -> Floats:
    """z = -W' y exactly, for each column that has the bound for it and is in no other node's rows."""
    node_class, values = problem.classes[segment.class_index], problem.vectors(segment, "W")
    ends = (node_class.W.rows.astype(np.uint32), node_class.W.columns.astype(np.uint32))
    W = products.Matrix(*ends, np.array(values.table), values.variant.astype(np.int64))
    own, ones, (exact, sizes) = np.arange(segment.size), np.ones(segment.size), np.zeros((2, *z.shape))
    products.add_to_parent(exact, own, -ones, W, y)
    products.add_to_parent(sizes, own, ones, W._replace(table=abs(W.table)), abs(y))
    exact[abs(exact) <= certificates.LARGEST_ERROR / 10 * sizes] = 0  # the proof needs no such bound
    lower, upper = (
        table[index] for table, index in (problem.vectors(segment, end) for end in ("lower", "upper"))
    )
    is_exact = abs(np.where(exact > 0, lower, upper)) < INFINITE_LIMIT
    is_exact[:, problem.states[segment.class_index]] = is_exact[:, node_class.summed.columns] = False
    return np.where(is_exact, exact, z)


def crossed_limits(problem: Problem, segments: list[Segment]) -> Verdict | None:
    """Limits that cross by no more than rounding count as equal."""
    for noun, prefix in (("column", ""), ("row", "row_")):

        def weigh(segment: Segment, prefix: str = prefix) -> Floats:
            ends = (problem.vectors(segment, prefix + end) for end in ("lower", "upper"))
            shares = certificates.crossing(*(as_limits(table)[index] for table, index in ends))
            return shares * (shares >= certificates.LEAST_MARGIN)

        if (found := culprits.find(segments, weigh)).total:
            message = f"the lower limit is above the upper one in {culprits.describe(problem, found, noun)}"
            return Verdict("infeasible", message, _Derived(lambda part: _values(problem, part)), segments)
    return None


class Diagnosis:
    """`is_sound` tells afterwards whether the model has an optimum after all. Proofs stay in `scratch`."""

    def __init__(self, problem: Problem, found: Survey, scaling: Scaling, scratch: Place, context: Context):
        self._problem, self._found, self._scaling = problem, found, scaling
        self._scratch, self._context = scratch, context
        self._equalities = [surveyed.equality for surveyed in found.classes]
        self._feasible: Solution | None = None
        self.is_sound = False

    def verdict(self) -> Verdict | None:
        verdict = self._find_conflict()
        return verdict if self._feasible is None else self._find_ray(self._feasible)

    def _find_conflict(self) -> Verdict | None:
        self._context.log.note("The model may have no solution. Looking for the least violation of its rows.")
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
                        proof = _in_model_terms(elastic, run.solution(point), cut)
                        if self._holds(certificates.check_infeasible, proof, run):
                            return self._infeasible(
                                run, _in_model_terms(elastic, self._kept(run, point), cut)
                            )
                elif self._is_feasible(elastic, run, point):
                    self._feasible = _in_model_terms(elastic, self._kept(run, point))
                    break
        return None

    def _forms(self) -> Iterator[tuple[Problem, Survey, Scaling]]:
        """First the presolved rows, if their states are far fewer. Without costs, postsolve keeps a proof."""
        if self._context.tally.is_presolved and (widest := max(map(len, self._problem.states))) > FEW_STATES:
            costless = Costless(self._problem)
            with warnings.catch_warnings(action="ignore"):  # they have been given
                reduced, found = presolve(costless, survey(costless), conditional_duals=False)
            if 2 * max(map(len, reduced.states)) <= widest:
                yield reduced, found, choose_scaling(reduced, found)
        yield self._problem, self._found, self._scaling

    def _find_ray(self, feasible: Solution) -> Verdict | None:
        self._context.log.note("The model is feasible. Looking for a direction that gains without end.")
        curvatures = [surveyed.magnitudes["Q"].astype(float) for surveyed in self._found.classes]
        with self._run(Recession(self._problem, self._scaling, self._equalities, curvatures)) as run:
            for point in self._settled_points(run):
                for cut in CUTS:
                    proof = self._ray(run.solution(point), cut)
                    gains = culprits.find(run.segments(), partial(self._gains, proof))
                    if gains.total and self._holds(certificates.check_ray, proof, run):
                        columns = culprits.describe(self._problem, gains, "column")
                        proof = self._ray(self._kept(run, point), cut, feasible)
                        message = f"the objective improves without end along {columns}"
                        return Verdict("unbounded", message, proof, list(run.segments()))
                    if not gains.total and point.totals["node_complementarity"] <= CLEAR / 10:
                        self.is_sound = cut == CUTS[0]
                        if self.is_sound:
                            return None
        return None

    @contextmanager
    def _run(self, problem: Elastic | Recession) -> Iterator[Run]:
        gc.collect()  # the last run's vectors must go first
        machine.trim_heap()
        setup = set_up(problem, problem.equalities, self._context.options)
        with self._context.run(setup, problem.scaling, self._scratch / "vectors") as run:
            yield run
        self._scratch.remove("vectors")

    def _settled_points(self, run: Run) -> Iterator[Point]:
        context, monitor = self._context, None
        for iteration in points(run, None, context):
            point = iteration.point
            monitor = monitor or Monitor(point)
            monitor.observe(point)
            context.show(run, iteration)
            if point.mu <= SETTLED and max(point.primal_residual, point.dual_residual) <= 10 * SETTLED:
                yield point
            if monitor.has_stalled or point.mu <= EXHAUSTED:
                return
            if context.reason_to_stop:
                raise Stopped(context.reason_to_stop)

    def _kept(self, run: Run, point: Point) -> Solution:
        """A point that outlasts its run."""
        path = self._scratch / type(run.problem).__name__.lower()
        run.workspace.records(point.iterate).persist(path)
        records, chunks = Records.open(path, self._context.traffic), [chunk.segments for chunk in run.chunks]
        return IterateSolution(run.form, IterateReader(chunks, point.iterate, records))

    def _holds(self, test: Callable[..., certificates.Proof], proof: Solution, run: Run) -> bool:
        run.release_buffers()
        return test(self._problem, proof, run.scheduler, self._progress).holds

    def _progress(self, done: int, total: int) -> None:
        self._context.log.progress("check", done, total)

    def _is_feasible(self, elastic: Elastic, run: Run, point: Point) -> bool:
        # Each of the barriers leaves about mu in the objective.
        if not point.totals["objective"] <= CLEAR / 10 + 1e-13 * point.totals["barriers"]:
            return False
        run.release_buffers()
        solution = _in_model_terms(elastic, run.solution(point))
        own = _Derived(lambda part: _values(self._problem, part, primal=solution.read(part).primal))
        found = check.check(self._problem, own, run.scheduler, self._progress)
        return found.primal_residual <= certificates.FEASIBLE / 2

    def _ray(self, recession: Solution, cut: float, start: Solution | None = None) -> Solution:
        def read(segment: Segment) -> Values:
            ray = recession.read(segment).primal
            ray[abs(ray) <= cut * self._scaling.columns[segment.class_index]] = 0
            point = {} if start is None else {"primal": start.read(segment).primal}
            return _values(self._problem, segment, reduced_costs=ray, **point)

        return _Derived(read)

    def _gains(self, proof: Solution, segment: Segment) -> Floats:
        """What each column earns, in the nodes that gain on the whole."""
        table, index = self._problem.vectors(segment, "cost")
        scale = self._scaling.objective if self._problem.maximize else -self._scaling.objective
        gains = table[index] * proof.read(segment).reduced_costs / scale
        net = gains.sum(axis=1) * (self._problem.probabilities(segment) > 0)
        return gains * (net > CLEAR * (1 + abs(gains).sum(axis=1)))[:, None]

    def _infeasible(self, run: Run, proof: Solution) -> Verdict:
        scaling, segments = self._scaling, list(run.segments())
        rows = culprits.find(
            segments, lambda part: abs(proof.read(part).duals) / scaling.rows[part.class_index]
        )
        bounds = culprits.find(
            segments, lambda part: abs(proof.read(part).reduced_costs) * scaling.columns[part.class_index]
        )
        message = f"no point satisfies {culprits.describe(self._problem, rows, 'row')}"
        if bounds.total:
            message += f" within the bounds on {culprits.describe(self._problem, bounds, 'column')}"
        return Verdict("infeasible", message, proof, segments)
