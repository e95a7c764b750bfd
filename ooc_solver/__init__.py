"""An out-of-core solver for multistage stochastic linear and convex quadratic programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ooc_solver.api.changing import change
from ooc_solver.api.evaluating import evaluate
from ooc_solver.api.networks import optimize_network, solve_linopy
from ooc_solver.api.reducing import reduce
from ooc_solver.api.solving import info, plan, report, solve, verify
from ooc_solver.api.studies import evaluate_portfolio, footprint, value
from ooc_solver.errors import BudgetError, InputError, ModelWarning

__version__ = "0.1.0"

__all__ = [
    "BudgetError",
    "InputError",
    "Model",
    "ModelWarning",
    "Node",
    "Problem",
    "RefusedError",
    "Result",
    "StorageError",
    "change",
    "evaluate",
    "evaluate_portfolio",
    "footprint",
    "from_linopy",
    "from_matrices",
    "from_nodes",
    "from_pyomo",
    "from_pypsa",
    "generate_inventory",
    "generate_portfolio",
    "generate_rm",
    "generate_snd",
    "info",
    "open_problem",
    "open_result",
    "optimize_network",
    "plan",
    "read_smps",
    "read_sof",
    "reduce",
    "report",
    "solve",
    "solve_linopy",
    "tree_from_paths",
    "value",
    "verify",
    "write_mps",
    "write_problem",
    "write_smps",
]

# These bring NumPy and more with them, so each is imported on first use.
_LAZY = {
    "Model": "ooc_solver.builder.model:Model",
    "Node": "ooc_solver.model.nodes:Node",
    "Problem": "ooc_solver.model.problem:Problem",
    "RefusedError": "ooc_storage:RefusedError",
    "Result": "ooc_solver.results.result:Result",
    "StorageError": "ooc_storage:StorageError",
    "from_linopy": "ooc_solver.io.linopy:from_linopy",
    "from_matrices": "ooc_solver.model.matrices:from_matrices",
    "from_nodes": "ooc_solver.model.nodes:from_nodes",
    "from_pyomo": "ooc_solver.io.pyomo:from_pyomo",
    "from_pypsa": "ooc_solver.io.pypsa:from_pypsa",
    "generate_inventory": "ooc_solver.instances.inventory:inventory_problem",
    "generate_portfolio": "ooc_solver.instances.portfolio.problem:portfolio_problem",
    "generate_rm": "ooc_solver.instances.rm:rm_problem",
    "generate_snd": "ooc_solver.instances.snd:snd_problem",
    "open_problem": "ooc_solver.io.store:open_problem",
    "open_result": "ooc_solver.results.store:open_result",
    "read_smps": "ooc_solver.io.smps:read_smps",
    "read_sof": "ooc_solver.io.sof:read_sof",
    "tree_from_paths": "ooc_solver.builder.path_tree:tree_from_paths",
    "write_mps": "ooc_solver.io.mps:write_mps",
    "write_problem": "ooc_solver.io.store:write_problem",
    "write_smps": "ooc_solver.io.smps.writing:write_smps",
}

if TYPE_CHECKING:
    from ooc_solver.builder.model import Model
    from ooc_solver.builder.path_tree import tree_from_paths
    from ooc_solver.instances.inventory import inventory_problem as generate_inventory
    from ooc_solver.instances.portfolio.problem import portfolio_problem as generate_portfolio
    from ooc_solver.instances.rm import rm_problem as generate_rm
    from ooc_solver.instances.snd import snd_problem as generate_snd
    from ooc_solver.io.linopy import from_linopy
    from ooc_solver.io.mps import write_mps
    from ooc_solver.io.pyomo import from_pyomo
    from ooc_solver.io.pypsa import from_pypsa
    from ooc_solver.io.smps import read_smps
    from ooc_solver.io.smps.writing import write_smps
    from ooc_solver.io.sof import read_sof
    from ooc_solver.io.store import open_problem, write_problem
    from ooc_solver.model.matrices import from_matrices
    from ooc_solver.model.nodes import Node, from_nodes
    from ooc_solver.model.problem import Problem
    from ooc_solver.results.result import Result
    from ooc_solver.results.store import open_result
    from ooc_storage import RefusedError, StorageError
else:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _LAZY[name].split(":")
        return getattr(import_module(module), attribute)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
