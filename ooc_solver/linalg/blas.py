"""SciPy's BLAS-3 inside kernels. Called by symbol name, so kernels stay cacheable and free of the GIL.

A matrix is a flat array, an offset and a leading dimension, in Fortran order.
"""

from typing import Any

from llvmlite.binding import add_symbol
from numba import int32, types, uint8
from numba.extending import get_cython_function_address

from ooc_solver.arrays import Floats
from ooc_solver.jit import by_reference as _ref
from ooc_solver.jit import kernel

_LOWER, _RIGHT, _NO, _TRANSPOSED = b"LRNT"


def _routine(name: str, arguments: int) -> Any:
    add_symbol(f"ooc_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"ooc_{name}", types.void(*[types.voidptr] * arguments))


_dsyrk = _routine("dsyrk", 10)
_dtrsm = _routine("dtrsm", 11)


@kernel
def add_gram(n: int, k: int, alpha: float, A: Floats, lda: int, C: Floats, ldc: int) -> None:
    """The lower triangle of C (n x n) += alpha A A', where A is n x k."""
    _dsyrk(
        _ref(uint8(_LOWER)), _ref(uint8(_NO)), _ref(int32(n)), _ref(int32(k)),
        _ref(alpha), A.ctypes, _ref(int32(lda)), _ref(1.0), C.ctypes, _ref(int32(ldc)),
    )  # fmt: skip


@kernel
def divide_by_transpose(m: int, n: int, alpha: float, L: Floats, B: Floats, ld: int) -> None:
    """B (m x n) = alpha B L'^-1, where L is lower triangular."""
    _dtrsm(
        _ref(uint8(_RIGHT)), _ref(uint8(_LOWER)), _ref(uint8(_TRANSPOSED)), _ref(uint8(_NO)),
        _ref(int32(m)), _ref(int32(n)), _ref(alpha), L.ctypes, _ref(int32(ld)), B.ctypes, _ref(int32(ld)),
    )  # fmt: skip
