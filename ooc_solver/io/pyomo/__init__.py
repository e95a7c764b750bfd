"""Read Pyomo models."""

from ooc_solver.io.pyomo.reading import from_pyomo

__all__ = ["from_pyomo"]
