"""Write a problem's extensive form as presolve leaves it, for other solvers to be timed on."""

import argparse
import json

import ooc_solver as ooc
from ooc_solver.inputs import load_problem
from ooc_solver.model.validation import survey
from ooc_solver.transforms.presolve import presolve

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("file", help="replaced, unless presolve finds nothing to reduce")
    options = parser.parse_args()
    problem = load_problem(options.problem)
    reduced, _ = presolve(problem, survey(problem))
    if reduced is not problem:
        ooc.write_mps(reduced, options.file, overwrite=True)
    print(json.dumps({"is_reduced": reduced is not problem}))
