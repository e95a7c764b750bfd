"""A pipeline's [evaluate] step: try a run's decision on the full tree, or on another."""

from ooc_solver.jsonable import strict
from ooc_solver.options import Options
from ooc_solver.pipeline.problems import NamedProblem, digest
from ooc_solver.pipeline.schema import EvaluateTable
from ooc_solver.pipeline.summary import Row
from ooc_solver.results.store import open_result
from ooc_solver.runtime.log import Log
from ooc_solver.solver.solving import FINAL
from ooc_solver.studies.evaluation import study
from ooc_storage import Place, locate, read_json, seal, unseal, write_json

_INHERITED = ("memory", "threads", "tol", "linking", "presolve")  # from [solve]


def evaluate_run(
    run: str, tested: NamedProblem, table: EvaluateTable, solved_with: Options, folder: Place, log: Log
) -> Row:
    """The figures of `evaluate --json`, and `location`. A finished evaluation is not made again."""
    asked = table.model_dump(include={"beta", "confidence", "replications"})
    name = f"{run}-{digest([tested.label, asked])}"
    records, out = folder / "runs", folder / f"evaluations/{name}"
    if records.exists(file := f"{name}.json") and out.exists("zarr.json"):
        log.note("Evaluated before.")
        return unseal(read_json(records, file), records.where(file))["summary"] | {"location": str(out)}
    scratch = solved_with.scratch and f"{str(solved_with.scratch).rstrip('/')}/{name}"
    inherited = {key: getattr(solved_with, key) for key in _INHERITED}
    options = Options(out=str(out), overwrite=True, scratch=scratch, **inherited)
    decision = open_result(str(folder / f"results/{run}"))
    found = study.evaluate(tested.problem, decision, study.EvaluationSettings(**asked), options, log)
    figures = strict(found.to_dict())
    del found  # and its files in scratch
    if scratch:
        locate(scratch).remove_if_empty()
    if figures["status"] in FINAL:
        write_json(records, file, seal({"summary": figures}))
    return figures | {"location": str(out)}
