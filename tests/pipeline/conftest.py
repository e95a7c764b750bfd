import pytest


@pytest.fixture
def run(cli, tmp_path):
    def run(text, *flags):
        (tmp_path / "job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli("run", tmp_path / "job.toml", "--json", *flags)

    return run
