"""LP files, against HiGHS and against the same models in MPS format."""

import gzip
import random

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import ooc_solver as ooc
from mutations import mutated, reads_or_refuses
from ooc_solver.io import text
from ooc_solver.io.loading import read_problem
from ooc_solver.io.lp import parser
from ooc_solver.runtime import budget
from oracle import reference
from smps_files import assert_same, by_name, edit, exported, line_of, load, numbers

pytestmark = pytest.mark.filterwarnings("error::ooc_solver.ModelWarning")

CLEAN = """\\ A comment
Maximize
 gain: 3 x + 2 y - z + 7 + [ -2 x ^ 2 + 2 x * y - 4 y ^ 2 ] / 2
Subject To
 first: x + y + z <= 4
 range: -1 <= x - y <= 2.5
 third: 2 x + z = 1
Bounds
 -2 <= x <= 3
 y <= 6
 z free
End
"""
CONTENT = {
    ("maximize",): 1,
    ("constant",): 7,
    **{("cost", name): value for name, value in zip("xyz", (3, 2, -1), strict=True)},
    **{("lower", name): value for name, value in zip("xz", (-2, -np.inf), strict=True)},
    **{("upper", name): value for name, value in zip("xyz", (3, 6, np.inf), strict=True)},
    **{("Q", *pair): value for pair, value in (("xx", -2), ("xy", 1), ("yy", -4))},
    **{("A", "first", name): 1 for name in "xyz"},
    **{("A", "range", "x"): 1, ("A", "range", "y"): -1, ("A", "third", "x"): 2, ("A", "third", "z"): 1},
    **{("row_lower", "first"): -np.inf, ("row_lower", "range"): -1, ("row_lower", "third"): 1},
    **{("row_upper", "first"): 4, ("row_upper", "range"): 2.5, ("row_upper", "third"): 1},
}


