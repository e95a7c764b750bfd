"""The example's text, and ways to compare what is read and written."""

import re

import highspy
import numpy as np
import scipy.sparse as sp

from ooc_solver.io.mps import write_mps
from ooc_solver.io.smps import read_smps
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.problem import Segment
from oracle import node_values
from paths import REPOSITORY

EXAMPLES = REPOSITORY / "examples"
SUFFIXES = ("cor", "tim", "sto")
CORE, TIME, STOCH = HYDRO = tuple((EXAMPLES / f"hydro.{suffix}").read_text() for suffix in SUFFIXES)
HYDRO_OPTIMUM = 3752.5


def save(folder, *contents):
    paths = [folder / f"model.{suffix}" for suffix in SUFFIXES[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return paths


def read(folder, core=CORE, time=TIME, stoch=STOCH, **options):
    return read_smps(*save(folder, core, time, stoch), **options)


def read_mps(folder, text, **options):
    (folder / "plain.mps").write_text(text)
    return read_smps(folder / "plain.mps", **options)


def edit(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


def numbers(problem):
    """Everything but the names, in a form that == compares."""
    content = [problem.maximize]
    for kind, c in enumerate(problem.classes):
        nodes = Segment(kind, 0, c.count)
        arrays = [problem.parents(nodes), problem.probabilities(nodes)]
        arrays += [index for pattern in (c.W, c.T, c.Q) for index in (pattern.rows, pattern.columns)]
        arrays += [node_values(problem, kind, name) for name in FIELDS]
        content.append([array.tolist() for array in arrays])
    return content


def load(path):
    highs = highspy.Highs()
    for option in {"output_flag": False, "dual_feasibility_tolerance": 1e-10}.items():
        highs.setOptionValue(*option)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    return highs


def exported(problem, folder):
    write_mps(problem, folder / "exported.mps", overwrite=True)
    return load(folder / "exported.mps")


def optimum(problem, folder):
    """By HiGHS, from the exported file."""
    highs = exported(problem, folder)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def by_name(highs):
    """The model that HiGHS holds, as a dict from labels to numbers. Zeros are left out."""
    model = highs.getModel()
    lp, hessian = model.lp_, model.hessian_
    columns, rows = lp.col_names_, lp.row_names_
    content = {("constant",): lp.offset_, ("maximize",): float(lp.sense_ == highspy.ObjSense.kMaximize)}
    for field, names, values in (
        ("cost", columns, lp.col_cost_),
        ("lower", columns, lp.col_lower_),
        ("upper", columns, lp.col_upper_),
        ("row_lower", rows, lp.row_lower_),
        ("row_upper", rows, lp.row_upper_),
    ):
        content |= {(field, name): value for name, value in zip(names, values, strict=True)}
    for row, column, value in _entries(lp.a_matrix_, len(rows), len(columns)):
        content["A", rows[row], columns[column]] = value
    if hessian.dim_:
        for row, column, value in _entries(hessian, len(columns), len(columns)):
            content["Q", *sorted([columns[row], columns[column]])] = value
    return {label: float(value) for label, value in content.items() if value}


def _entries(matrix, height, width):
    arrays = np.array(matrix.value_), np.array(matrix.index_, int), np.array(matrix.start_, int)
    return zip(*sp.find(sp.csc_array(arrays, shape=(height, width))), strict=True)


def assert_same(found, expected):
    labels = sorted(found.keys() | expected.keys())
    values = [[content.get(label, 0.0) for label in labels] for content in (found, expected)]
    wrong = np.flatnonzero(~np.isclose(*values, rtol=1e-12, atol=1e-13))
    assert not [(labels[at], values[0][at], values[1][at]) for at in wrong]


def chain(stages, outcomes=1, extra=""):
    """Stock passes from stage to stage, and each stage's demand has some equally likely values."""
    core = ["NAME", "ROWS", " N OBJ", *(f" E R{t}" for t in range(stages)), " L LAST", "COLUMNS"]
    for t in range(stages):
        core += [f" BUY{t} OBJ {1 + t % 2} R{t} 1", f" KEEP{t} OBJ 0.25 R{t} -1"]
        core += [f" KEEP{t} R{t + 1} 1"] * (t + 1 < stages) + [extra.format(t=t)]
    core += ["RHS", " RHS R0 1 LAST 1e6"]
    time = ["TIME", "PERIODS", *(f" BUY{t} R{t} T{t}" for t in range(stages))]
    stoch = ["STOCH", "INDEP DISCRETE"]
    stoch += [f" RHS R{t} {1 + k} T{t} {1 / outcomes}" for t in range(1, stages) for k in range(outcomes)]
    return ["\n".join([*part, "ENDATA\n"]) for part in (core, time, stoch)]


def sparse_scenarios(count):
    """Each scenario inherits from the one before it, and changes a right-hand side of its own."""
    core = ["NAME", "ROWS", " N OBJ", *(f" G R{i}" for i in range(count)), "COLUMNS", " X OBJ 1"]
    core += [f" Y R{i} 1" for i in range(count)]
    stoch = ["STOCH", "SCENARIOS"]
    for i in range(count):
        stoch += [f" SC S{i} {f'S{i - 1}' if i else 'ROOT'} {1 / count} B", f" RHS R{i} {i + 1}"]
    return ["\n".join([*part, "ENDATA\n"]) for part in (core, ["PERIODS", " X OBJ A", " Y R0 B"], stoch)]


WORDS = [
    "0",
    "-1",
    "1e308",
    "-1e308",
    "inf",
    "nan",
    "1e30",
    "1e-320",
    "ROOT",
    "BL",
    "SC",
    "UP",
    "FX",
    "FR",
    "N",
]
WORDS += [
    "RHS",
    "ENDATA",
    "'MARKER'",
    "*",
    "$",
    "é",
    "ADD",
    "TIME",
    "OBJ",
    "QMATRIX",
    "SCENARIOS",
    "INDEP",
    "",
]


def mutate(rng, text, words):
    lines = text.split("\n")
    at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
    fields = re.split(r"(\s+)", lines[at])
    match rng.randrange(8):
        case 0:
            del lines[at : at + rng.choice([1, 1, 5])]
        case 1:
            lines.insert(at, lines[other])
        case 2:
            lines[at], lines[other] = lines[other], lines[at]
        case 3:
            place = rng.randrange(len(lines[at]) + 1)
            lines[at] = lines[at][:place] + chr(rng.randrange(256)) + lines[at][place + rng.randrange(2) :]
        case 4:
            lines[at] = rng.choice([lines[at].strip(), " " + lines[at], f"{lines[at]} {rng.choice(words)}"])
        case _:
            fields[rng.randrange(0, len(fields), 2)] = rng.choice(rng.choice([WORDS, words]))
            lines[at] = "".join(fields)
    return "\n".join(lines)
