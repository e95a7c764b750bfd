import gc
import json
import os
import subprocess
import sys
import uuid
from dataclasses import replace
from typing import NamedTuple

import pytest

from paths import REPOSITORY

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"  # or it looks online for a newer release


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        firsts = {}
        for item in items:
            if item.get_closest_marker("slow") is None:
                firsts.setdefault((item.path, item.originalname), item)
        kept = set(firsts.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = firsts.values()


def pytest_xdist_setupnodes():
    """Compile once, before the workers start."""
    from ooc_solver.ipm.warmup import compile_kernels
    from ooc_solver.runtime.log import Log

    for kernels in ("tree", "correctors", "warm-start", "pcg"):
        compile_kernels(kernels, Log())


@pytest.fixture(autouse=True)
def _short_collections():
    """The solver often collects garbage. This keeps the libraries that are loaded out of each search."""
    gc.collect()
    gc.freeze()


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


class Outcome(NamedTuple):
    code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        answer = json.loads(self.stdout, parse_constant=_refuse_constant)
        assert isinstance(answer, dict)
        return answer


@pytest.fixture(scope="session")
def hydro():
    """The example's core, time and stoch files."""
    return [REPOSITORY / "examples" / f"hydro.{suffix}" for suffix in ("cor", "tim", "sto")]


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process."""
    from ooc_solver.cli import main

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    for name in ("OPENBLAS_NUM_THREADS", "OMP_THREAD_LIMIT"):
        monkeypatch.setenv(name, "1")  # so that what `main` sets is undone
    return run


@pytest.fixture
def streaming(monkeypatch):
    """Every vector goes to disk, in chunks of the usual size. Holds the plans that were made."""
    from ooc_solver.runtime.plan import Planner

    plans, usual = [], Planner.plan

    def plan(*arguments, **options):
        found = usual(*arguments, **options)
        resident = dict.fromkeys(found.resident, 0)
        scratch_bytes = found.scratch_bytes + sum(found.resident.values())
        plans.append(replace(found, resident=resident, scratch_bytes=scratch_bytes))
        return plans[-1]

    monkeypatch.setattr(Planner, "plan", plan)
    return plans


@pytest.fixture(scope="session")
def python():
    """Run Python in a process of its own, with more environment variables if they are given."""

    def run(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture(scope="session")
def s3_server():
    from s3_server import S3Server

    with S3Server() as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """An empty prefix on a loopback server, whose endpoint and dummy keys are in the environment."""
    from s3_server import BUCKET

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in (s3_server.environment | {"OOC_LEASE_SECONDS": "2"}).items():
        monkeypatch.setenv(name, value)
    s3_server.behave()
    return f"s3://{BUCKET}/{uuid.uuid4().hex}"
