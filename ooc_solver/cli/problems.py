"""The commands that read a problem and describe or rewrite it."""

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output


@click.command("import")
@flags.problem
@click.argument("store")
@click.option("--sample", metavar="N,...", help="Draw so many outcomes in each period of an SMPS problem.")
@flags.count("seed", 0, "The same seed gives the same sample.")
@click.option("--codec", type=click.Choice(["none", "lz4", "zstd"]), default="none", help="For the tables.")
@flags.option("memory")
@flags.option("scratch", help="Where what does not fit goes.  [default: temporary]")
@flags.overwrite("a problem store that is already there")
def import_(
    problem: tuple[str, ...],
    store: str,
    sample: str | None,
    seed: int,
    codec: str,
    memory: str | None,
    scratch: str | None,
    overwrite: bool,
    **how: bool,
) -> None:
    """Check a problem and write it as a store."""
    from ooc_solver.inputs import load_problem
    from ooc_solver.io.store import check_before_writing
    from ooc_solver.options import Options
    from ooc_solver.runtime.budget import Budget

    counts = [word.strip() for word in (sample or "").split(",")]
    if sample is not None and not all(word.isdecimal() for word in counts):
        raise ooc.InputError(f"--sample takes a count, or counts with commas between them, not {sample!r}")
    sampling = {} if sample is None else {"sample": list(map(int, counts)), "seed": seed}
    budget = Budget(Options.of(memory).memory, scratch, is_for_solve=False)
    loaded = load_problem(problem, how["normalize"], how["relax"], None, budget, **sampling)
    budget.check_survey(loaded)
    check_before_writing(loaded, store)
    write_store(loaded, store, overwrite, codec)


def write_store(problem: "ooc.Problem", store: str, overwrite: bool, codec: str = "none") -> None:
    from ooc_solver.runtime.log import ConsoleLog

    log = ConsoleLog()
    try:
        ooc.write_problem(
            problem,
            store,
            overwrite=overwrite,
            codec=codec,
            progress=lambda *done: log.progress("writing", *done),
        )
    finally:
        log.progress("writing", 1, 1)  # clears the bar
    counts = "{nodes:,} nodes, {variables:,} variables, {constraints:,} constraints"
    output.print_line(f"Wrote {store}: {counts.format(**ooc.info(problem))}")


@click.command()
@flags.problem
@click.option("--split", is_flag=True, help="Count the split-variable form, and its linking rows.")
@flags.as_json
def info(problem: tuple[str, ...], as_json: bool, **options: bool) -> None:
    """Count a problem's nodes, variables and constraints."""
    counts = ooc.info(problem, **options)
    if as_json:
        output.print_json(counts)
    else:
        output.print_table(
            (name.capitalize().replace("_", " "), f"{count:,}") for name, count in counts.items()
        )


@click.command()
@flags.problem
@click.argument("file", metavar="FILE.mps")
@click.option("--split", is_flag=True, help="Give each node its own copy of the parent's states.")
@flags.risk
@flags.overwrite("a file that is already there")
def export(
    problem: tuple[str, ...],
    file: str,
    split: bool,
    risk: str | None,
    normalize: bool,
    relax: bool,
    overwrite: bool,
) -> None:
    """Write the extensive form as an MPS file, or the tree as SMPS files if FILE ends in .smps."""
    from ooc_solver.inputs import load_problem

    is_tree = file.lower().endswith(".smps")
    if is_tree and split:
        raise ooc.InputError("--split is for an MPS file; SMPS keeps the tree itself")
    loaded = load_problem(problem, normalize, relax, risk)
    if is_tree:
        ooc.write_smps(loaded, file, overwrite=overwrite)
    else:
        ooc.write_mps(loaded, file, split=split, overwrite=overwrite)
    output.print_line(f"Wrote {file}")
