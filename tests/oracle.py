"""Independent answers for tests: the extensive form, solved by HiGHS or Clarabel, and a KKT check.

Only the four abstract methods of a Problem are used, so nothing here leans on the code under test.
"""

from dataclasses import dataclass, replace

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values

INFINITE = 1e20
_STATUS = highspy.HighsModelStatus


@dataclass(frozen=True)
class ExtensiveForm:
    """constant + cost'x + x'Qx / 2 in the model's own sense, weighted by path probability. Q is whole.

    Columns and rows are in the order of the nodes' numbers, carried ones included.
    """

    maximize: bool
    constant: float
    cost: np.ndarray
    Q: sp.csc_array
    A: sp.csc_array
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    columns: list  # for each class, an array (node, own column) -> column
    rows: list
    column_units: np.ndarray  # times a conditional reduced cost: that of this form
    row_units: np.ndarray

    def objective(self, x):
        return float(self.constant + self.cost @ x + x @ (self.Q @ x) / 2)


def node_values(problem, kind, name):
    """A field of a class, with a row for each node."""
    node_class = problem.classes[kind]
    field = node_class.fields[name]
    values = np.tile(field.base, (node_class.count, 1))
    if len(field.varying):
        table = problem.table(kind, name, np.arange(field.variants))
        values[:, field.varying] = table[problem.variants(Segment(kind, 0, node_class.count), name)]
    return values


def _numbering(shapes):
    starts = np.cumsum([0] + [count * width for count, width in shapes])
    return [np.arange(starts[i], starts[i + 1]).reshape(shape) for i, shape in enumerate(shapes)], starts[-1]


def _flat(arrays):
    return np.concatenate([np.ravel(array) for array in arrays])


def _assemble(blocks, shape):
    values, rows, columns = map(_flat, zip(*blocks, strict=True))
    matrix = sp.csc_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def extensive_form(problem):
    classes = problem.classes
    columns, n = _numbering([(c.count, len(c.columns)) for c in classes])
    rows, m = _numbering([(c.count, len(c.rows)) for c in classes])
    weights, units, A, Q = [], [], [], []
    for kind, c in enumerate(classes):
        everyone = Segment(kind, 0, c.count)
        parents, p = problem.parents(everyone), problem.probabilities(everyone)[:, None]
        weights.append(p * (weights[c.parent][parents] if kind else 1))
        units.append(np.where(p > 0, p, 1) * (units[c.parent][parents] if kind else 1))
        own = columns[kind]
        A.append((node_values(problem, kind, "W"), rows[kind][:, c.W.rows], own[:, c.W.columns]))
        if kind:
            above = columns[c.parent][parents]
            A.append((node_values(problem, kind, "T"), rows[kind][:, c.T.rows], above[:, c.T.columns]))
        Q.append((weights[kind] * node_values(problem, kind, "Q"), own[:, c.Q.rows], own[:, c.Q.columns]))

    def weighted(name):
        return _flat(weight * node_values(problem, kind, name) for kind, weight in enumerate(weights))

    def limits(name):
        values = _flat(node_values(problem, kind, name) for kind in range(len(classes)))
        return np.where(np.abs(values) >= INFINITE, np.copysign(np.inf, values), values)

    def spread(numbers):
        return _flat(np.broadcast_to(unit, own.shape) for unit, own in zip(units, numbers, strict=True))

    triangle = _assemble(Q, (n, n))
    return ExtensiveForm(
        problem.maximize,
        float(weighted("constant").sum()),
        weighted("cost"),
        sp.csc_array(triangle + sp.tril(triangle, -1).T),
        _assemble(A, (m, n)),
        *map(limits, ("lower", "upper", "row_lower", "row_upper")),
        columns,
        rows,
        spread(columns),
        spread(rows),
    )


class FlatSolution:
    """A Solution made from vectors of the extensive form, with that form's weighted multipliers."""

    def __init__(self, form, x, y, z):
        self.form, self.x, self.y, self.z = form, x, y, z

    def read(self, segment):
        form, nodes = self.form, slice(segment.start, segment.stop)
        columns, rows = form.columns[segment.class_index][nodes], form.rows[segment.class_index][nodes]
        return Values(
            self.x[columns], self.y[rows] / form.row_units[rows], self.z[columns] / form.column_units[columns]
        )


