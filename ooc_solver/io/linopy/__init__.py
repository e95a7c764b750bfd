"""Read linopy models, and write answers into them.

`adapter.py` turns a model into arrays, and `splitting.py` places those in a root and its scenarios.
`tree.py` joins the models of several groups of scenarios into one problem. `answers.py` goes back.
"""

from ooc_solver.io.linopy.reading import from_linopy

__all__ = ["from_linopy"]
