"""Time PyPSA networks beside general solvers, each in a fresh process.

    python scripts/network_study.py ../shared/reference 5,3,168 10,5,336 [--pips PYTHON]

The folder holds pypsa_network.py, and a size is buses,years,hours. Every solver gets the same model,
already built: we read a store, and a peer an MPS file. Our time is the whole command; a peer's leaves out
starting and reading. PIPS-IPM++ needs an environment of its own, with pipsipmpp, mpi4py and mpiexec.
"""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ooc_solver as ooc
import peers
import processes
from ooc_solver.runtime import machine
from ooc_solver.sizes import format_bytes, parse_bytes

PEERS = ("hipo", "ipx", "piqp")
READING_SECONDS = 120  # that a peer may take beyond its limit
AGREEMENT = 1e-5
OURS = [sys.executable, "-m", "ooc_solver"]


def write_files(size: str, reference: Path, folder: Path) -> None:
    """In other processes, whose memory then counts for no solver."""
    network, store = str(folder / "network.nc"), str(folder / "store")
    for command in (
        [sys.executable, str(reference / "pypsa_network.py"), *size.split(","), network],
        [*OURS, "import", network, store],
        [*OURS, "export", store, str(folder / "model.mps")],
    ):
        if (process := processes.run(command, 3600, 2**62)).code:
            sys.exit(f"{size}: {process.complaint()}")


def write_arrays(folder: Path) -> None:
    """For PIPS-IPM++, with each node as a block. The extensive form has the columns node after node."""
    model, classes = peers.read_arrays(str(folder / "model.mps")), ooc.open_problem(folder / "store").classes
    widths = np.repeat([len(c.columns) for c in classes], [c.count for c in classes])
    vectors = {name: getattr(model, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper")}
    matrix = {name: getattr(model.A, name) for name in ("data", "indices", "indptr")}
    np.savez(folder / "model.npz", block=np.repeat(np.arange(len(widths)), widths), **vectors, **matrix)


def peer_command(peer: str, folder: Path, limit: float, given: argparse.Namespace) -> list[str]:
    cores = str(machine.cores())
    if peer == "pips":
        script = [str(given.pips), str(Path(__file__).with_name("pips_peer.py")), str(folder / "model.npz")]
        return [str(given.pips.with_name("mpiexec")), "-n", cores, *script, str(limit)]
    options = ["--tol", str(given.tol), "--threads", cores, "--time-limit", str(limit)]
    return [sys.executable, peers.__file__, str(folder / "model.mps"), peer, *options]


def peer_cell(process: processes.Process, limit: float, optimum: float) -> str:
    """A peer that was stopped gives bounds."""
    report: dict[str, Any] = process.report()
    peak = format_bytes(process.peak_bytes)
    if process.cap == "memory_limit":
        return f"out of memory, > {peak}"
    if not report:
        is_stopped = process.cap or process.code == -signal.SIGALRM or process.seconds >= limit
        return f"> {limit:.0f} s, > {peak}" if is_stopped else f"failed: {process.complaint()}"
    cell = f"{report['seconds']:.1f} s, {peak}"
    if report["status"] != "optimal":
        return f"{report['status']} after {cell}"
    error = abs(report["objective"] / optimum - 1)
    return cell if error <= AGREEMENT else f"{cell}, off by {error:.0e}"


def row(size: str, names: list[str], given: argparse.Namespace) -> str:
    with tempfile.TemporaryDirectory(dir=given.work) as name:
        write_files(size, given.reference, folder := Path(name))
        if given.pips:
            write_arrays(folder)
        options = ["--memory", given.memory, "--tol", str(given.tol), "--json"]
        ours = processes.run([*OURS, "solve", str(folder / "store"), *options], 86400, 2**62)
        if ours.code:
            sys.exit(f"{size}: {ours.report().get('message') or ours.complaint()}")
        report, limit = ours.report(), max(given.least_seconds, given.ratio_cap * ours.seconds)
        cells = [size, f"{report['variables']:,}", str(report["iterations"])]
        cells.append(f"{ours.seconds:.1f} s, {format_bytes(ours.peak_bytes)}")
        for peer in names:
            command = peer_command(peer, folder, limit, given)
            process = processes.run(command, limit + READING_SECONDS, given.memory_cap)
            cells.append(peer_cell(process, limit, report["objective"]))
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("reference", type=Path)
    add("sizes", nargs="+", metavar="BUSES,YEARS,HOURS")
    add("--pips", type=Path, metavar="PYTHON", help="also run PIPS-IPM++, with this Python")
    add("--tol", type=float, default=1e-6, help="PIPS-IPM++ has no such setting, and keeps its own")
    add("--memory", default="1GiB", help="our budget (%(default)s)")
    add("--memory-cap", type=parse_bytes, default=int(0.8 * machine.free_memory()), help="for a peer")
    add("--ratio-cap", type=float, default=2, help="stop a peer at this multiple of our time (%(default)s)")
    add("--least-seconds", type=float, default=20, help="but not before so many seconds (%(default)s)")
    add("--work", type=Path, default=Path(), help="where temporary files go (the current folder)")
    given = parser.parse_args()
    os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
    names = [*PEERS, *["pips"] * bool(given.pips)]
    print(f"| Size | Columns | Iterations | Ours | {' | '.join(names)} |\n|---|{'--:|' * (3 + len(names))}")
    for size in given.sizes:
        print(row(size, names, given), flush=True)


if __name__ == "__main__":
    main()
