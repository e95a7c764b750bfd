"""What the sections of the three files mean, and what is refused."""

import math
import re
from contextlib import nullcontext

import pytest

from ooc_solver.errors import InputError, ModelWarning
from oracle import node_values
from smps_files import (
    CORE,
    HYDRO,
    HYDRO_OPTIMUM,
    STOCH,
    SUFFIXES,
    TIME,
    assert_same,
    by_name,
    edit,
    exported,
    line_of,
    load,
    numbers,
    optimum,
    read,
    read_mps,
)

pytestmark = pytest.mark.filterwarnings("error")

SMALL = """NAME SMALL
ROWS
 N OBJ
 G R
COLUMNS
 X OBJ 1 R 1
 Y OBJ 2 R 1
RHS
 RHS R 4
ENDATA
"""


def small(*lines):
    return edit(SMALL, "ENDATA", "\n".join([*lines, "ENDATA"]))


def assert_read_as_highs_does(problem, folder):
    found = by_name(exported(problem, folder))
    found = {tuple(part.removesuffix("_n0") for part in label): value for label, value in found.items()}
    assert_same(found, by_name(load(folder / "plain.mps")))


def test_indep_blocks_and_scenarios_give_one_optimum(tmp_path):
    summers, autumns = [(20, 0.3), (60, 0.4), (110, 0.3)], [(25, 0.4), (90, 0.6)]
    indep, blocks, scenarios = ["INDEP DISCRETE"], ["BLOCKS DISCRETE"], ["SCENARIOS DISCRETE"]
    for row, period, outcomes in (("WATER2", "SUMMER", summers), ("WATER3", "AUTUMN", autumns)):
        indep += [f" RHS {row} {value} {period} {p}" for value, p in outcomes]
        blocks += [f" BL {row} {period} {p}\n RHS {row} {value}" for value, p in outcomes]
    for summer, p in summers:
        scenarios += [f" SC DRY{summer} ROOT {p * 0.4} SUMMER\n RHS WATER2 {summer} WATER3 25"]
        scenarios += [f" SC WET{summer} DRY{summer} {p * 0.6} AUTUMN\n RHS WATER3 90"]
    texts = ("\n".join(["STOCH", *lines, "ENDATA"]) for lines in (indep, blocks, scenarios))
    optima = [optimum(read(tmp_path, stoch=text), tmp_path) for text in texts]
    dear_fuel = edit(STOCH, "70.0", "50.0")
    assert optima == pytest.approx([optimum(read(tmp_path, stoch=dear_fuel), tmp_path)] * 3, rel=1e-12)


