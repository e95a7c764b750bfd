"""Solve the arrays that `network_study.py` wrote with PIPS-IPM++, and print the outcome as JSON.

mpiexec -n 2 python scripts/pips_peer.py MODEL.npz SECONDS
"""

import json
import os
import signal
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"  # the ranks are the parallelism

import numpy as np
import pipsipmpp
import scipy.sparse as sp
from mpi4py import MPI


def read(path: str) -> pipsipmpp.StructuredProblem:
    arrays = np.load(path)
    lower, upper, block = arrays["row_lower"], arrays["row_upper"], arrays["block"]
    A = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), (len(lower), len(block)))
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    return pipsipmpp.StructuredProblem(
        n_blocks=int(block.max()),
        var_block=block,
        c=arrays["cost"],
        xlow=arrays["lower"],
        xupp=arrays["upper"],
        A_eq=A[equal],
        b_eq=lower[equal],
        A_ineq=A[ranged],
        ineq_low=lower[ranged],
        ineq_upp=upper[ranged],
    )


def main(path: str, seconds: str) -> None:
    output = os.dup(1)  # the solver logs to standard output, which the JSON needs for itself
    os.dup2(2, 1)
    is_first = MPI.COMM_WORLD.Get_rank() == 0
    problem = read(path) if is_first else None
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, float(seconds))
    result = pipsipmpp.solve(problem, MPI.COMM_WORLD)
    signal.setitimer(signal.ITIMER_REAL, 0)
    if is_first:
        status = "optimal" if result.status.name == "SUCCESSFUL_TERMINATION" else result.status.name.lower()
        report = {"status": status, "objective": result.objective, "seconds": time.perf_counter() - start}
        os.write(output, json.dumps(report).encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
