"""The transforms of a solve, in their order."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import Survey, survey
from ooc_solver.transforms.presolve import presolve
from ooc_solver.transforms.scaling import Scaling
from ooc_solver.transforms.two_stage import TwoStage, in_two_stages

# A checkpoint holds a point of the transformed problem, and is resumed with its own version.
# So raise this whenever `prepare` or `blocks` makes something else of a model, and keep the old rules too.
VERSION = 3


class TransformOptions(Protocol):
    """The part of `Options` that chooses transforms."""

    @property
    def presolve(self) -> bool: ...
    @property
    def two_stage(self) -> bool: ...
    @property
    def memory(self) -> int: ...


class Prepared(NamedTuple):
    model_survey: Survey
    reduced: Problem  # after presolve; the scaling is chosen for this problem, and saved in its terms
    reduced_survey: Survey
    # Makes the problem that the method solves. It can be large, so only a run of the method holds it.
    final: Callable[[], Problem]


def prepare(
    model: Problem, options: TransformOptions, reserved_bytes: int, version: int = VERSION
) -> Prepared:
    """Survey a model and transform it. `reserved_bytes` is the part of the budget that no problem may use.

    A transform must leave both the problem and its survey in the new terms.
    """
    found = survey(model)
    reduced, reduced_found = model, found
    if options.presolve:
        reduced, reduced_found = presolve(model, found, fixes_states=version >= 2)

    def final() -> Problem:
        return in_two_stages(reduced, options.memory, reserved_bytes) if options.two_stage else reduced

    return Prepared(found.without_spans(), reduced, reduced_found.without_spans(), final)


def final_scaling(final: Problem, scaling: Scaling) -> Scaling:
    """The scaling of `Prepared.reduced`, carried over to the problem that the method solves."""
    two_stage = final.find(TwoStage)
    return two_stage.forward_scaling(scaling) if two_stage else scaling
