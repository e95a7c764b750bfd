"""What the commands do with SMPS files that describe too much."""

import pytest

from smps_files import chain, save


@pytest.mark.parametrize("command", ["solve", "import"])
def test_twenty_stages_of_ten_outcomes_are_refused_with_the_nodes_and_the_disk(cli, tmp_path, command):
    target = ["--out"] * (command == "solve") + [tmp_path / "target"]
    refused = cli(command, *save(tmp_path, *chain(20, 10)), *target)
    assert refused.code == 2
    assert "11,111,111,111,111,111,111 nodes" in refused.stderr
    assert "iB of disk" in refused.stderr
    assert not (tmp_path / "target").exists()