def read(folder, content, name="model.lp", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_problem(folder / name, **options)


def content_of(problem, folder):
    """Through the exported file, whose names end in the root's number."""
    found = by_name(exported(problem, folder))
    return {tuple(name.removesuffix("_n0") for name in label): value for label, value in found.items()}


def test_each_part_has_its_meaning(tmp_path):
    assert_same(content_of(read(tmp_path, CLEAN), tmp_path), CONTENT)


def respelt(*pairs):
    content = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        content = content.replace(old, new)
    return content


SPELLINGS = {
    "no spaces": respelt(
        " + ", "+", " - ", "-", " <= ", "<=", "3 x", "3x", " ^ ", "^", " / ", "/", ": ", ":"
    ),
    "a term on each line": respelt(" + ", "\n+", " - ", "\n- ", ": ", ":\n", " = ", "\n= ", "] ", "\n]\n"),
    "other keywords": respelt("Maximize\n", "MAX ", "Subject To\n", "s.t. ", "Bounds", "bound", "End", "end"),
    "other comparisons": respelt(
        "z <= 4", "z =< 4", "= 1", "== 1", "-1 <= x - y <= 2.5", "2.5 > x - y => -1"
    ),
    "other bounds": respelt("z free", "-Infinity <= z <= +1e30", "y <= 6", "y <= 1\n 6 >= y"),
    "repeated terms": respelt("3 x", "x + 2 * x", "2 x * y", "x * y + y * x", "2 x + z", "3 x + z + - x"),
    "a negated bracket": respelt("+ [ -2 x ^ 2 + 2 x * y - 4", "- [ 2 x * x - 2 x * y + 4"),
    "the constant first": respelt("gain: ", "7 + ", " + 7", ""),
    "no labels": respelt("first:", "", "range:", "", "third:", ""),
    "empty sections": respelt("End", "bin\ngen\nsemi\nsos\nend"),
    "names like keywords": respelt(" z", " end", " y", " bin", "first", "st", "third:", "bounds :"),
    "names with indices": respelt(" z", " z[-1,a+b]", " y", " y(2030-01,e1)#3", "first", "1st[a:b]"),
    "typeset": respelt(" - ", "\u00a0\u2212\u2009", "-2", "\u22122", "Subject To", "Subject\u00a0To"),
    "indented": respelt("\n", "\n   ", "= 1", "= 1 \\ a remark: x >= 2"),
    "windows": respelt("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SPELLINGS)
def test_another_spelling_gives_the_same_numbers(tmp_path, form):
    assert numbers(read(tmp_path, SPELLINGS[form], "model.txt")) == numbers(read(tmp_path, CLEAN))


def test_a_file_is_read_in_pieces_whatever_its_lines(tmp_path, monkeypatch):
    content = respelt("= 1", "= 1 \\ a long remark that is cut in pieces: x >= 2", " z", " bin")
    expected = numbers(read(tmp_path, CLEAN))
    monkeypatch.setattr(parser, "BATCH_ITEMS", 2)
    monkeypatch.setattr(text, "_BLOCK", 14)
    assert numbers(read(tmp_path, content)) == expected


def test_an_mps_file_stays_one_under_any_name(tmp_path):
    ooc.write_mps(read(tmp_path, CLEAN), tmp_path / "exported.lp")
    assert numbers(read_problem(tmp_path / "exported.lp")) == numbers(read(tmp_path, CLEAN))


def test_a_line_may_be_very_long(tmp_path):
    problem = read(tmp_path, "min\n" + " + 0.125 a_long_name" * 60_000 + "\nst\nend\n")
    assert problem.classes[0].fields["cost"].base.tolist() == [7500]


def test_a_wide_range_keeps_its_near_limit(tmp_path):
    problem = read(tmp_path, "min\n x\nst\n 1.1 <= x <= 1e18\n -inf <= x <= 2\n 0 <= 5\n - x >= -inf\nend\n")
    fields = problem.classes[0].fields
    assert fields["row_lower"].base.tolist() == [1.1, -np.inf, -np.inf, -np.inf]
    assert fields["row_upper"].base.tolist() == [1e18, 2, 5, np.inf]


def test_integers_are_kept_or_relaxed(tmp_path):
    content = (
        "max\n a + b + c + d\nst\nbounds\n b <= 0.5\n c free\n d <= 7\nbinary\n a b\n c\ngeneral\n d\nend\n"
    )
    assert ooc.solve(read(tmp_path, content), method="benders").objective == pytest.approx(9)
    with pytest.warns(ooc.ModelWarning, match="relaxed 4 integer"):
        fields = read(tmp_path, content, relax=True).classes[0].fields
    assert (fields["lower"].base.tolist(), fields["upper"].base.tolist()) == ([0] * 4, [1, 0.5, 1, 7])


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (respelt("z <= 4", "z + 3 <= 7"), "line 5: the constant 3 is moved"),
        (respelt("-2 x ^ 2 + 2 x * y - 4 y ^ 2 ] / 2", "-x^2 + x*y - 2 y^2 ]"), "line 3: .*not halved"),
        (respelt("End\n", ""), "no End"),
    ],
)
def test_a_guess_is_pointed_out(tmp_path, content, doubt):
    with pytest.warns(ooc.ModelWarning, match=doubt):
        assert numbers(read(tmp_path, content)) == numbers(read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Maximize", "max:", "lp_solve"),
        ("Maximize", "Maximize multi-objectives", "several objectives"),
        ("3 x + 2 y", "3 x 2 y", "expected a sign"),
        ("3 x", "nan x", "expected a term"),
        ("3 x", "1e999 x", "the cost of 'x' is not finite"),
        ("/ 2", "/ 4", "expected '/ 2'"),
        ("y ^ 2", "y ^ 3", "expected '\\^ 2'"),
        ("2.5", "2,5", "decimal point"),
        ("<= 2.5", ">= 2.5", "<= twice"),
        ("-1 <=", "3 <=", "no value lies between"),
        ("z <= 4", "z <= 4 x", "no column, on the right"),
        ("z <= 4", "[ z ^ 2 ] <= 4", "quadratic constraints"),
        ("z = 1", "z = 1 -> y >= 2", "indicator constraints"),
        ("third", "first", "'first' is defined twice"),
        ("y <= 6", "2 y <= 6", "expected <=, >= or ="),
        ("y <= 6", "y <= 6 x", "the end of the line"),
        ("End", "SOS s1: S1:: x:1 y:2", "special ordered sets"),
        ("End", "Semi-Continuous x", "semi-continuous columns"),
        ("End", "End x >= 1", "nothing after End"),
        ("z free\nEnd\n", "z free", "cut short"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, old, new, cause):
    line = line_of(CLEAN, old.split("\n")[0])
    with pytest.raises(ooc.InputError, match=rf"model\.lp, line {line}: .*{cause}"):
        read(tmp_path, edit(CLEAN, old, new))


def test_a_mutated_file_gives_a_model_or_a_located_error(tmp_path):
    samples = [CLEAN, *(own for own in SPELLINGS.values() if isinstance(own, str))]
    texts = (mutated(random.Random(seed), samples[seed % len(samples)]) for seed in range(600))
    assert {reads_or_refuses(r"model\.lp, line \d+: ", read, tmp_path, own) for own in texts} == {True, False}


def random_model(seed):
    rng, model = random.Random(seed), pyo.ConcreteModel()
    ends = [(None, None), (0, None), (None, -1.5), (-2, 1e-3), (4, 4)]
    model.x = pyo.Var([-1, 0, 1], ["a b", "e1"], bounds=lambda *_: rng.choice(ends))
    columns = list(model.x.values())

    def linear():
        return sum(rng.uniform(-1, 1) * 10 ** rng.randint(-5, 5) * x for x in rng.sample(columns, 3))

    model.rows = pyo.ConstraintList()
    for lower, upper in rng.choices(ends[1:], k=5):
        model.rows.add((lower, linear(), upper))
    sense = rng.choice([pyo.minimize, pyo.maximize])
    squares = sum((x - rng.random() * y) ** 2 for x, y in (rng.sample(columns, 2) for _ in range(seed % 3)))
    model.cost = pyo.Objective(expr=linear() + rng.choice([0, -3.5]) + int(sense) * squares, sense=sense)
    return model


@pytest.mark.parametrize("seed", range(12))
def test_what_pyomo_and_highs_write_is_read_as_highs_reads_it(tmp_path, seed):
    first, second = tmp_path / "pyomo.lp", tmp_path / "highs.lp"
    options = {"symbolic_solver_labels": seed % 2 == 0}
    random_model(seed).write(str(first), format=("lp_v2", "lp_v1")[seed % 4 == 3], io_options=options)
    highs = load(first)
    highs.changeObjectiveOffset(seed - 5.5)
    highs.changeRowBounds(0, -1.25, 3)
    assert highs.writeModel(str(second)) != highspy.HighsStatus.kError
    for path in (first, second):
        problem, expected = read_problem(path), load(path)
        names = problem.classes[0].columns.to_list(), problem.classes[0].rows.to_list()
        assert names == (expected.getLp().col_names_, expected.getLp().row_names_)
        found = exported(problem, tmp_path)
        for count, rename in ((0, found.passColName), (1, found.passRowName)):
            for at, name in enumerate(names[count]):
                rename(at, name)
        assert_same(by_name(found), by_name(expected))


CORE = """\\* Source Pyomo model name=vendor *\\

min
cost:
-5 sold
+0 ONE_VAR_CONSTANT
+2 order

s.t.

c_u_stock_:
-1 order
+1 sold
<= 0

c_u_demand_:
+1 sold
<= 10

c_e_ONE_VAR_CONSTANT:
ONE_VAR_CONSTANT = 1.0

bounds
   0 <= order <= +inf
   0 <= sold <= +inf
end
"""
TIME = """TIME vendor
PERIODS EXPLICIT
    TIME1
    TIME2
ROWS
    cost TIME1
    c_u_stock_ TIME2
    c_u_demand_ TIME2
    c_e_ONE_VAR_CONSTANT TIME2
COLS
    order TIME1
    sold TIME2
    ONE_VAR_CONSTANT TIME2
ENDATA
"""
STOCH = """STOCH vendor
BLOCKS DISCRETE REPLACE
 BL BLOCK1 PERIOD2 0.5
    RHS    c_u_demand_    10
    ONE_VAR_CONSTANT    cost    1
 BL BLOCK1 PERIOD2 0.5
    RHS    c_u_demand_    30
    ONE_VAR_CONSTANT    cost    5
ENDATA
"""


@pytest.mark.parametrize("name", ["model.cor", "model.lp"])
def test_the_core_of_a_trio_as_pysp_writes_it(tmp_path, name):
    (tmp_path / "model.tim").write_text(TIME)
    (tmp_path / "model.sto").write_text(STOCH)
    with pytest.warns(ooc.ModelWarning, match="no period 'PERIOD2'"):
        problem = read(tmp_path, CORE, name)
    assert reference(problem)[1] == pytest.approx(2 * 30 - 5 * 20 + 3)


def test_an_implicit_time_file_needs_the_columns_in_order(tmp_path):
    (tmp_path / "model.tim").write_text("TIME\nPERIODS\n order obj one\n sold stock two\nENDATA\n")
    (tmp_path / "model.sto").write_text(
        "STOCH\nINDEP DISCRETE\n RHS demand 10 0.5\n RHS demand 30 0.5\nENDATA\n"
    )
    core = "min\n 2 order - 5 sold\nst\n stock: sold - order <= 0\n demand: sold <= 0\nend\n"
    assert reference(read(tmp_path, core))[1] == pytest.approx(-40)
    with pytest.warns(ooc.ModelWarning, match="'gift' is not in the objective, and is put in period 'two'"):
        read(tmp_path, edit(core, "- order", "- order - gift"))


def test_a_file_too_large_for_the_budget_is_refused_with_a_figure_that_does(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "ALWAYS_GRANTED", 0)
    rows = "".join(f" r{n}: x{n} + x{n + 1} >= 1\n" for n in range(10_000))
    content = f"min\n x0\nst\n{rows}end\n"
    with pytest.raises(ooc.BudgetError, match=r"too small to read .*model\.lp") as refusal:
        read(tmp_path, content, budget=budget.Budget(budget.LOADED + 2**20, is_for_solve=False))
    needed = refusal.value.needed_bytes
    problem = read(tmp_path, content, budget=budget.Budget(needed, is_for_solve=False))
    assert len(problem.classes[0].rows) == 10_000 and needed < budget.LOADED + 2 * problem.reading_bytes
