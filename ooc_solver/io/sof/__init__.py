"""Read StochOptFormat files."""

from ooc_solver.io.sof.reading import read_sof

__all__ = ["read_sof"]
