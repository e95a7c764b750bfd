"""What scikit-sparse does for us, when it is installed: fill-reducing orderings."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Ints


@cache
def _library() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None  # 0.5 has another interface


def available() -> bool:
    return _library() is not None


def minimum_degree(graph: sp.csr_array) -> Ints:
    """A fill-reducing order for a symmetric pattern, with its dense rows last."""
    size = graph.shape[0]
    is_dense = np.diff(graph.indptr) > max(16, 10 * np.sqrt(size))
    sparse = np.flatnonzero(~is_dense)
    matrix = sp.csc_matrix(graph[sparse][:, sparse] if is_dense.any() else graph, dtype=float)
    if len(sparse) < 3 or matrix.nnz == np.count_nonzero(matrix.diagonal()):
        order: Ints = np.arange(len(sparse))
    elif available():
        order = _library().analyze(_with_int32(matrix), mode="simplicial", ordering_method="amd").P()
    else:
        order = _superlu_order(matrix)
    return np.concatenate([sparse[order], np.flatnonzero(is_dense)])


def _superlu_order(matrix: sp.csc_matrix) -> Ints:
    """SciPy gives its ordering only with a factorisation; an incomplete one keeps that cheap."""
    from scipy.sparse.linalg import spilu

    dominant = _with_int32(matrix + 2.0 * matrix.shape[0] * sp.identity(matrix.shape[0], format="csc"))
    options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c)


def _with_int32(matrix: sp.csc_matrix) -> sp.csc_matrix:
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
