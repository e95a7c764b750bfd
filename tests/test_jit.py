"""What jit.py needs of numba's private API. A failure here means that numba has changed."""

import ctypes
import re
from pathlib import Path

import numba
import numpy as np
import pytest

from ooc_solver import jit

CACHED_KERNEL = """
import sys
from ooc_solver.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()), "numba.np.linalg" in sys.modules)
"""


def test_a_cached_kernel_loads_without_the_compilers_modules(python, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(CACHED_KERNEL)
    first, second = (python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2))
    assert first.stdout.split() == ["42", "0", "True"], first.stderr
    assert second.stdout.split() == ["42", "1", "False"], "numba's cache has other private methods now"
    assert list((tmp_path / "cache" / "ooc-solver" / jit.cache_folder().name).rglob("*.nbi"))


def test_kernels_are_compiled_without_reference_counts():
    def allocate():
        return np.empty(3).size

    assert numba.njit(allocate)() == 3
    with pytest.raises(numba.TypingError, match="empty"):
        jit.kernel(allocate)()


def test_a_scalar_is_passed_by_reference():
    read = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)(
        lambda at: ctypes.c_double.from_address(at).value
    )
    assert numba.njit(lambda x: read(jit.by_reference(x)))(2.5) == 2.5


def test_an_llvm_function_is_called_by_name():
    @jit.intrinsic
    def root(typing_context, value):
        def generate(context, builder, signature, arguments):
            return jit.call_llvm(builder, "llvm.sqrt.f64", arguments[0].type, *arguments)

        return value(value), generate

    assert numba.njit(lambda x: jit.larger(root(x), 1.0))(9.0) == 3.0


def test_the_cache_folder_depends_on_every_file_that_defines_a_kernel():
    decorators = re.compile(r"from ooc_solver\.jit import .*(kernel|inlined|intrinsic)")
    users = {path for path in Path(jit.__file__).parent.rglob("*.py") if decorators.search(path.read_text())}
    sources = set(jit.kernel_sources())
    assert users and users <= sources
    assert {path.name for path in sources - users} == {"jit.py", "runs.py"}
