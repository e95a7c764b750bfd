"""Write the extensive form as an MPS file. The SMPS reader reads MPS files."""

from ooc_solver.io.mps.writing import write_mps

__all__ = ["write_mps"]
