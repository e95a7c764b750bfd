"""What is written as SMPS reads back with the same optimum, or is refused."""

import pytest

import ooc_solver as ooc
from models import example, hostile, shop
from oracle import reference
from trees import random_tree


def round_trip(problem, folder):
    ooc.write_smps(problem, folder / "model.smps", overwrite=True)
    again = ooc.read_smps(folder / "model.smps")
    assert reference(again)[1] == pytest.approx(reference(problem)[1], rel=1e-7, abs=1e-7)
    assert ooc.info(again)["nodes"] == ooc.info(problem)["nodes"]
    return (folder / "model.sto").read_text()


@pytest.mark.filterwarnings("error::ooc_solver.ModelWarning")
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.slow
def test_random_trees(tmp_path, quadratic):
    written = 0
    for seed in range(240):
        try:
            round_trip(random_tree(seed, quadratic=quadratic), tmp_path)
            written += 1
        except ooc.InputError as error:
            assert "SMPS cannot express" in str(error), seed
    assert written >= 15


def test_independent_stages_are_written_as_blocks(tmp_path, hydro):
    assert round_trip(ooc.read_smps(*hydro), tmp_path).count(" BL ") == 5
    assert round_trip(example("hydro_thermal")["problem"], tmp_path).count(" SC ") == 81


def test_any_names_are_written_as_plain_ones(tmp_path):
    round_trip(hostile(), tmp_path)
    assert all((tmp_path / f"model.{end}").read_text().isascii() for end in ("cor", "tim", "sto"))


def test_nothing_is_replaced_or_left_by_a_refusal(cli, tmp_path):
    with pytest.raises(ooc.InputError, match="operational scenarios; export to MPS"):
        ooc.write_smps(example("capacity")["problem"], tmp_path / "model.smps")
    (tmp_path / "model.sto").write_text("mine")
    with pytest.raises(ooc.InputError, match=r"model\.sto already exists"):
        ooc.write_smps(shop()[0].build(), tmp_path / "model.smps")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
