"""The least total violation of a model's scaled rows. It always has an optimum, unless bounds cross.

If the violation is zero, the solution is feasible for the model. Otherwise its duals are a Farkas proof.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View
from ooc_solver.transforms.presolve import PresolveStep
from ooc_solver.transforms.scaling import Scaling

_Step = TypeVar("_Step")


class FeasibilityProblem(View):
    """The same rows and bounds, with no objective."""

    def __init__(self, source: Problem) -> None:
        super().__init__(source, list(map(_without_costs, source.classes)), maximize=False)
        self.is_validated = source.is_validated


def _without_costs(node_class: NodeClass) -> NodeClass:
    sizes = {"cost": len(node_class.columns), "Q": 0, "constant": 1}
    zeros = {name: Field(np.zeros(size)) for name, size in sizes.items()}
    return replace(node_class, Q=Pattern(), fields={**node_class.fields, **zeros})


class Elastic(View):
    """Each bound of a row gets a column, after the model's own, that violates it at a cost of one."""

    def __init__(self, source: Problem, scaling: Scaling, equalities: Sequence[Bools]) -> None:
        classes = [_with_violations(*pair) for pair in zip(source.classes, scaling.rows, strict=True)]
        super().__init__(source, classes, maximize=False)
        columns = [
            np.append(scale, np.ones(len(node_class.columns) - len(scale)))
            for node_class, scale in zip(classes, scaling.columns, strict=True)
        ]
        self.scaling, self.equalities = Scaling(columns, scaling.rows, 1.0), equalities

    @property
    def model(self) -> Problem:
        """For the plan, which must leave room to check a proof once it is postsolved."""
        return self.source.model if self.has(PresolveStep) else self

    def find(self, step: type[_Step]) -> _Step | None:
        return self.source.find(step)

    def probabilities(self, segment: Segment) -> Floats:
        """All ones, so that a violation costs the same in a rare node. The duals are the extensive form's."""
        return np.ones(segment.size)

    def expectation_weights(self, segment: Segment) -> Floats:
        return self.source.probabilities(segment)


def _with_violations(node_class: NodeClass, row_scale: Floats) -> NodeClass:
    fields, own = dict(node_class.fields), len(node_class.columns)
    below, above = _bounded_rows(fields["row_lower"]), _bounded_rows(fields["row_upper"])
    rows = np.append(below, above)
    added = {
        "lower": np.zeros(len(rows)),
        "upper": np.full(len(rows), np.inf),
        "W": np.append(1 / row_scale[below], -1 / row_scale[above]),
    }
    for name, values in added.items():
        fields[name] = replace(fields[name], base=np.append(fields[name].base, values))
    fields["cost"] = Field(np.append(np.zeros(own), np.ones(len(rows))))
    fields["Q"], fields["constant"] = Field(np.zeros(0)), Field(np.zeros(1))
    W = Pattern(
        np.append(node_class.W.rows, rows).astype(np.int32),
        np.append(node_class.W.columns, own + np.arange(len(rows))).astype(np.int32),
    )
    columns = Names.numbered("x", own + len(rows))
    return replace(node_class, columns=columns, W=W, Q=Pattern(), fields=fields, carried=0, cost_rows=())


def _bounded_rows(bounds: Field) -> Ints:
    """The rows that may have this bound in some node."""
    return np.union1d(np.flatnonzero(np.abs(bounds.base) < INFINITE_BOUND), bounds.varying)
