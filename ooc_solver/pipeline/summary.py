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


def row_of(run: str, job: Job, figures: Row) -> Row:
    risk = _risk(figures.get("risk") or {}) if job.risk else {}
    return strict({"run": run, **job.swept, **risk, **{key: figures.get(key) for key in FIGURES}})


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
    writer.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list):
        return json.dumps(value)
    return as_text(value) if isinstance(value, str) else value
