"""Problems on disk, as Zarr groups. `docs/reference/store-format.md` has the layout."""

from ooc_solver.io.store.content import fingerprint
from ooc_solver.io.store.reading import StoredProblem, open_problem
from ooc_solver.io.store.writing import check_before_writing, store_bytes, write_problem

__all__ = [
    "StoredProblem",
    "check_before_writing",
    "fingerprint",
    "open_problem",
    "store_bytes",
    "write_problem",
]
