"""Every public function, class and method documents its parameters and what it returns."""

import inspect
import re
from functools import cached_property
from types import FunctionType
from typing import get_type_hints

import pytest

import ooc_solver as ooc
from ooc_solver.builder.expression import Expression
from ooc_solver.builder.stage import Stage
from ooc_solver.results.verification import Verification
from ooc_solver.studies.evaluation.result import EvaluationResult
from ooc_solver.studies.value import Value

ResultNode = get_type_hints(ooc.Result.node)["return"]
CALLED = [getattr(ooc, name) for name in ooc.__all__ if name != "Result"]
RETURNED = [
    Stage,
    Expression,
    ooc.Result,
    ResultNode,
    Verification,
    Value,
    EvaluationResult,
]  # never constructed
# Members that only other modules of the package use. So are all those of Problem.
INTERNAL = {
    Stage: {"about"},
    Expression: {"shape", "degree", "spread", "numbers_on"},
    ooc.Result: {"arrow", "select", "costs"},
}


def members(kind):
    return [
        pytest.param(member, id=f"{owner.__name__}.{name}")
        for owner in [ooc.Model, *RETURNED]
        for name, member in vars(owner).items()
        if isinstance(member, kind) and not name.startswith("_") and name not in INTERNAL.get(owner, ())
    ]


def documented(thing, section):
    """The names before the colons in a section such as `Args:`."""
    text = inspect.cleandoc(thing.__doc__ or "")
    body = text.partition(f"\n{section}:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    \*{0,2}(\w+(?:, \w+)*): \S", body, re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("thing", [*CALLED, *members(FunctionType)])
def test_parameters_and_return_values_are_documented(thing):
    assert thing.__doc__
    function = thing.__init__ if inspect.isclass(thing) else thing
    if inspect.isfunction(function):  # a plain exception has Python's own constructor
        signature = inspect.signature(function)
        assert documented(thing, "Args") == signature.parameters.keys() - {"self"}
        if signature.return_annotation is not None:
            assert "Returns:" in thing.__doc__ or thing.__doc__.startswith("Return ")


@pytest.mark.parametrize("owner", RETURNED)
def test_attributes_are_documented(owner):
    assert owner.__doc__ and documented(owner, "Attributes") >= inspect.get_annotations(owner).keys()


@pytest.mark.parametrize("member", members(property | cached_property))
def test_properties_are_documented(member):
    assert member.__doc__
