"""List the public surface of whichever ooc_solver is on the path, as TOML.

To record a release, put that release on PYTHONPATH and run `python surface.py > surface-VERSION.toml`.
"""

import inspect
import io
import json
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import click

import ooc_solver as ooc
from ooc_solver.cli import main
from ooc_solver.cli.program import command
from ooc_solver.pipeline import schema

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

# The members that the manual offers. The keys of `to_dict()` are attributes too.
MEMBERS = {
    "Model": "stage nodes expectation build",
    "Stage": "variable random constraint objective operational outcomes branches",
    "Expression": "sum previous",
    "Result": "to_dict root node table tables statistics write_table",
    "ResultNode": "number label parent children path stage operational cost probability values duals "
    "reduced_costs weighted_duals weighted_reduced_costs ray",
    "Verification": "to_dict",
    "Value": "to_dict",
    "BudgetError": "needed_bytes",
}
FILES = {
    "risk.toml": 'measure = "ecvar"\ngamma = 0.5\nbeta = 0.1\n'
    '[[expectation]]\nname = "fuel"\ncolumns = { "FUEL*" = 1 }\nupper = 1e4\n',
    "run.toml": '[import]\ncore = "hydro.smps"\n[risk]\nmeasure = "ecvar"\ngamma = 0.5\nbeta = 0.1\n'
    '[output]\nevents = "pipeline.jsonl"\n',
}
FOR_EXIT_CODES = [
    "solve hydro.smps --max-iterations 1 --out stopped --events stopped.jsonl",
    "verify hydro.smps stopped",
    "solve infeasible",
    "solve portfolio --out portfolio-result",
]
FOR_JSON_KEYS = [
    "info hydro.smps",
    "info hydro.smps --split",
    "info absent",
    "plan hydro.smps --risk risk.toml",
    "solve hydro.smps --out result --events ipm.jsonl",
    "solve hydro.smps --out result --events refused.jsonl",
    "solve hydro.smps --risk risk.toml",
    "solve hydro.smps --method benders --events benders.jsonl",
    "verify hydro.smps result",
    "show result",
    "show result --statistics",
    "show result --to table.csv",
    "value hydro.smps",
    "footprint hydro.smps --memory 1GiB",
    "evaluate-portfolio portfolio-result --outcomes 4,4 --securities 3 --samples 10",
    "run run.toml",
]
NAMED_BY_THE_MODEL = {"expected_value_decisions"}


def parameters(function):
    """`1:time=None` may be given at position 1, and `relax=False` only by keyword."""
    found, required = [], []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        text = str(parameter.replace(annotation=parameter.empty))
        found.append(text if parameter.kind is parameter.KEYWORD_ONLY else f"{position}:{text}")
        if parameter.default is parameter.empty and not text.startswith("*"):
            required.append(parameter.name)
    return [*found, f"requires({', '.join(required)})"]


def python_surface():
    found = {"names": sorted(ooc.__all__)}
    for name in ooc.__all__:
        thing = getattr(ooc, name)
        if inspect.isfunction(thing) or name in ("Model", "Node"):
            found[name] = parameters(thing)
        elif issubclass(thing, Exception):
            found[f"bases of {name}"] = [base.__name__ for base in thing.__mro__[1:-2]]
    model, result = ooc.Model(), ooc.solve("hydro.smps")
    stage = model.stage()
    objects = {
        "Model": model,
        "Stage": stage,
        "Expression": stage.variable("x"),
        "Result": result,
        "ResultNode": result.root,
        "Verification": ooc.verify("hydro.smps", result),
        "Value": ooc.value("hydro.smps"),
        "BudgetError": ooc.BudgetError("too small"),
    }
    for title, thing in objects.items():
        names = [*MEMBERS[title].split(), *getattr(thing, "to_dict", dict)()]
        found[f"members of {title}"] = names = [name for name in names if hasattr(thing, name)]
        for name in names:
            if inspect.ismethod(member := getattr(thing, name)):
                found[f"{title}.{name}"] = parameters(member)
    return found