def test_the_example(tmp_path):
    problem = read(tmp_path)
    assert problem.name == "HYDRO"
    assert [(c.name, c.count) for c in problem.classes] == [("SPRING", 1), ("SUMMER", 3), ("AUTUMN", 6)]
    assert problem.classes[1].rows.to_list() == ["WATER2", "DEMAND2"]
    assert optimum(problem, tmp_path) == pytest.approx(HYDRO_OPTIMUM)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "cause"),
    [
        ("cor", "FUEL2     COST", "FUEL2     PRICE", "unknown row 'PRICE'"),
        ("cor", "RHS       WATER2", "RHS       WATER9", "unknown row 'WATER9'"),
        ("cor", "BND       FUEL2", "BND       FUEL9", "unknown column 'FUEL9'"),
        ("cor", "BOUNDS", "LIMITS", "unknown section 'LIMITS'"),
        ("cor", "SPILL1    WATER1             1.0", "SPILL1    WATER1", "expected a column, then"),
        ("cor", "45.0   DEMAND2            1.0", "45.0   DEMAND2", "expected a column, then"),
        ("cor", "60.0   DEMAND2          110.0", "60.0   DEMAND2", "expected a vector's name"),
        ("cor", "FUEL2             60.0", "FUEL2", "bound on 'FUEL2' has no value"),
        ("cor", " G  DEMAND2", " G", "expected a row's type"),
        ("cor", " G  DEMAND2", " X  DEMAND2", "expected a row's type"),
        ("cor", " G  DEMAND2", " G  DEMAND1 ", "row 'DEMAND1' is defined twice"),
        ("cor", "45.0", "45,0", "'45,0' is not a number; write a decimal point"),
        ("cor", "45.0", "NaN", "'NaN' is not a number"),
        ("cor", "45.0", "4_5", "'4_5' is not a number"),
        ("cor", "45.0", "1e999", "cost of 'FUEL2' is not finite"),
        ("cor", "SPILL2    WATER2             1.0", "HYDRO2 WATER2 2", "another value on line"),
        ("cor", "SPILL3    WATER3", "SPILL3    WATER2", "'WATER2' of period 'SUMMER' uses column 'SPILL3'"),
        ("cor", " UP BND       FUEL2", " SC BND       FUEL2", "semi-continuous"),
        ("cor", " UP BND       FUEL2", " XX BND       FUEL2", "unknown bound type 'XX'"),
        ("cor", "ENDATA", "QCMATRIX WATER1\n FUEL1 FUEL1 1\nENDATA", "QCMATRIX: quadratic constraints"),
        ("cor", "ENDATA", "QSECTION WATER1\n FUEL1 FUEL1 1\nENDATA", "quadratic constraints"),
        ("cor", "ENDATA", "SOS\n S1 SOS s 1\nENDATA", "special ordered sets"),
        ("cor", "ROWS", "OBJSENSE UP\nROWS", "expected MIN or MAX"),
        ("tim", "HYDRO2    WATER2", "HYDRO9    WATER2", "unknown column 'HYDRO9'"),
        ("tim", "HYDRO2    WATER2", "HYDRO2    WATER9", "unknown row 'WATER9'"),
        ("tim", "HYDRO3    WATER3", "HYDRO3    DEMAND1", "'DEMAND1' comes before the start"),
        ("tim", "WATER2                   SUMMER", "WATER2 ", "expected a period's first column"),
        ("tim", "WATER3                   AUTUMN", "WATER3 SUMMER", "period 'SUMMER' is defined twice"),
        ("tim", "PERIODS", "STAGES", "unknown section 'STAGES'"),
        ("sto", "WATER2            60.0", "WATER9            60.0", "unknown row 'WATER9'"),
        ("sto", "60.0   SUMMER", "60.0   WINTER", "unknown period 'WINTER'"),
        ("sto", "AUTUMN             0.6", "WINTER             0.6", "unknown period 'WINTER'"),
        ("sto", "FUEL3     COST              50.0", "FUEL9 COST 50", "unknown column 'FUEL9'"),
        ("sto", "60.0   SUMMER             0.4", "60.0   SUMMER", "'SUMMER' is not a number"),
        ("sto", "60.0   SUMMER             0.4", "       SUMMER  0.4", "'SUMMER' is not a number"),
        ("sto", "AUTUMN             0.6", "AUTUMN ", "expected BL"),
        ("sto", "WATER3            90.0", "WATER3 ", "expected a column or RHS"),
        (
            "sto",
            " BL WEATHER   AUTUMN             0.4",
            " RHS WATER3 1",
            "expected a line that starts with BL",
        ),
        ("sto", "BLOCKS        DISCRETE", "BLOKS DISCRETE", "unknown section 'BLOKS'"),
        ("sto", "BLOCKS        DISCRETE", "SCENARIOS", "cannot be mixed"),
        ("sto", "BLOCKS        DISCRETE", "CHANCE", "chance constraints"),
        ("sto", "BLOCKS        DISCRETE", "BLOCKS LINTR", "'LINTR' is not supported"),
        *(
            ("sto", "INDEP         DISCRETE", f"INDEP {law}", f"'{law}' is not")
            for law in ("NORMAL", "UNIFORM")
        ),
        ("sto", "WATER3            90.0", "DEMAND2 1", "needed in period 'SUMMER', but is revealed only in"),
        ("sto", "WATER3            90.0", "WATER2 1", "already belongs to another block"),
        ("sto", "FUEL3     COST              50.0", "FUEL3 DEMAND2 1", "uses column 'FUEL3' of the later"),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(tmp_path, suffix, old, new, cause):
    texts = dict(zip(SUFFIXES, HYDRO, strict=True))
    line = line_of(texts[suffix], old)
    texts[suffix] = edit(texts[suffix], old, new)
    with pytest.raises(InputError, match=rf"model\.{suffix}, line {line}: .*{re.escape(cause)}"):
        read(tmp_path, *texts.values())


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("SCENARIOS\n SC A B 1 SUMMER", "line 3: unknown scenario 'B'"),
        ("SCENARIOS\n SC A ROOT 1", "line 3: expected SC"),
        (
            "SCENARIOS\n SC A ROOT .5 SUMMER\n SC A ROOT .5 SUMMER",
            "line 4: the scenario 'A' is defined twice",
        ),
        ("INDEP\n RHS WATER1 1 .5\n RHS WATER1 2 .5", "line 3: .* random in the first period"),
        ("INDEP DISCRETE MULTIPLY\n UP BND HYDRO2 0 1", "line 3: the upper bound of 'HYDRO2' is not finite"),
    ],
)
def test_an_impossible_tree_is_refused(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, stoch=f"STOCH\n{lines}\nENDATA\n")