def reference(problem):
    """("optimal", objective), ("infeasible", None) or ("unbounded", None). Infeasible goes first."""
    status, solution = reference_solution(problem)
    return status, solution.form.objective(solution.x) if solution else None


def reference_solution(problem):
    """The status, and a FlatSolution if it is "optimal"."""
    return form_solution(extensive_form(problem))


def form_solution(form):
    scaled, row_scale, column_scale, cost_scale = _equilibrated(form)
    point = None if form.Q.nnz else _highs(scaled)
    if point is None:
        if _highs(replace(scaled, cost=0 * scaled.cost), decisive=True) is None:
            return "infeasible", None
        if _has_ray(scaled):
            return "unbounded", None
        point = _clarabel(scaled) if form.Q.nnz else _highs(scaled, decisive=True)
        assert point is not None, "HiGHS contradicts itself"
    x, y = point[0] * column_scale, point[1] * row_scale / cost_scale
    return "optimal", FlatSolution(form, x, y, form.cost + form.Q @ x - form.A.T @ y)


def _equilibrated(form):
    """A minimisation with data near 1, since the solvers' tolerances are absolute.

    Least squares on the logarithms of [A, row limits; cost, 0] and the bounds undoes any rescaling
    of the model. The factors are powers of two, so that nothing is rounded.
    """
    (m, n), A = form.A.shape, form.A.tocoo()
    # Each equation reads: log2 |value| + the sum of +-(some exponents) = 0. The last exponent is the cost's.
    equations = [(A.data, [(A.row, 1), (m + A.col, 1)], 1.0)]
    equations += [(limit, [(np.arange(m), 1)], 0.3) for limit in (form.row_lower, form.row_upper)]
    equations += [(bound, [(m + np.arange(n), -1)], 0.3) for bound in (form.lower, form.upper)]
    equations += [(form.cost / form.column_units, [(m + np.arange(n), 1), (np.full(n, m + n), 1)], 0.1)]
    blocks, targets = [], []
    for values, terms, weight in equations:
        kept = np.flatnonzero((np.abs(values) > 1e-14) & (np.abs(values) < 1e8))
        lines = sum(map(len, targets)) + np.arange(len(kept))
        blocks += [(np.full(len(kept), sign * weight), lines, places[kept]) for places, sign in terms]
        targets.append(-weight * np.log2(np.abs(values[kept])))
    system = _assemble(blocks, (sum(map(len, targets)), m + n + 1))
    factors = np.exp2(np.round(sp.linalg.lsqr(system, _flat(targets), iter_lim=200)[0]))
    rows, columns = factors[:m], factors[m:-1]
    Q = sp.csc_array(form.Q * columns * columns[:, None])
    largest = max(_largest(form.cost * columns), _largest(Q.data)) or 1.0
    cost = (-1 if form.maximize else 1) * np.exp2(6 - np.round(np.log2(largest)))
    scaled = replace(
        form,
        maximize=False,
        cost=cost * columns * form.cost,
        Q=cost * Q,
        A=sp.csc_array(form.A * columns * rows[:, None]),
        lower=form.lower / columns,
        upper=form.upper / columns,
        row_lower=form.row_lower * rows,
        row_upper=form.row_upper * rows,
    )
    return scaled, rows, columns, cost


def _highs(form, decisive=False):
    """The optimal (x, y) of the linear part, or None. If `decisive`, None means proven infeasible."""
    (m, n), A = form.A.shape, sp.csc_array(form.A)
    if n == 0:
        holds = (form.row_lower <= 0).all() and (form.row_upper >= 0).all()
        return (np.zeros(0), np.zeros(m)) if holds else None
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = m, n
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = form.cost, form.lower, form.upper
    lp.row_lower_, lp.row_upper_ = form.row_lower, form.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    # Presolve can call a feasible model infeasible, so that verdict has to come without it.
    attempts = [{"presolve": "off"}, {"presolve": "off", "simplex_strategy": 4}, {"solver": "ipm"}]
    for options in attempts if decisive else [{}]:
        highs = highspy.Highs()
        options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for option in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
            highs.setOptionValue(*option)
        highs.passModel(lp)
        highs.run()
        status = highs.getModelStatus()
        if status == _STATUS.kOptimal:
            return np.array(highs.getSolution().col_value), np.array(highs.getSolution().row_dual)
        if status == _STATUS.kInfeasible or not decisive:
            return None
    raise AssertionError(f"HiGHS gave no verdict: {status}")


