"""Each solve option is declared once, and the functions, flags and config keys agree with the declaration."""

from dataclasses import replace
from inspect import signature

import pytest

import ooc_solver as ooc
from ooc_solver.cli.program import command
from ooc_solver.options import SPECS, Options
from ooc_solver.solver import planning, solving

OF_THE_PROBLEM = {"problem", "normalize", "relax", "risk"}
OF_THE_LOG = {"events", "callback", "verbose"}
DEFAULTS = {name: spec.default for name, spec in SPECS.items()}
IN_PLAN = {name: default for name, default in DEFAULTS.items() if SPECS[name].in_plan}


def defaults(function):
    parameters = signature(function).parameters
    return {name: parameters[name].default for name in parameters.keys() - OF_THE_PROBLEM - OF_THE_LOG}


def test_the_signatures_agree_with_the_declarations():
    assert defaults(ooc.solve) == DEFAULTS
    assert defaults(ooc.plan) == IN_PLAN
    assert defaults(ooc.value).items() - DEFAULTS.items() == {("tol", 1e-8)}
    lists = {(name, ()) for name in ("memory", "chunk_size", "codec", "linking")}
    assert defaults(ooc.footprint).items() - DEFAULTS.items() == lists


@pytest.mark.parametrize("name", ["solve", "plan", "value", "footprint", "verify", "info"])
def test_a_command_has_a_flag_for_each_parameter_of_its_function(name):
    flags = {parameter.name for parameter in command.commands[name].params} - {"as_json"}
    flags -= {"network"}  # in Python, that is `optimize_network`
    flags -= {"change"}  # and that is `change`
    assert flags == signature(getattr(ooc, name)).parameters.keys() - {"callback", "verbose"}


def test_arguments_reach_the_solver(hydro, monkeypatch):
    monkeypatch.setattr(solving, "solve", lambda problem, options, *_: options)
    monkeypatch.setattr(planning, "plan", lambda problem, options: options)
    given = dict(memory="1GiB", threads=3, tol=1e-3, method="benders", cuts="7", chunk_size="2MiB")
    wanted = Options(2**30, 3, tol=1e-3, method="benders", cuts=7, chunk_size=2**21)
    assert ooc.plan(hydro, **given) == wanted
    assert ooc.solve(hydro, time_limit=5, **given) == replace(wanted, time_limit=5)


@pytest.mark.parametrize("name", [name for name, spec in SPECS.items() if spec.check or spec.choices])
def test_a_wrong_value_is_refused_by_name(name):
    with pytest.raises(ooc.InputError, match=f"^{name} must be .*, not -1$"):
        replace(Options(2**30, 1), **{name: -1})
