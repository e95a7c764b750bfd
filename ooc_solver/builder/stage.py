"""One stage of a model: the problem that each of its nodes has, and where those nodes come from."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any

import numpy as np

from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.terms import NONE, Monomials, parts_of, positions_of
from ooc_solver.builder import axes as ax
from ooc_solver.builder.axes import Axes, Axis, Index
from ooc_solver.builder.dimensions import Dimensions
from ooc_solver.builder.expression import Expression, Relation
from ooc_solver.builder.randoms import ListedOutcomes, Randoms, described
from ooc_solver.errors import InputError, context
from ooc_solver.io.tables.characters import loose
from ooc_solver.model.integers import ONLY_THE_ROOT
from ooc_solver.model.tree import OPERATIONAL


class StageList(list["Stage"]):
    """All stages of a model, operational stages included. The list owns the model's expressions."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__

    def __init__(self) -> None:
        super().__init__()
        self.dimensions = Dimensions()

    def add(self, name: str, parent: int, group: str = "strategic") -> "Stage":
        if any(stage.name == checked_name(name) for stage in self):
            raise InputError(f"there are two stages named {name!r}")
        self.append(Stage(self, Part(len(self), checked_name(name), parent, group)))
        return self[-1]

    def path(self, number: int) -> list[int]:
        """The numbers of the stages from this stage up to the first."""
        numbers = [number]
        while numbers[-1]:
            numbers.append(self[numbers[-1]].part.parent)
        return numbers

    def check_known(self, number: int, terms: Monomials) -> Monomials:
        """A node knows only what lies on its path from the root."""
        for noun, ids in (("variable", terms.columns), ("random value", terms.randoms)):
            owners = set(np.unique(parts_of(ids[ids != NONE])).tolist()) - {number, self[number].part.parent}
            for owner in owners and owners - set(self.path(number)):
                raise InputError(
                    f"it uses a {noun} of {self[owner].name!r}, which is not known in this stage"
                )
        return terms

    def own(self, value: Any, axes: Axes = ()) -> Expression:
        expression = Expression.of(value, axes)
        if expression.owner is not None and expression.owner is not self:
            raise InputError("it uses a variable or random value of another model")
        return expression

    def rows(self, given: Any, lower: Any, upper: Any) -> tuple[Axes, Monomials, Monomials, Monomials]:
        """The axes, body and limits of a comparison, or of an expression with limits."""
        if isinstance(given, Relation) and lower is None and upper is None:
            lower, upper = (None if given.sense == sense else 0.0 for sense in ("<=", ">="))
            given = given.difference
        elif not isinstance(given, Expression) or (lower is None and upper is None):
            wanted = "a comparison such as x <= 1, or an expression with lower or upper"
            raise InputError(f"expected {wanted}, not {given!r:.60}")
        body = self.own(given)
        if body.degree > 1:
            raise InputError("it is quadratic, and constraints must be linear")
        limits = (self.limit(limit, body.axes, sign) for limit, sign in ((lower, -1), (upper, 1)))
        return body.axes, body.terms, next(limits), next(limits)

    def limit(self, value: Any, axes: Axes, sign: int) -> Monomials:
        if (expression := self.own(_none_as_infinite(value, sign * np.inf), axes)).degree:
            raise InputError("a bound or limit cannot hold a variable; write a comparison as a constraint")
        return expression.spread(axes)


def _none_as_infinite(limit: Any, end: float) -> Any:
    """None is no limit, in a list or dict too."""
    if isinstance(limit, Mapping):
        return {label: _none_as_infinite(item, end) for label, item in limit.items()}
    if isinstance(limit, list | tuple):
        return [_none_as_infinite(item, end) for item in limit]
    return end if limit is None else limit


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"the first argument must be a name, not {name!r:.60}")
    return name.encode(errors="replace").decode()


