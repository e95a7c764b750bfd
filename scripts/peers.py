"""Solve an MPS file (LP or convex QP) with one general solver, and print the outcome as JSON.

`piqp` and `clarabel` also take a QP of the Maros-Meszaros set as a MATLAB file.
Reading the file is not timed, and no solver crosses over to a basis.
"""

import argparse
import gzip
import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.io
import scipy.sparse as sp

_HIGHS_STATUSES = {
    "Optimal": "optimal",
    "Infeasible": "infeasible",
    "Unbounded": "unbounded",
    "Primal infeasible or unbounded": "infeasible_or_unbounded",
    "Time limit reached": "time_limit",
    "Memory limit reached": "memory_limit",
}
_PIQP_STATUSES = {
    "PIQP_SOLVED": "optimal",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
    "PIQP_MAX_ITER_REACHED": "iteration_limit",
}
_CLARABEL_STATUSES = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "time_limit",
    "MaxIterations": "iteration_limit",
}
_NO_LIMIT = 9e19  # the MATLAB files have 1e20 for infinity, and some a little less
_ITERATIONS = 1000  # so that time, and not a solver's default count, is what stops it

# The status, the objective and the iterations. What comes before this call is not timed.
Run = Callable[[], tuple[str, float, int]]


@dataclass(frozen=True)
class Model:
    """A minimisation. The file's objective is `sign` times this one, plus `offset`."""

    sign: int
    offset: float
    cost: np.ndarray
    Q: sp.csc_matrix  # the upper triangle
    A: sp.csr_matrix
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray


def read(path: str) -> highspy.Highs:
    if path.endswith(".gz"):  # not every build of HiGHS has zlib
        with tempfile.TemporaryDirectory() as folder, gzip.open(path) as packed:
            (plain := Path(folder, Path(path).stem)).write_bytes(packed.read())
            return read(str(plain))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(path) == highspy.HighsStatus.kError:
        raise OSError(f"cannot read {path} as an MPS file")
    return highs


def _read_matlab(path: str) -> Model:
    """Minimise x' P x / 2 + q' x + r with l <= A x <= u. The last rows of A are the identity."""
    data = scipy.io.loadmat(path)
    cost, lower, upper = (data[name].astype(float).ravel() for name in ("q", "l", "u"))
    lower[lower < -_NO_LIMIT], upper[upper > _NO_LIMIT] = -np.inf, np.inf
    rows = len(lower) - len(cost)
    Q, A = sp.triu(data["P"].astype(float), format="csc"), sp.csr_matrix(data["A"], dtype=float)[:rows]
    return Model(
        1, float(data["r"].item()), cost, Q, A, lower[rows:], upper[rows:], lower[:rows], upper[:rows]
    )


def read_arrays(path: str) -> Model:
    if path.endswith(".mat"):
        return _read_matlab(path)
    model = read(path).getModel()
    lp, hessian = model.lp_, model.hessian_
    matrix, n = lp.a_matrix_, lp.num_col_
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    A = sp.csc_matrix((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, n)).tocsr()
    Q = sp.csc_matrix((n, n))
    if hessian.dim_:
        Q = sign * sp.csc_matrix((hessian.value_, hessian.index_, hessian.start_), (n, n)).T.tocsc()
        Q.eliminate_zeros()
    limits = map(np.array, (lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_))
    return Model(sign, lp.offset_, sign * np.array(lp.col_cost_), Q, A, *limits)


def prepare_highs(method: str, options: argparse.Namespace) -> Run:
    highs = read(options.file)
    if method != "hipo" and highs.getHessianNumNz():
        return lambda: ("unsupported", np.nan, 0)  # HiGHS would quietly use another method
    settings = {
        "solver": method,
        "run_crossover": "off",
        "threads": options.threads,
        "ipm_optimality_tolerance": options.tol,
        "primal_feasibility_tolerance": options.tol,
        "dual_feasibility_tolerance": options.tol,
    }
    for name, value in settings.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            remedy = "; HiPO needs highspy and highspy-extras of one version" if value == "hipo" else ""
            raise ValueError(f"this HiGHS does not take {name} = {value}{remedy}")

    def run() -> tuple[str, float, int]:
        highs.run()
        status, info = highs.modelStatusToString(highs.getModelStatus()), highs.getInfo()
        iterations = info.simplex_iteration_count if method == "simplex" else info.ipm_iteration_count
        return _HIGHS_STATUSES.get(status, status), info.objective_function_value, iterations

    return run


def prepare_piqp(options: argparse.Namespace) -> Run:
    import piqp

    model, solver = read_arrays(options.file), piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = options.tol
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = options.tol
    settings.max_iter = _ITERATIONS
    equal = model.row_lower == model.row_upper
    ranged = ~equal & (np.isfinite(model.row_lower) | np.isfinite(model.row_upper))
    equalities = model.A[equal].tocsc(), model.row_upper[equal]
    inequalities = model.A[ranged].tocsc(), model.row_lower[ranged], model.row_upper[ranged]

    def run() -> tuple[str, float, int]:
        solver.setup(model.Q, model.cost, *equalities, *inequalities, model.lower, model.upper)
        status, info = solver.solve().name, solver.result.info
        return _PIQP_STATUSES.get(status, status), model.sign * info.primal_obj + model.offset, info.iter

    return run


def prepare_clarabel(options: argparse.Namespace) -> Run:
    import clarabel

    model, settings = read_arrays(options.file), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, options.threads, _ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = options.tol
    rows = sp.vstack([model.A, sp.identity(len(model.cost))], format="csr")
    lower, upper = np.r_[model.row_lower, model.lower], np.r_[model.row_upper, model.upper]
    equal = lower == upper
    capped, floored = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    A = sp.vstack([rows[equal], rows[capped], -rows[floored]], format="csc")
    b = np.r_[upper[equal], upper[capped], -lower[floored]]
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(len(b) - int(equal.sum()))]

    def run() -> tuple[str, float, int]:
        result = clarabel.DefaultSolver(model.Q, model.cost, A, b, cones, settings).solve()
        status = _CLARABEL_STATUSES.get(str(result.status), str(result.status))
        return status, model.sign * result.obj_val + model.offset, result.iterations

    return run


PEERS: dict[str, Callable[[argparse.Namespace], Run]] = {
    **{method: partial(prepare_highs, method) for method in ("ipx", "hipo", "simplex")},
    "piqp": prepare_piqp,
    "clarabel": prepare_clarabel,
}


def timed(run: Run, limit: float) -> dict[str, Any]:
    """Past the limit the kernel ends the process, since not every solver looks at the clock."""
    start = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, limit)
    status, objective, iterations = run()
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - start
    return {
        "status": status,
        "objective": objective if status == "optimal" else None,
        "iterations": iterations,
        "seconds": seconds,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("--tol", type=float, default=1e-6, help="for the gap and for feasibility")
    parser.add_argument("--threads", type=int, default=0, help="by default, the solver's own choice")
    parser.add_argument("--time-limit", type=float, default=600, help="seconds, after which SIGALRM ends it")
    options = parser.parse_args()
    # HiPO prints a banner whatever its options say, so the JSON gets standard output to itself.
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        run = PEERS[options.peer](options)
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))
    with os.fdopen(output, "w") as stream:
        print(json.dumps({"peer": options.peer, **timed(run, options.time_limit)}), file=stream)
    return 0


if __name__ == "__main__":
    sys.exit(main())