def test_an_explicit_time_file_must_place_everything(tmp_path):
    time = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n R B\nCOLUMNS\n X A\nENDATA\n"
    with pytest.raises(InputError, match=r"model\.tim, line 9: the column 'Y' is given no period"):
        read(tmp_path, SMALL, time, "STOCH\nENDATA\n")


def test_files_in_the_wrong_order_are_named(tmp_path):
    with pytest.raises(InputError, match=r"model\.tim, line 1: .*STOCH belongs in a stoch file"):
        read(tmp_path, CORE, STOCH, TIME)


@pytest.mark.parametrize("name", ["rhs", "RHS", "RIGHT", "INFLOW", "inflow", "      "])
def test_the_right_hand_side_goes_by_several_names(tmp_path, name):
    head, tail = STOCH.split("BLOCKS")
    stoch = head.replace("RHS", name.strip() or "RHS") + "BLOCKS" + tail.replace("RHS", name)
    assert numbers(read(tmp_path, CORE.replace("    RHS", "    INFLOW"), stoch=stoch)) == numbers(
        read(tmp_path)
    )


@pytest.mark.parametrize(
    "renames",
    [
        {"WATER2": "WATER 2", "FUEL3": "F 3", "STORE2": "A B C", "WEATHER": "THE SKY", "SUMMER": "T 2"},
        {"WATER2": "2", "WATER3": "3", "FUEL3": "1.5", "COST": "0", "HYDRO2": "4", "SUMMER": "2", "BND": "1"},
        {
            "FUEL3": "BL",
            "FUEL2": "UP",
            "STORE2": "RHS2",
            "SPILL1": "ROWS",
            "SPILL2": "TIME",
            "WATER3": "MARKER",
        },
        {"FUEL3": "UP", "FUEL2": "fuel1", "WATER2": "water3"},
    ],
)
@pytest.mark.parametrize("vectors", ["named", "blank"])
def test_fixed_format_takes_any_names(tmp_path, renames, vectors):
    core, time, stoch = HYDRO
    if vectors == "blank":
        core = core.replace("    RHS", "       ").replace("BND", "   ")
    texts = [core, time, stoch]
    for old, new in renames.items():
        texts = [re.sub(f"{old:<8}|{old}$", f"{new:<8}", text, flags=re.MULTILINE) for text in texts]
    problem = read(tmp_path, *texts)
    assert numbers(problem) == numbers(read(tmp_path))
    assert renames["FUEL3"] in problem.classes[2].columns.to_list()


@pytest.mark.parametrize(
    ("sense", "span", "below", "above"),
    [("L", 2, 2, 0), ("L", -2, 2, 0), ("G", 2, 0, 2), ("G", -2, 0, 2), ("E", 2, 0, 2), ("E", -2, 2, 0)],
)
def test_a_range_moves_with_its_right_hand_side(tmp_path, sense, span, below, above):
    core = edit(small("RANGES", f" RNG R {span}"), " G R", f" {sense} R")
    assert_read_as_highs_does(read_mps(tmp_path, core), tmp_path)
    time, stoch = "PERIODS\n X OBJ A\n Y R B\nENDATA", "INDEP\n RHS R 10 0.5\n RHS R 20 0.5\nENDATA"
    problem = read(tmp_path, core, time, stoch)
    assert node_values(problem, 1, "row_lower").tolist() == [[10 - below], [20 - below]]
    assert node_values(problem, 1, "row_upper").tolist() == [[10 + above], [20 + above]]


@pytest.mark.parametrize(
    "sense", ["OBJSENSE MAX", "OBJSENSE\n    MAX", "OBJSENSE\nMAXIMIZE", "objsense\n max"]
)
def test_the_sense_and_the_constant_are_honoured(tmp_path, sense):
    text = small(" RHS OBJ -7 OTHER 100").replace(" G R", " N OTHER\n L R").replace("ROWS", f"{sense}\nROWS")
    problem = read_mps(tmp_path, edit(text, " Y OBJ", " X OTHER 50\n Y OBJ"))
    assert problem.classes[0].rows.to_list() == ["R"]
    assert optimum(problem, tmp_path) == 2 * 4 + 7