def flag_surface(group, prefix=""):
    found = {}
    for name, each in group.commands.items():
        if isinstance(each, click.Group):
            found |= flag_surface(each, f"{name} ")
            continue
        arguments = [p.name for p in each.params if isinstance(p, click.Argument)]
        found[prefix + name] = flags = [f"arguments({', '.join(arguments)})"]
        for option in (p.to_info_dict() for p in each.params if isinstance(p, click.Option)):
            flag = "/".join(option["opts"] + option["secondary_opts"])
            if option["is_flag"]:
                flags.append(f"{flag} {'on' if option['default'] else 'off'}")
                continue
            shape = f" {option['type']['name']}" * option["nargs"] + "..." * option["multiple"]
            flags.append(flag + shape + ("" if option["default"] is None else f"={option['default']}"))
            flags += [f"{flag} {choice}" for choice in option["type"].get("choices", ())]
    return found


def keys(answer, prefix=""):
    """Nested keys are joined by dots, and the first element of a list stands for the list."""
    if isinstance(answer, list) and answer:
        return keys(answer[0], prefix)
    found = []
    for key, value in answer.items() if isinstance(answer, dict) else ():
        inner = [] if key in NAMED_BY_THE_MODEL else keys(value, f"{prefix}{key}.")
        found += [prefix + key, *inner]
    return found


def command_surface():
    found = {}
    for line in FOR_EXIT_CODES + FOR_JSON_KEYS:
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
            code = main([*line.split(), "--json"])
        found[line] = [f"exit {int(code)}"]
        if line in FOR_JSON_KEYS:
            found[line] += keys(json.loads(printed.getvalue()))
    return found


def event_surface():
    found = {}
    for log, kinds in {
        "ipm": "plan iteration result",
        "benders": "iteration",
        "stopped": "checkpoint",
        "refused": "error",
        "pipeline": "note verification run",
    }.items():
        for event in map(json.loads, Path(f"{log}.jsonl").read_text().splitlines()):
            if event["event"] in kinds.split():
                found[f"{event['event']} of {log}"] = list(event)
    return found


def config_surface():
    tables = schema.TABLES | {f"generate {name}": table for name, table in schema.MODELS.items()}
    found = {}
    for name, table in tables.items():
        found[name] = [
            key if field.is_required() else f"{key}={field.get_default(call_default_factory=True)!r}"
            for key, field in table.model_fields.items()
        ]
    return found


def surface():
    """For each section and subject, a list of facts."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for file in EXAMPLES.glob("hydro.*"):
            shutil.copy(file, ".")
        for name, text in FILES.items():
            Path(name).write_text(text)
        impossible = ooc.Node("root", cost=[1.0], upper=1, W=[[1.0]], row_lower=2)
        ooc.write_problem(ooc.from_nodes([impossible]), "infeasible")
        ooc.write_problem(ooc.generate_portfolio((4, 4), securities=3), "portfolio")
        return {
            "python": python_surface(),
            "flags": flag_surface(command),
            "answers": command_surface(),
            "events": event_surface(),
            "config": config_surface(),
        }


def write_toml(sections, file):
    file.write(f"# The public surface of release {ooc.__version__}, as surface.py listed it. Do not edit.\n")
    for section, subjects in sections.items():
        file.write(f"\n[{section}]\n")
        for subject, facts in subjects.items():
            lines = [f'"{subject}" = [']
            for fact in map(json.dumps, facts):
                if len(lines[-1]) + len(fact) > 108:
                    lines.append("    ")
                lines[-1] += f"{fact}, "
            file.write("\n".join(map(str.rstrip, lines)).removesuffix(",") + "]\n")


if __name__ == "__main__":
    write_toml(surface(), sys.stdout)
