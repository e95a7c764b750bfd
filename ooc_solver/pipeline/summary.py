"""The table of a pipeline's runs, as CSV or JSON Lines."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from ooc_solver.io.output import as_text
from ooc_solver.jsonable import strict
from ooc_solver.pipeline.config import Job

Row = dict[str, Any]

FIGURES = (
    *("status", "objective", "verified", "gap", "primal_residual", "dual_residual", "iterations"),
    *("resumed_from", "pcg_iterations", "linking", "seconds", "peak_memory_bytes", "bytes_read"),
    *("bytes_written", "nodes", "variables", "constraints", "message", "problem", "result", "export"),
)
_OF_STEPS = {
    "reduction": ("distance", "relative_distance"),
    "evaluation": (
        "status",
        "objective",
        "standard_error",
        "interval",
        "var",
        "cvar",
        "infeasible_probability",
    ),
}


def row_of(run: str, job: Job, figures: Row) -> Row:
    """Columns that release 0.1.0 lacked come last."""
    swept = {key: _swept(value) for key, value in job.swept.items()}
    risk = _risk(figures.get("risk") or {}) if job.risk else {}
    keys = [*FIGURES, "started_from", *["change"] * bool(job.changes)]
    row = {"run": run, **swept, **risk, **{key: figures.get(key) for key in keys}}
    if job.reduce:
        row |= _step("reduction", figures)
    if job.evaluate.enabled:
        gap = figures.get("evaluation", {}).get("optimality_gap") or {}
        row |= _step("evaluation", figures) | {"evaluation_gap_bound": gap.get("bound")}
    return strict(row)


def _step(step: str, figures: Row) -> Row:
    own = figures.get(step, {})
    return {step: own.get("location")} | {f"{step}_{key}": own.get(key) for key in _OF_STEPS[step]}


def _swept(value: Any) -> Any:
    """What TOML has and JSON lacks, dates and infinities, becomes text."""
    return json.loads(json.dumps(value, default=str), parse_constant=lambda word: str(float(word)))


def _risk(report: Row) -> Row:
    """Of the latest chosen stage, and the sum that ECVaR weighs."""
    stages = report.get("stages", [])
    latest: Row = max(stages, key=lambda stage: stage["stage"], default={})
    row = {key: latest.get(key) for key in ("var", "cvar", "expected_surplus")}
    total = sum(stage["cvar"] for stage in stages) if stages else None
    return {"expected_cost": report.get("expected_cost"), **row, "total_cvar": total}


def encode(rows: Sequence[Row], name: str) -> bytes:
    if name.lower().endswith(".jsonl"):
        return "".join(json.dumps(row) + "\n" for row in rows).encode()
    writer = csv.writer(text := io.StringIO())
    keys = list(dict.fromkeys(key for row in rows for key in row))  # a step may be in only some runs
    writer.writerows([keys, *([_cell(row.get(key)) for key in keys] for row in rows)])
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    return as_text(value) if isinstance(value, str) else value
