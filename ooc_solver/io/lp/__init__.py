"""Parse files in the LP format. `io.smps` makes a core of what is parsed."""

from ooc_solver.io.lp.parser import LpBatch, LpParser, Role, Row
from ooc_solver.io.lp.tokens import is_lp_file

__all__ = ["LpBatch", "LpParser", "Role", "Row", "is_lp_file"]
