"""What other programs write is read where only one meaning is possible, and refused elsewhere."""

import pytest

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.smps import read_smps
from smps_files import CORE, HYDRO, STOCH, edit, numbers, optimum, read, save

pytestmark = pytest.mark.filterwarnings("error")

# Bake at 1 a loaf, and sell at 3 up to a demand of 4 or 8: bake 8, for 8 - 3 * 6 = -10.
BAKERY = """NAME
ROWS
 N COST
 L OVEN
 L BAKED
 L WANTED
COLUMNS
 BAKE COST 1 OVEN 1
 BAKE BAKED -1
 SELL COST -3 BAKED 1
 SELL WANTED 1
RHS
 RHS OVEN 50 WANTED 20
ENDATA
"""
DAY = "TIME\nPERIODS\n BAKE COST NIGHT\n SELL BAKED DAY\nENDATA\n"
SUMMERS = (
    "SCENARIOS\n SC A ROOT .5 {0}\n RHS WATER2 20 WATER3 25\n SC B A .2 {2}\n RHS WATER3 90\n"
    " SC C A .3 {1}\n RHS WATER2 60\nENDATA\n"
)


def bakery(folder, stoch, *bounds):
    core = edit(BAKERY, "ENDATA", "\n".join(["BOUNDS", *bounds, "ENDATA"]))
    return optimum(read(folder, core, DAY, f"STOCH\n{stoch}\nENDATA\n"), folder)


@pytest.mark.parametrize(
    "stoch",
    [
        "BLOCKS DISCRETE REPLACE\n BL B PERIOD2 .5\n RHS WANTED 4\n BL B PERIOD2 .5\n RHS WANTED 8",
        "INDEP DISCRETE\n RHS WANTED 4 PERIOD2 .5\n RHS WANTED 8 PERIOD2 .5",
        "SCENARIOS\n SC A ROOT .5 PERIOD2\n RHS WANTED 4\n SC B ROOT .5 PERIOD2 -99\n RHS WANTED 8",
    ],
)
def test_another_name_for_the_second_of_two_periods(tmp_path, stoch):
    with pytest.warns(ModelWarning, match="line 3: .* no period 'PERIOD2'; it is taken for period 'DAY'"):
        assert bakery(tmp_path, stoch) == -10


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (STOCH, STOCH.replace("SUMMER", "2").replace("AUTUMN", "3")),
        (STOCH, STOCH.replace("AUTUMN", "FALL")),
        (SUMMERS.format("SPRING", "SUMMER", "AUTUMN"), SUMMERS.format("P1", "P2", "P3")),
        (SUMMERS.format("SUMMER", "SUMMER", "AUTUMN"), SUMMERS.format("P2", "P2", "P3")),
    ],
    ids=["laws", "one name", "scenarios from the root", "scenarios"],
)
def test_other_names_for_several_periods_are_found_by_elimination(tmp_path, own, other):
    with pytest.warns(ModelWarning, match="it is taken for period"):
        problem = read(tmp_path, stoch=other)
    assert numbers(problem) == numbers(read(tmp_path, stoch=own))


def test_a_period_that_could_be_two_or_none_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"model\.sto, line 2: unknown period 'P'; it could be several"):
        read(tmp_path, stoch="INDEP\n RHS WATER3 1 P .5\n RHS WATER3 2 P .5\nENDATA\n")
    with pytest.raises(InputError, match=r"model\.sto, line 4: unknown period 'Q'"):
        bakery(tmp_path, "INDEP\n RHS WANTED 4 P 1\n SELL COST -2 Q 1")


def test_a_bound_on_a_scenarios_cost_is_ignored(tmp_path):
    stoch = "SCENARIOS\n SC A ROOT .5 DAY -1e+20\n RHS WANTED 4\n SC B ROOT .5 DAY 7\n RHS WANTED 8"
    assert bakery(tmp_path, stoch) == -10
    with pytest.raises(InputError, match="line 5: expected SC"):
        bakery(tmp_path, edit(stoch, "DAY 7", "DAY LATE"))


@pytest.mark.parametrize(("kind", "expected"), [("UP", -10), ("FX", -10), ("LO", -40)])
@pytest.mark.parametrize(
    "stoch",
    [
        "SCENARIOS\n SC A ROOT .5 DAY\n SELL SHELF 4\n SC B ROOT .5 DAY\n SELL SHELF 8",
        "INDEP\n SELL SHELF 4 DAY .5\n SELL SHELF 8 DAY .5",
    ],
)
def test_a_bound_by_column_and_vector_is_the_one_that_the_core_has(tmp_path, stoch, kind, expected):
    assert bakery(tmp_path, stoch, f" {kind} SHELF SELL 1") == expected


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ([" UP SHELF BAKE 9"], "no bound"),
        ([" LO SHELF SELL 1", " UP SHELF SELL 1"], "two bounds"),
        ([" FR SHELF SELL"], "two bounds"),
    ],
)
def test_a_bound_that_could_be_either_is_refused(tmp_path, bounds, cause):
    with pytest.raises(InputError, match=rf"model\.sto, line 3: the core gives 'SELL' {cause}"):
        bakery(tmp_path, "INDEP\n SELL SHELF 4 1", *bounds)


def test_a_period_without_rows_may_name_any(tmp_path):
    core = "NAME\nROWS\n N OBJ\n G R1\nCOLUMNS\n C1 OBJ 2 R1 1\n C2 OBJ 1\nRHS\n RHS1 R1 5\nENDATA\n"
    time = "TIME\nPERIODS\n C1 OBJ T1\n C2 R2 T2\nENDATA\n"
    stoch = "STOCH\nINDEP\n LO B C2 1 .5\n LO B C2 3 .5\nENDATA\n"
    with pytest.warns(ModelWarning, match="line 4: the core has no row 'R2', so period 'T2' is taken to"):
        assert optimum(read(tmp_path, core, time, stoch), tmp_path) == 12
    with pytest.raises(InputError, match=r"model\.tim, line 4: unknown row 'R2'"):
        read(tmp_path, edit(core, "C2 OBJ 1", "C2 OBJ 1 R1 1"), time, stoch)


def test_an_empty_list_stands_for_the_files_beside_it(tmp_path):
    (tmp_path / "model.smps").touch()
    save(tmp_path, CORE)
    with pytest.raises(InputError, match=r"model\.smps, line 1: the file is empty, and no time file"):
        read_smps(tmp_path / "model.smps")
    save(tmp_path, *HYDRO)
    (tmp_path / "model.mps").write_text(BAKERY)
    assert numbers(read_smps(tmp_path / "model.smps")) == numbers(read(tmp_path))
