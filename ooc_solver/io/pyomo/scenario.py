"""The numbers of one scenario: a Pyomo model with the attributes that mpi-sppy asks for."""

import math
from collections import Counter, defaultdict
from typing import Any

from ooc_solver.assembly.scalars import Numbers
from ooc_solver.errors import InputError
from ooc_solver.io.pyomo.nodes import NodeSet
from ooc_solver.model.integers import ONLY_THE_ROOT, RELAXING

Column = tuple[int, int | str]  # a class of nodes, and a place among its shared variables or else a name

_READ_OR_INERT = {"Block", "Constraint", "Objective", "Var", "Expression", "Param", "Set", "RangeSet"}
_READ_OR_INERT |= {"SetOf", "Suffix", "Port", "BuildAction", "BuildCheck", "ExternalFunction", "BooleanVar"}
_READ_OR_INERT |= {"ContinuousSet"}  # a derivative that is not discretised has a type of its own


class Scenario:
    """`path` has the numbers of the scenario's nodes in `tree`, from the root to the leaf."""

    def __init__(self, name: str, model: Any, tree: NodeSet, relax: bool) -> None:
        import pyomo.environ as pyo

        nodes = getattr(model, "_mpisppy_node_list", None)
        if not nodes or not hasattr(model, "component_data_objects"):
            raise InputError("the creator must give a Pyomo model with a `_mpisppy_node_list`")
        nodes = sorted(nodes, key=lambda node: getattr(node, "stage", None) or 0)
        self._root = str(nodes[0].name)
        self.probability = _probability(getattr(model, "_mpisppy_probability", None))
        self.numbers: Numbers = defaultdict(float)
        self.integers: dict[Column, str] = {}
        self._columns: dict[int, Column] = {}
        self.path: list[int] = []
        self._relax = relax
        for node in nodes:
            self._share(tree, node)
        self.path.append(tree.add_leaf(self.path[-1], name))
        self._leaf_class = tree.nodes[self.path[-1]].class_index
        _refuse_other_components(model)
        for variable in model.component_data_objects(pyo.Var, active=True):
            if variable.fixed and variable.value is not None:  # expressions show it only as a constant
                self._column(variable)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"it needs one active objective, and has {len(objectives)}")
        self.maximize = objectives[0].sense == pyo.maximize
        self._add_objective(objectives[0].expr)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self._add_row(constraint)

    @property
    def outline(self) -> dict[str, object]:
        """What all scenarios must agree on."""
        return {
            "its root": self._root,
            "its number of stages": len(self.path),
            "its sense": self.maximize,
            "having a probability": self.probability is None,
        }

    def _share(self, tree: NodeSet, node: Any) -> None:
        """A variable that is listed again, at this node or a later one, is shared where it came first."""
        listed = (*node.nonant_vardata_list, *getattr(node, "nonant_ef_suppl_vardata_list", ()))
        variables = list({id(own): own for own in listed if id(own) not in self._columns}.values())
        for name, count in Counter(variable.name for variable in variables).most_common(1):
            if count > 1:
                raise InputError(f"two variables are named {name!r}; is one from another model?")
        number, places = tree.visit(self.path[-1] if self.path else -1, node, variables)
        self.path.append(number)
        for variable, place in zip(variables, places, strict=True):
            self._add_column(variable, (tree.nodes[number].class_index, place))

    def _add_column(self, variable: Any, column: Column) -> None:
        self._columns[id(variable)] = column
        if variable.fixed and variable.value is None:
            raise InputError(f"{variable.name!r} is fixed, but has no value")
        lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
        self.numbers["lower", column] = -math.inf if lower is None else float(lower)
        self.numbers["upper", column] = math.inf if upper is None else float(upper)
        if variable.fixed or variable.is_continuous():
            return
        self.integers[column] = variable.name
        if not self._relax and not variable.is_integer():
            raise InputError(
                f"the domain of {variable.name!r} is not a range of real or whole numbers; {RELAXING}"
            )
        if not self._relax and column[0]:
            raise InputError(f"{variable.name!r} is integer, but {ONLY_THE_ROOT}; {RELAXING}")

    def _column(self, variable: Any) -> Column:
        if id(variable) not in self._columns:
            if ("lower", (self._leaf_class, variable.name)) in self.numbers:
                raise InputError(f"two variables are named {variable.name!r}; is one from another model?")
            self._add_column(variable, (self._leaf_class, variable.name))
        return self._columns[id(variable)]

    def _add_objective(self, expression: Any) -> None:
        form = _standard(expression, "the objective", "linear or quadratic", 2)
        self.numbers["objective",] = float(form.constant)
        for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
            self.numbers["objective", self._column(variable)] += coefficient
        for pair, coefficient in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            self.numbers["objective", *sorted(map(self._column, pair))] += coefficient

    def _add_row(self, constraint: Any) -> None:
        from pyomo.common.errors import PyomoException

        row = constraint.name
        try:
            lower, body, upper = constraint.lb, constraint.body, constraint.ub
        except (ValueError, PyomoException) as error:
            raise InputError(f"the constraint {row!r}: {error}") from None
        form = _standard(body, f"the constraint {row!r}", "linear", 1)
        self.numbers["row_lower", row] = -math.inf if lower is None else lower - form.constant
        self.numbers["row_upper", row] = math.inf if upper is None else upper - form.constant
        for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
            self.numbers["body", row, self._column(variable)] += coefficient


def _probability(given: Any) -> float | None:
    """None if all scenarios are equally likely."""
    import pyomo.environ as pyo

    if given is None or (isinstance(given, str) and given == "uniform"):
        return None
    probability = given if isinstance(given, str) else pyo.value(given)
    if isinstance(probability, str) or not probability >= 0:
        raise InputError(f"its probability is {probability!r}")
    return probability  # type: ignore[no-any-return]


def _refuse_other_components(model: Any) -> None:
    """Disjunctions, arcs, logic and the like constrain the model, so they cannot be passed over."""
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ not in _READ_OR_INERT:
            for item in model.component_data_objects(kind, active=True):
                raise InputError(
                    f"{item.name!r} is of the type {kind.__name__}, which is not supported; "
                    "transform it into linear constraints first"
                )


def _standard(expression: Any, subject: str, wanted: str, degree: int) -> Any:
    from pyomo.repn import generate_standard_repn

    try:
        form = generate_standard_repn(expression, quadratic=degree == 2)
    except (ValueError, TypeError, ArithmeticError) as error:
        hint = "does each parameter and fixed variable have a value?"
        raise InputError(f"{subject} cannot be evaluated ({error}); {hint}") from None
    if form.nonlinear_expr is not None:
        raise InputError(f"{subject} is not {wanted}")
    return form
