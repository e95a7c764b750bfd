"""Small models, and the checks that all cases share."""

import importlib.util

import pytest

import ooc_solver as ooc
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.options import Options
from ooc_solver.runtime.log import Log
from ooc_solver.solver import solving
from oracle import assert_optimal, reference
from paths import REPOSITORY


def script(name):
    spec = importlib.util.spec_from_file_location(name, REPOSITORY / "scripts" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def newsvendor_nodes(probabilities, demands, prices=None):
    """The root orders at a cost of 1. A leaf sells no more than the order and its demand, at 3 by default."""
    root = Node("root", cost=[1.0], column_names=["ORDER"])
    return [root] + [
        Node(
            f"leaf{number}",
            "root",
            probability,
            cost=[-3.0 if prices is None else -prices[number]],
            W=[[1.0], [1.0]],
            T=[[-1.0], [0.0]],
            row_upper=[0.0, demand],
            column_names=["SELL"],
            row_names=["STOCK", "DEMAND"],
        )
        for number, (probability, demand) in enumerate(zip(probabilities, demands, strict=True))
    ]


def newsvendor(probabilities, demands, prices=None):
    return from_nodes(newsvendor_nodes(probabilities, demands, prices))


def solved(problem, optimum=None, **options):
    """A result that is optimal by three judges: another solver's objective, the oracle and `verify`."""
    result = ooc.solve(problem, **{"tol": 1e-8, "threads": 1} | options)
    assert result.status == "optimal", result.message
    if optimum is None:
        status, optimum = reference(problem)
        assert status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-7)
    assert_optimal(problem, result.solution)
    assert ooc.verify(problem, result).ok
    return result


def proven(problem, status, **options):
    result = ooc.solve(problem, **{"threads": 1} | options)
    assert result.status == status, result.message
    assert ooc.verify(problem, result).ok
    return result


def node(problem, result, name):
    return result.node(problem.numbers[name])


def least_memory(problem):
    return ooc.plan(problem)["minimum_memory_bytes"]


def network(**changes):
    """About 15 quick iterations."""
    sizes = dict(stages=2, branches=3, operational=3, plants=4, suppliers=8, customers=12)
    return ooc.generate_snd(**sizes | changes)


class Watcher(Log):
    """Calls `on_iteration` with the number of each iteration that is logged."""

    def __init__(self, on_iteration):
        self._on_iteration = on_iteration

    def iteration(self, record):
        self._on_iteration(record.iteration)


def watched(problem, on_iteration, **options):
    return solving.solve(problem, Options.of(**{"threads": 1} | options), Watcher(on_iteration))


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())
