"""What a solve says of compiling is true, whether or not the kernels can be cached."""

import pytest

# A kernel stands in for the solver's, which take long to compile.
SCRIPT = """
import resource, signal, sys
from ooc_solver.ipm import warmup
from ooc_solver.jit import kernel
from ooc_solver.runtime.log import ConsoleLog

@kernel
def double(x):
    return 2 * x

if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
warmup.take_steps = lambda *_: double(1)
warmup.compile_kernels("tree", ConsoleLog())
print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture
def run(python, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(*arguments, cache="cache", **environment):
        done = python(
            tmp_path / "script.py", *arguments, NUMBA_CACHE_DIR=str(tmp_path / cache), **environment
        )
        assert done.code == 0 and done.stdout.startswith("42"), done.stderr
        was_loaded = done.stdout.split()[1] == "1"
        assert ("Compiling" in done.stderr) != was_loaded
        return "loaded" if was_loaded else done.stderr

    return run


@pytest.mark.slow
def test_a_full_disk_costs_a_warning_and_each_cpu_has_its_own_cache(run):
    full = run("full")
    assert "cannot save the compiled kernels" in full and "too large" in full and "now cached" not in full
    assert "now cached" in run()
    assert run() == "loaded"
    assert "now cached" in run(NUMBA_CPU_NAME="generic")


def test_a_cache_that_cannot_be_made(run):
    said = run(cache="script.py/cache")
    assert "cannot save the compiled kernels" in said and "now cached" not in said
