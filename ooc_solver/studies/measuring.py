"""Run one solve in a fresh process, and watch its memory from outside."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

SAMPLE_SECONDS = 0.05
MOST_SAMPLES = 400


class MeasuredSolve(NamedTuple):
    answer: dict[str, Any]  # of `solve --json`
    plan: dict[str, Any]  # empty if it was refused
    seconds: float
    history: list[tuple[float, int]]  # the time, and the most resident memory since the sample before


def measure(arguments: Sequence[str], folder: Path) -> MeasuredSolve:
    events, output, errors = (folder / name for name in ("events.jsonl", "output.json", "errors.txt"))
    events.unlink(missing_ok=True)
    command = [sys.executable, "-m", "ooc_solver", "solve", "--json", "--events", str(events), *arguments]
    with output.open("wb") as stdout, errors.open("wb") as stderr:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
        try:
            history = _watch(child, start)
        finally:
            child.terminate()  # it then removes its scratch
            child.wait()
    seconds = time.perf_counter() - start
    try:
        answer = json.loads(output.read_bytes())
    except ValueError:
        last = errors.read_text(errors="replace").strip().rpartition("\n")[2]
        answer = {"error": f"the process ended with code {child.returncode}: {last}"}
    answer.setdefault("status", "refused" if child.returncode == 2 else "failed")
    lines = events.read_text().splitlines() if events.exists() else []
    plan: dict[str, Any] = next(
        (json.loads(line) for line in lines if line.startswith('{"event": "plan"')), {}
    )
    return MeasuredSolve(answer, plan, seconds, history)


def _watch(child: "subprocess.Popen[bytes]", start: float) -> list[tuple[float, int]]:
    """Whenever there are too many samples, neighbours are merged and the pace is halved."""
    process, history, spacing, most = psutil.Process(child.pid), list[tuple[float, int]](), SAMPLE_SECONDS, 0
    while child.poll() is None:
        with suppress(psutil.Error):
            most = max(most, process.memory_info().rss)
        now = time.perf_counter() - start
        if most and (not history or now - history[-1][0] >= spacing):
            history.append((round(now, 3), most))
            most = 0
        if len(history) == MOST_SAMPLES:
            pairs = zip(history[::2], history[1::2], strict=True)
            history, spacing = [(late[0], max(early[1], late[1])) for early, late in pairs], 2 * spacing
        time.sleep(SAMPLE_SECONDS)
    return history