def _has_ray(form):
    """Whether the cost falls along a direction that no limit stops and Q does not bend."""

    def cone(limits, far):
        return np.where(np.isfinite(limits), 0.0, far)

    flat = np.zeros(len(form.cost))
    directions = replace(
        form,
        A=sp.vstack([form.A, form.Q]),
        lower=cone(form.lower, -1.0),
        upper=cone(form.upper, 1.0),
        row_lower=np.r_[cone(form.row_lower, -np.inf), flat],
        row_upper=np.r_[cone(form.row_upper, np.inf), flat],
    )
    direction, _ = _highs(directions, decisive=True)
    return form.cost @ direction < -1e-7


def _clarabel(form):
    m, n = form.A.shape
    G = sp.vstack([form.A, sp.eye_array(n)]).tocsr()
    low, high = np.r_[form.row_lower, form.lower], np.r_[form.row_upper, form.upper]
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(limit) & (low != high)) for limit in (low, high))
    picked = np.r_[equal, below, above]
    signs = np.r_[np.ones(len(equal) + len(below)), -np.ones(len(above))]
    data = (
        sp.csc_matrix(sp.triu(form.Q)),
        form.cost,
        sp.csc_matrix(G[picked] * signs[:, None]),
        np.r_[high[equal], high[below], -low[above]],
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))],
    )
    for tolerance, regularization in ((1e-11, 1e-8), (1e-10, 1e-10), (1e-9, 1e-7), (1e-8, 1e-8)):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.static_regularization_constant = regularization
        result = clarabel.DefaultSolver(*data, settings).solve()
        if result.status == clarabel.SolverStatus.Solved:
            return np.array(result.x), -np.bincount(picked, signs * np.array(result.z), m + n)[:m]
    raise AssertionError(f"Clarabel gave no verdict: {result.status}")


def _largest(*arrays):
    return float(np.abs(_flat(arrays)).max(initial=0))


def kkt_errors(problem, solution):
    """The objective, and the relative error in each optimality condition.

    Feasibility is relative to 1 + the largest value or row activity. Stationarity and signs are in each
    node's conditional units, relative to the largest entry of the cost or of Qx. Complementarity is summed
    with the extensive form's weights, relative to the objective.
    """
    form = extensive_form(problem)
    parts = [solution.read(Segment(kind, 0, c.count)) for kind, c in enumerate(problem.classes)]
    for part, columns, rows in zip(parts, form.columns, form.rows, strict=True):
        assert [values.shape for values in part] == [columns.shape, rows.shape, columns.shape]
    x, y, z = map(_flat, zip(*parts, strict=True))
    assert np.isfinite(np.r_[x, y, z]).all(), "the solution holds NaN or an infinite value"

    # Rows and columns alike are levels between limits, with a multiplier that is positive on the lower one.
    levels, multipliers = np.r_[form.A @ x, x], (-1 if form.maximize else 1) * np.r_[y, z]
    low, high = np.r_[form.row_lower, form.lower], np.r_[form.row_upper, form.upper]
    slack = np.where(multipliers > 0, levels - low, high - levels)
    limited = np.isfinite(slack)
    products = np.abs(multipliers) * np.where(limited & (low < high), np.maximum(slack, 0), 0)
    cost, curvature = form.cost / form.column_units, form.Q @ x / form.column_units
    stationarity = cost + curvature - form.A.T @ (form.row_units * y) / form.column_units - z
    objective, cost_size = form.objective(x), _largest(cost, curvature) or 1.0
    return objective, {
        "feasibility": _largest(levels - np.clip(levels, low, high)) / (1 + _largest(levels)),
        "stationarity": _largest(stationarity) / cost_size,
        "signs": _largest(multipliers[~limited]) / cost_size,
        "complementarity": float(products @ np.r_[form.row_units, form.column_units])
        / (min(cost_size, 1) + abs(objective)),
    }


def assert_optimal(problem, solution, tol=1e-6):
    """Check the KKT conditions as `kkt_errors` measures them, and return the solution's objective."""
    objective, errors = kkt_errors(problem, solution)
    assert max(errors.values()) <= tol, ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    return objective
