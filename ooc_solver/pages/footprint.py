"""A footprint study as a folder: its table, its plots, and a page with both."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from ooc_solver.io.output import as_text, new_file
from ooc_solver.pages.page import BLUE, GREY, ORANGE, Chart, Section, add_legend, new_axes, render, styled
from ooc_solver.sizes import GIB, MIB
from ooc_storage import Location

Row = dict[str, Any]


def write_footprint(name: str, rows: list[Row], table: list[list[str]], paths: Sequence[Location]) -> None:
    """`paths` are those of the CSV, JSON, PNG and HTML files, and `table` is the text of the rows."""
    runs = {number: row for number, row in enumerate(rows, 1) if row["peak_memory_bytes"]}
    figure, charts = Figure(figsize=(13, 7), layout="constrained"), []
    for place, (caption, (x, y, draw)) in enumerate(_PLOTS.items() if runs else (), 1):
        alone, beside = new_axes(x, y, x == "Run"), styled(figure.add_subplot(2, 3, place), x, y, x == "Run")
        draw(alone, runs)
        draw(beside, runs)
        beside.set_title(caption, loc="left", pad=34, fontweight="bold", fontsize="medium")
        charts.append(Chart.of(caption, alone))
    figure.savefig(image := io.BytesIO(), format="png", dpi=90)
    sections = [
        Section(
            "Runs", "Each was solved in a fresh process, with the kernels already compiled.", tables=[table]
        ),
        Section("Plots", "Runs have the numbers of the table.", charts),
    ]
    contents = _csv(rows), json.dumps({"runs": rows}).encode(), image.getvalue()
    for path, content in zip(paths, (*contents, render(f"Footprint of {name}", (), sections)), strict=True):
        with new_file(path, overwrite=True) as file:
            file.write_bytes(content)


def _csv(rows: list[Row]) -> bytes:
    parts = list(dict.fromkeys(part for row in rows for part in row["components"]))
    keys = [key for key in rows[0] if key not in ("components", "course")]
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*keys, *(f"{part}_bytes" for part in parts)])
    for row in rows:
        cells = [*(row[key] for key in keys), *map(row["components"].get, parts)]
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)
    return text.getvalue().encode(errors="backslashreplace")


def _column(runs: dict[int, Row], key: str, unit: float = MIB) -> list[float]:
    return [(row[key] or 0) / unit for row in runs.values()]


def _pairs(axes: Any, runs: dict[int, Row], unit: float, *series: tuple[str, str, str]) -> None:
    for shift, (key, label, colour) in zip((-0.2, 0.2), series, strict=True):
        axes.bar(
            [number + shift for number in runs], _column(runs, key, unit), 0.4, color=colour, label=label
        )


def _peaks(axes: Any, runs: dict[int, Row]) -> None:
    _pairs(
        axes,
        runs,
        MIB,
        ("projected_memory_bytes", "projected", GREY),
        ("peak_memory_bytes", "measured", BLUE),
    )
    ends = [[number + shift for number in runs] for shift in (-0.45, 0.45)]
    axes.hlines(_column(runs, "memory_bytes"), *ends, color=ORANGE, label="budget")
    add_legend(axes)


def _components(axes: Any, runs: dict[int, Row]) -> None:
    tops = [0.0] * len(runs)
    for at, part in enumerate(dict.fromkeys(part for row in runs.values() for part in row["components"])):
        sizes = [row["components"].get(part, 0) / MIB for row in runs.values()]
        colour = colormaps["tab10"](at % 10)
        axes.bar(list(runs), sizes, 0.8, bottom=tops, color=colour, label=part.replace("_", " "))
        tops = [top + size for top, size in zip(tops, sizes, strict=True)]
    axes.set_ylim(0, 1.05 * max(tops))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")


def _memory_history(axes: Any, runs: dict[int, Row]) -> None:
    for number, row in runs.items():
        if row["course"]:
            seconds, sizes = [at for at, _ in row["course"]], [size / MIB for _, size in row["course"]]
            (line,) = axes.plot(seconds, sizes, linewidth=1.2)
            axes.annotate(f" {number}", (seconds[-1], max(sizes)), color=line.get_color(), fontsize="small")
    axes.set_ylim(bottom=0)


def _traffic(axes: Any, runs: dict[int, Row]) -> None:
    _pairs(axes, runs, GIB, ("bytes_read", "read", BLUE), ("bytes_written", "written", ORANGE))
    add_legend(axes)


def _times(axes: Any, runs: dict[int, Row]) -> None:
    axes.bar(list(runs), _column(runs, "seconds", 1), 0.8, color=BLUE)


def _trade(axes: Any, runs: dict[int, Row]) -> None:
    points = list(zip(_column(runs, "peak_memory_bytes"), _column(runs, "seconds", 1), strict=True))
    axes.scatter(*zip(*points, strict=True), color=BLUE)
    for number, point in zip(runs, points, strict=True):
        axes.annotate(str(number), point, (4, 3), textcoords="offset points", fontsize="small")
    axes.set(xlim=(0, None), ylim=(0, 1.1 * max(seconds for _, seconds in points)))


_PLOTS: dict[str, tuple[str, str, Callable[[Any, dict[int, Row]], None]]] = {
    "Projected and measured peak": ("Run", "MiB", _peaks),
    "Projected memory by component": ("Run", "MiB", _components),
    "Resident memory over time": ("Seconds", "MiB", _memory_history),
    "Bytes moved": ("Run", "GiB", _traffic),
    "Time": ("Run", "Seconds", _times),
    "Time against memory": ("Measured peak, MiB", "Seconds", _trade),
}
