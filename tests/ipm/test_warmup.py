"""What a solve says of compiling is true, whether or not the kernels can be cached."""

import pytest

import ooc_solver as ooc
from ooc_solver.ipm import method, warmup
from ooc_solver.runtime import machine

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


DRY_RUN = """
import gc, numba
from ooc_solver.ipm import warmup

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))
    ours = [kernel for kernel in kernels if hasattr(kernel, "callee")]
    return {(kernel.py_func, types) for kernel in ours for types in kernel.signatures}

compilations = warmup.compilations(["correctors"])
before = loaded()
for compilation in compilations:
    compilation()
listed = loaded()
warmup.take_steps("correctors")
assert len(listed - before) == len(compilations) > 20 and loaded() == listed, loaded() - listed
"""


def test_a_dry_run_lists_the_kernels_of_a_real_one(python):
    done = python("-c", DRY_RUN)
    assert done.code == 0, done.stderr


@pytest.mark.parametrize(
    ("lacking", "threads", "cores", "is_parallel"),
    [(0, 2, 2, True), (1, 2, 2, False), (0, 1, 2, False), (0, 2, 1, False)],
)
def test_a_second_process_needs_room_and_a_core(monkeypatch, lacking, threads, cores, is_parallel):
    problem, asked = ooc.generate_inventory(2, 2, 2), []
    memory = ooc.plan(problem)["minimum_memory_bytes"] + warmup.SECOND_PROCESS - lacking
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr(method, "compile_all", lambda *arguments: asked.append(arguments[3]))
    ooc.solve(problem, memory=memory, threads=threads, max_iterations=1)
    assert asked == [is_parallel]
