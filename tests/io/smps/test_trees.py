"""The tree that is read is the one that the files describe, and is never held."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.errors import BudgetError, InputError, ModelWarning
from ooc_solver.io.mps import write_mps
from ooc_solver.io.smps import read_smps
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.transforms import carry
from oracle import node_values, reference
from random_smps import RandomSmps
from smps_files import (
    CORE,
    EXAMPLES,
    STOCH,
    assert_same,
    by_name,
    chain,
    edit,
    exported,
    optimum,
    read,
    save,
    sparse_scenarios,
)

pytestmark = pytest.mark.filterwarnings("error")


def assert_well_formed(problem):
    for kind, c in enumerate(problem.classes):
        for pattern in (c.W, c.T, c.Q):
            assert pattern.rows.dtype == pattern.columns.dtype == np.int32
            assert (np.diff(pattern.columns.astype(int) << 32 | pattern.rows) > 0).all()
        assert (c.Q.rows >= c.Q.columns).all()
        for name, field in c.fields.items():
            values = node_values(problem, kind, name)
            assert field.varying.tolist() == np.flatnonzero((values != values[0]).any(axis=0)).tolist()
            if field.varies:
                last = problem.vectors(Segment(kind, c.count - 1, c.count), name)
                assert last.table[last.variant].tolist() == values[-1:].tolist()
        for parent in range(problem.classes[c.parent].count + 1 if kind else 0):
            assert problem.first_child(kind, parent) == Problem.first_child(problem, kind, parent)


@pytest.mark.parametrize("style", ["laws", "scenarios"])
@pytest.mark.parametrize("seed", range(60))
def test_random_files_give_their_extensive_form(tmp_path, seed, style):
    model = RandomSmps(seed, style, quadratic=seed % 3 == 0)
    problem = read(tmp_path, *model.files())
    assert_well_formed(problem)
    assert_same(by_name(exported(problem, tmp_path)), model.extensive_form())


def test_carried_columns_tie_a_row_to_its_ancestors(tmp_path):
    core, time, stoch = chain(5, 2, extra=" BUY{t} LAST 1")
    loose = optimum(read(tmp_path, core, time, stoch), tmp_path)
    core = edit(core, " L LAST", " G LAST").replace("1e6", "12")
    problem = read(tmp_path, core, time, stoch)
    assert [c.carried for c in problem.classes] == [0, 1, 2, 3, 0]
    assert problem.classes[2].columns.to_list() == ["BUY2", "KEEP2", "BUY0 (carried)", "BUY1 (carried)"]
    assert reference(problem)[1] == pytest.approx(optimum(problem, tmp_path), rel=1e-9)
    assert optimum(problem, tmp_path) > loose + 1


def test_too_many_carried_columns_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(carry, "MAX_CARRIED", 100)
    with pytest.raises(InputError, match=r"model\.cor: .*limit of 100 columns"):
        read(tmp_path, *chain(30, extra=" BUY{t} LAST 1"))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("terms", "carried"),
    [
        # (x0 - x1)^2 + (x1 - x2)^2 + (x2 - x3)^2, and then (x0 - 2 x1 + x2 + x3)^2
        ({(0, 0): 1, (1, 1): 2, (2, 2): 2, (3, 3): 1, (0, 1): -1, (1, 2): -1, (2, 3): -1}, [0, 1, 1, 1]),
        ({(i, j): (1, -2, 1, 1)[i] * (1, -2, 1, 1)[j] for j in range(4) for i in range(j + 1)}, [0, 1, 2, 3]),
    ],
)
def test_terms_across_periods_leave_each_node_convex(tmp_path, terms, carried, sign):
    core, time, stoch = chain(4, 2)
    lines = "".join(f" BUY{i} BUY{j} {sign * value}\n" for (i, j), value in terms.items())
    core = edit(core, "ENDATA", f"QUADOBJ\n{lines}ENDATA")
    if sign < 0:
        core = edit(core, "ROWS", "OBJSENSE MAX\nROWS").replace("OBJ ", "OBJ -")
    problem = read(tmp_path, core, time, stoch)
    assert [c.carried for c in problem.classes] == carried
    for c in problem.classes:
        Q = sp.coo_array((c.fields["Q"].base, (c.Q.rows, c.Q.columns)), shape=[len(c.columns)] * 2)
        assert np.linalg.eigvalsh(sign * Q.toarray()).min() > -1e-12
    assert reference(problem)[1] == pytest.approx(optimum(problem, tmp_path), rel=1e-6)


def test_twenty_stages_of_ten_outcomes_are_counted_and_not_exported(tmp_path):
    problem = read(tmp_path, *chain(21, 10))
    assert [c.count for c in problem.classes] == [10**t for t in range(21)]
    assert problem.resident_bytes < 500_000
    assert problem.first_child(20, 10**19 - 1) == 10**20 - 10
    nodes = Segment(20, 10**18 + 8, 10**18 + 11)
    assert problem.parents(nodes).tolist() == [10**17, 10**17, 10**17 + 1]
    demands = problem.vectors(nodes, "row_lower")
    assert demands.table[demands.variant, 0].tolist() == [9, 10, 1]
    with pytest.raises(BudgetError, match=r"111,111,111,111,111,111,111 nodes needs at least .* EiB of disk"):
        write_mps(problem, tmp_path / "huge.mps")


def test_a_tree_beyond_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"model\.sto, line \d+: .* 10\^299 scenarios, beyond the limit"):
        read(tmp_path, *chain(300, 10))


@pytest.mark.slow
def test_a_chain_of_5000_periods(tmp_path):
    problem = read(tmp_path, *chain(5000))
    assert problem.first_nodes[-1] == 5000
    assert not any(c.carried for c in problem.classes)
    # Buy two at 1 in every other stage, and keep one for a stage.
    assert reference(problem)[1] == pytest.approx(2500 * 2.25)


def test_inherited_values_are_not_copied(tmp_path):
    problem = read(tmp_path, *sparse_scenarios(3000))
    assert problem.resident_bytes < 1_000_000  # a table of all values would take 72 MB
    limits = problem.vectors(Segment(1, 1999, 2000), "row_lower").table[0]
    assert limits.tolist() == [*range(1, 2001), *[0] * 1000]


@pytest.mark.parametrize(
    "files", [sparse_scenarios(1000), chain(100, 2), chain(60, extra=" BUY{t} LAST 1"), chain(3, 2000)]
)
def test_resident_bytes_cover_what_is_held(tmp_path, files):
    paths = save(tmp_path, *files)
    read_smps(*paths)  # so that imports are not counted
    tracemalloc.start()
    try:
        problem = read_smps(*paths)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held <= problem.resident_bytes <= 2 * held


def test_the_reader_and_writer_import_nothing_heavy():
    code = (
        "import sys, ooc_solver.io.mps; from ooc_solver.io.smps import read_smps;"
        "read_smps(sys.argv[1]); print({'numba', 'zarr', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, EXAMPLES / "hydro.smps"]).strip() == b"set()"


def independent(*probabilities):
    lines = "".join(f" RHS WATER2 {20 + i} SUMMER {p}\n" for i, p in enumerate(probabilities))
    return f"STOCH\nINDEP DISCRETE\n{lines}ENDATA\n"


def fan(*probabilities):
    lines = "".join(f" SC S{i} ROOT {p} SUMMER\n RHS WATER2 {20 + i}\n" for i, p in enumerate(probabilities))
    return f"STOCH\nSCENARIOS DISCRETE\n{lines}ENDATA\n"


def conditional(problem, kind):
    return problem.probabilities(Segment(kind, 0, problem.classes[kind].count)).tolist()


@pytest.mark.parametrize(("stoch", "group"), [(independent, "'WATER2' in period 'SUMMER'"), (fan, "root")])
class TestProbabilities:
    @pytest.mark.parametrize("written", [[1 / 9] * 9, [0.3333333] * 3, [0.333333] * 3, [0.5, 0.5, 0]])
    def test_sums_near_one_pass_silently(self, tmp_path, stoch, group, written):
        problem = read(tmp_path, stoch=stoch(*written))
        assert conditional(problem, 1) == written
        assert conditional(problem, 2) == [1] * len(written)
        assert problem.probabilities_checked

    def test_a_small_error_is_used_as_written(self, tmp_path, stoch, group):
        with pytest.warns(ModelWarning, match=rf"model\.sto, line 3: .*{group} sum to 0\.95;") as caught:
            problem = read(tmp_path, stoch=stoch(0.5, 0.45))
        assert len(caught) == 1
        assert (conditional(problem, 0), conditional(problem, 1)) == ([1], [0.5, 0.45])

    def test_a_large_error_is_refused_or_rescaled(self, tmp_path, stoch, group):
        with pytest.raises(InputError, match=rf"model\.sto, line 3: .*{group} sum to 0\.9, not 1"):
            read(tmp_path, stoch=stoch(0.5, 0.4))
        assert conditional(read(tmp_path, stoch=stoch(3, 1), normalize=True), 1) == [0.75, 0.25]

    @pytest.mark.parametrize(("written", "cause"), [((1.5, -0.5), "negative"), ((0, 0), "sum to 0")])
    def test_rescaling_does_not_mend_everything(self, tmp_path, stoch, group, written, cause):
        with pytest.raises(InputError, match=rf"line \d: .*(WATER2|root).*{cause}"):
            read(tmp_path, stoch=stoch(*written), normalize=True)


def test_the_laws_of_a_period_are_also_checked_together(tmp_path):
    stoch = edit(independent(0.5, 0.47), "ENDATA", " RHS DEMAND2 1 0.5\n RHS DEMAND2 2 0.47\nENDATA")
    with pytest.raises(InputError, match=r"all outcomes of period 'SUMMER' sum to 0\.9409"):
        read(tmp_path, stoch=stoch)


def test_children_of_an_impossible_node_are_equally_likely(tmp_path):
    stoch = edit(fan(1, 0), "ENDATA", " SC U S1 0 AUTUMN\n SC V S1 0 AUTUMN\nENDATA")
    assert conditional(read(tmp_path, stoch=stoch), 2) == [1, 1 / 3, 1 / 3, 1 / 3]


def test_scenarios_share_one_root_whatever_period_they_name(tmp_path):
    stoch = fan(0.5, 0.5).replace("SUMMER\n", "SPRING\n RHS WATER1 99\n")
    problem = read(tmp_path, stoch=stoch)
    assert problem.first_nodes == (0, 1, 3, 5)
    assert problem.classes[0].fields["row_lower"].base.tolist() == [99, 100]
    with pytest.raises(InputError, match=r"line 7: scenario 'S1' changes .*'WATER1' in period 'SPRING'"):
        read(tmp_path, stoch=edit(stoch, "99", "98"))


def test_a_scenario_may_repeat_but_not_change_a_shared_node(tmp_path):
    lines = " SC U S1 0.25 AUTUMN\n SC V U 0.25 AUTUMN\n RHS WATER2 21\n RHS DEMAND2 110\nENDATA"
    stoch = edit(fan(0.25, 0.25), "ENDATA", lines)
    assert read(tmp_path, stoch=stoch).first_nodes == (0, 1, 3, 7)
    with pytest.raises(InputError, match=r"line 10: scenario 'V' changes .*'DEMAND2' in period 'SUMMER'"):
        read(tmp_path, stoch=edit(stoch, "110", "111"))


def test_a_limit_may_be_infinite_in_one_outcome(tmp_path):
    stoch = edit(STOCH, "ENDATA", "INDEP\n RHS DEMAND2 -1e30 0.5\n RHS DEMAND2 5 0.5\nENDATA")
    core = edit(CORE, "BOUNDS", "RANGES\n RNG DEMAND2 1e20\nBOUNDS")
    problem = read(tmp_path, core=core, stoch=stoch)
    assert node_values(problem, 1, "row_lower")[:2, 1].tolist() == [-np.inf, 5]
    assert node_values(problem, 1, "row_upper")[:2, 1].tolist() == [np.inf, np.inf]
    assert_well_formed(problem)