def test_objname_chooses_the_objective(tmp_path):
    text = edit(SMALL, "ROWS", "OBJNAME\n OBJ\nROWS\n N OTHER")
    assert optimum(read_mps(tmp_path, text), tmp_path) == 4
    with pytest.raises(InputError, match="OBJNAME names 'R', which is not a row of type N"):
        read_mps(tmp_path, edit(text, "OBJNAME\n OBJ", "OBJNAME R"))


@pytest.mark.parametrize(
    "bounds",
    [
        "UP B X 1e30",
        "UP B X 1e20",
        "UP B X 1e19",
        "LO B X -1e30",
        "FX B X -2",
        "FR B X",
        "MI B X",
        "PL B X",
        "MI B X\n UP B X -3",
        "UP B X -3\n LO B X -5",
        "UP X 2",
        "FR X",
        "MI B X 0",
    ],
)
def test_bounds_are_read_as_highs_reads_them(tmp_path, bounds):
    assert_read_as_highs_does(read_mps(tmp_path, small("BOUNDS", f" {bounds}")), tmp_path)


def test_a_negative_upper_bound_alone_gets_a_warning(tmp_path):
    with pytest.warns(ModelWarning, match="line 11: the upper bound of 'X' is negative"):
        problem = read_mps(tmp_path, small("BOUNDS", " UP B X -3", " UP B Y 1e30"))
    assert problem.classes[0].fields["upper"].base.tolist() == [-3, math.inf]
    assert_read_as_highs_does(problem, tmp_path)


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n X X 2\n X Y 1\n Y Y 2",
        "QUADOBJ\n X X 2\n Y X 1\n Y Y 2",
        "QMATRIX\n X X 2\n X Y 1\n Y X 1\n Y Y 2",
        "QSECTION OBJ\n X X 2\n X Y 1\n Y Y 2",
        "QSECTION OBJ\n X X 2\n X Y 1\n Y X 1\n Y Y 2",
    ],
)
def test_quadratic_sections_give_one_optimum(tmp_path, section):
    # x + 2y + x^2 + xy + y^2 on x + y = 4 is least at (2.5, 1.5).
    assert optimum(read_mps(tmp_path, small(section)), tmp_path) == pytest.approx(17.75)


@pytest.mark.parametrize(
    ("lines", "warning", "expected"),
    [
        ("QMATRIX\n X X 2\n X Y 2\n Y Y 2", "QMATRIX is not symmetric", 17.75),
        ("QUADOBJ\n X X 2\n X Y 1\n Y X 1\n Y Y 2", "is counted once", 17.75),
        (
            "COLUMNS\n*Z OBJ .1 R 1\n#Z OBJ .2 R 1\n    *Z OBJ .5 R 1",
            r"line 13: '\*Z' is read as a column",
            2,
        ),
        (" OTHER R 9", "RHS holds 2 vectors; only the first", 4),
        (" OTHER OBJ -1", "RHS holds 2 vectors; they do not overlap", 5),
    ],
)
def test_a_doubtful_core_gets_a_warning(tmp_path, lines, warning, expected):
    with pytest.warns(ModelWarning, match=warning):
        problem = read_mps(tmp_path, small(lines))
    assert optimum(problem, tmp_path) == pytest.approx(expected)


def test_a_section_after_endata_is_not_dropped(tmp_path):
    with pytest.raises(InputError, match="line 11: the section QUADOBJ comes after the end"):
        read_mps(tmp_path, SMALL + "QUADOBJ\n X X 1\nENDATA\n")


@pytest.mark.parametrize(
    ("text", "line", "expected"),
    [
        (edit(SMALL, " X OBJ 1 R 1", " M 'MARKER' 'INTORG'\n X OBJ 1 R 1\n M 'MARKER' 'INTEND'"), 7, 4),
        (small("BOUNDS", " BV B X"), 11, 7),
        (small("BOUNDS", " UI B X 3"), 11, 5),
    ],
)
def test_integers_are_kept_unless_relaxed(tmp_path, text, line, expected):
    is_bare = "BOUNDS" not in text
    with pytest.warns(ModelWarning, match=f"line {line}: no bounds .*'X'") if is_bare else nullcontext():
        assert read_mps(tmp_path, text).classes[0].integers.tolist() == [0]
    with pytest.warns(ModelWarning, match=rf"line {line}: relaxed 1 integer column \('X'\)"):
        problem = read_mps(tmp_path, text, relax=True)
    assert optimum(problem, tmp_path) == expected and not len(problem.classes[0].integers)