class Stage:
    """Made by `Model.stage` or `Stage.operational`. Its expressions may hold all that earlier stages have."""

    def __init__(self, stages: StageList, part: Part) -> None:
        self._stages, self.part, self.name, self.randoms = stages, part, part.name, Randoms()
        self.source: ListedOutcomes | tuple[Callable[..., Any], bool] | None = None

    def __repr__(self) -> str:
        return f"Stage({self.name!r})"

    def about(self, subject: str) -> AbstractContextManager[None]:
        return context(f"{subject} of stage {self.name!r}")

    def _known(self, terms: Monomials) -> Monomials:
        return self._stages.check_known(self.part.number, terms)

    def variable(
        self,
        name: str,
        *index: Index,
        lower: Any = 0.0,
        upper: Any = None,
        cost: Any = 0.0,
        integer: bool = False,
        binary: bool = False,
    ) -> Expression:
        """Add decision variables.

        Args:
            name: The variable's name. An element is named like `name[label]`.
            *index: Lists of labels, or counts. There is an element for each combination. A pandas Index
                also gives the index its name.
            lower, upper: The bounds, which may be random. None is no bound.
            cost: The coefficient in the objective, which may be random.
            integer: Allow only whole values. This is for the first stage, and needs the method "benders".
            binary: Short for `integer=True, upper=1`.

        Returns:
            The variables, as an expression.
        """
        with self.about(f"variable {name!r:.60}"):
            if not all(isinstance(flag, bool | np.bool_) for flag in (integer, binary)):
                raise InputError("integer and binary must be True or False, for all its elements")
            if (integer or binary) and self.part.number:
                raise InputError(ONLY_THE_ROOT)
            if binary and (upper is not None or not isinstance(lower, Real) or lower != 0):
                raise InputError("a binary variable takes no bounds; give them with integer=True")
            stages, axes, upper = self._stages, tuple(map(Axis.of, index)), 1.0 if binary else upper
            bounds = [
                self._known(stages.limit(bound, axes, sign)) for bound, sign in ((lower, -1), (upper, 1))
            ]
            if (rate := stages.own(cost, axes)).degree:
                raise InputError("a cost cannot hold a variable; give the product to objective()")
            rates = self._known(rate.spread(axes))
            columns = self.part.add_columns(ax.element_names(checked_name(name), axes), *bounds)
            self.part.add_family("variable", checked_name(name), stages.dimensions.of(axes))
            if integer or binary:
                self.part.integers += positions_of(columns).tolist()
            terms = Monomials.single(columns)
            self.part.add_objective(terms.times(rates))
            return Expression(axes, terms, stages)

    def random(self, name: str, *index: Index, default: Any = None) -> Expression:
        """Add a number, or an array of numbers, that each node of this stage has its own value of.

        Args:
            name: The name under which outcomes, branches or a table of nodes give the values.
            *index: Lists of labels, or counts. There is an element for each combination.
            default: The value at a node that gives none.

        Returns:
            The random values, as an expression.
        """
        with self.about(f"random value {name!r:.60}"):
            if isinstance(self.source, ListedOutcomes):
                raise InputError("it must be declared before the stage's outcomes are given")
            axes = tuple(map(Axis.of, index))
            ids = self.part.add_randoms(self.randoms.add(checked_name(name), axes, default))
            return Expression(axes, Monomials.single(ids, is_random=True), self._stages)

    def constraint(self, name: str, relation: Any, *, lower: Any = None, upper: Any = None) -> None:
        """Add a linear constraint, with a row for each element.

        Args:
            name: The constraint's name, under which a result has its duals.
            relation: A comparison such as `x <= 1`, or an expression with limits.
            lower, upper: The limits of an expression, which may be random.
        """
        with self.about(f"constraint {checked_name(name)!r:.60}"):
            axes, *terms = self._stages.rows(relation, lower, upper)
            self.part.add_rows(ax.element_names(checked_name(name), axes), *map(self._known, terms))
            self.part.add_family("constraint", checked_name(name), self._stages.dimensions.of(axes))

    def objective(self, expression: Any) -> None:
        """Add to the objective of each node of this stage.

        Args:
            expression: A linear or quadratic expression, whose elements are summed.
        """
        with self.about("the objective"):
            self.part.add_objective(self._known(self._stages.own(expression).terms))

    def operational(self, name: str | None = None) -> "Stage":
        """Add operational scenarios under each node of this stage. They have no successors.

        Args:
            name: Their stage's name. By default, this stage's name followed by "operations".

        Returns:
            The stage of the operational scenarios.
        """
        number = self.part.number
        siblings = (stage.part.group for stage in self._stages if stage.part.parent == number)
        if OPERATIONAL in (self.part.group, *siblings):
            raise InputError(f"stage {self.name!r} cannot have further operational scenarios")
        return self._stages.add(f"{self.name} operations" if name is None else name, number, OPERATIONAL)

    def outcomes(
        self,
        outcomes: Any,
        probabilities: Any = None,
        *,
        names: Any = None,
        by: str | None = None,
        decimal: str | None = None,
    ) -> None:
        """Give every node of the previous stage the same children.

        Args:
            outcomes: The random values: a dict of lists, a list of dicts, a dict of dicts, or a table.
            probabilities: One for each outcome, conditional on the parent. By default they are equal.
            names: One for each outcome. A node's label is the names along its path.
            by: The column that names the outcome in a long table, which also has a column for each index.
                `outcomes` is then such a table, or a dict of them by the names of random values.
            decimal: A CSV file's decimal mark, "." or ",", if it is in doubt.
        """
        with self.about("the outcomes"):
            if by is None:
                listed = self.randoms.listed(outcomes, probabilities, names, decimal)
            else:
                listed = self._long_outcomes(outcomes, probabilities, names, by, decimal)
            if not self.part.number and len(listed.values) > 1:
                raise InputError("the first stage has one node, so put a stage before it")
            self._supply(listed)

    def _long_outcomes(
        self, given: Any, probabilities: Any, names: Any, by: Any, decimal: str | None
    ) -> ListedOutcomes:
        from ooc_solver.builder.long_table import read_outcomes  # it needs pandas

        if not isinstance(by, str):
            raise InputError(f"by must be the name of a column, not {by!r:.60}")
        values, own = read_outcomes(self.randoms, given, by, decimal, probabilities is not None)
        if hasattr(probabilities, "items"):  # the outcomes' names are text, even if they are years
            by_name = {loose(str(name)): probability for name, probability in probabilities.items()}
            probabilities = by_name if by_name.keys() == set(own["name"]) else probabilities
        return described(values, own, None, probabilities, names)

    def branches(self, function: Callable[..., Any], *, batch: bool = False) -> None:
        """Have `build` get the children of each node of the previous stage from a function.

        Args:
            function: Called as `function(parent)`, and gives a dict of random values for each child.
            batch: Call the function on many parents at once. It then gives one dict of arrays, whose first
                two axes are the parents and their children.
        """
        with self.about("the branches"):
            if not callable(function) or not self.part.number:
                raise InputError("they need a function, and a stage before this one")
            self._supply((function, batch))

    def _supply(self, source: ListedOutcomes | tuple[Callable[..., Any], bool]) -> None:
        if self.source is not None:
            raise InputError("its nodes have already been given")
        self.source = source
