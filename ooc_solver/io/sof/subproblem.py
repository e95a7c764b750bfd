"""A subproblem of StochOptFormat: a model in MathOptFormat, some of whose variables are random."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from ooc_solver.assembly.scalars import BOUNDS, Key, Numbers
from ooc_solver.errors import InputError
from ooc_solver.io.sof.values import distinct, number, optional
from ooc_solver.model.integers import RELAXING

Term = tuple[float, tuple[str, ...]]  # a coefficient and its factors

_CONES = {
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-math.inf, math.inf),
    "Integer": (-math.inf, math.inf),
    "ZeroOne": (0.0, 1.0),
}
_BOUNDED = ("Variable", "SingleVariable", "VectorOfVariables")


class Subproblem:
    """`numbers` is the fixed data. Each of `random` adds a coefficient times random values to a number.

    SDDP.jl fixes incoming states and random variables anew for each solve, whatever they were fixed at.
    So `overwritten` has the values that the file fixes incoming states at, and `ranges` the bounds that it
    gives to random variables; neither is a constraint.
    """

    def __init__(self, content: Mapping[str, Any], relax: bool) -> None:
        model, self._relax = content["subproblem"], relax
        self.random_names = distinct(optional(content, "random_variables", ()), "random variable")
        self.numbers: Numbers = defaultdict(float)
        self.random: list[tuple[Key, float, tuple[str, ...]]] = []
        self.integers: list[str] = []
        self.overwritten: dict[str, float] = {}
        self.ranges: list[tuple[str, float, float]] = []
        self._randoms, self._rows = set(self.random_names), set[str]()
        for name in distinct((variable["name"] for variable in model["variables"]), "variable"):
            if name not in self._randoms:
                self.numbers["lower", name], self.numbers["upper", name] = -math.inf, math.inf
        self.states = {
            state: (self._column(ends["in"]), self._outgoing(ends["out"]))
            for state, ends in content["state_variables"].items()
        }
        self._incoming = set(distinct((ends[0] for ends in self.states.values()), "incoming state"))
        constraints = optional(model, "constraints", ())
        self._parameters = {
            name: number(own["set"]["value"])
            for own in constraints
            if _kind(own["set"]) == "Parameter" and _kind(own["function"]) in _BOUNDED
            for name in _variables(own["function"])
            if name not in self._incoming and name not in self._randoms
        }
        self.sense = model["objective"]["sense"]
        if self.sense not in ("min", "max", "feasibility"):
            raise InputError(f"the sense {self.sense!r:.60} is not min, max or feasibility")
        if self.sense != "feasibility":
            terms, *others = _functions(model["objective"]["function"])
            if others:
                raise InputError("it has several objectives")
            for coefficient, factors in map(self._substituted, terms):
                self._add(("objective", *sorted(self._columns(factors))), coefficient, factors)
        for count, constraint in enumerate(constraints, 1):
            self._constraint(str(constraint.get("name") or f"constraint {count}"), constraint)

    def decides(self, name: str) -> bool:
        return ("lower", name) in self.numbers and name not in self._randoms

    def _outgoing(self, name: str) -> str:
        """A random variable is passed on by a column that is fixed at its value."""
        if name in self._randoms and ("lower", name) not in self.numbers:
            for field in BOUNDS:
                self._add((field, name), 1.0, (name,))
        return name if name in self._randoms else self._column(name)

    def _substituted(self, term: Term) -> Term:
        """A parameter is a number, so its product with a variable is linear."""
        coefficient, factors = term
        coefficient *= math.prod(self._parameters.get(name, 1.0) for name in factors)
        return coefficient, tuple(name for name in factors if name not in self._parameters)

    def _column(self, name: str) -> str:
        if not self.decides(name):
            raise InputError(f"{name!r:.60} is not among its variables, or is random")
        return name

    def _columns(self, factors: tuple[str, ...]) -> list[str]:
        return [self._column(name) for name in factors if name not in self._randoms]

    def _add(self, key: Key, coefficient: float, factors: tuple[str, ...]) -> None:
        randoms = tuple(name for name in factors if name in self._randoms)
        self.numbers[key] += 0.0 if randoms else coefficient
        self.random += [(key, coefficient, randoms)] * bool(randoms)

    def _constraint(self, name: str, constraint: Mapping[str, Any]) -> None:
        function, domain = constraint["function"], constraint["set"]
        listed, kind = _functions(function), _kind(domain)
        limits, is_bound = _limits(domain, len(listed)), _kind(function) in _BOUNDED
        if kind in ("Integer", "ZeroOne"):
            self.integers += _variables(function) if is_bound else [name]
            if not self._relax and not (is_bound and all(map(self.decides, _variables(function)))):
                raise InputError(
                    f"{self.integers[-1]!r} is integer, but is not a decision variable; {RELAXING}"
                )
        for at, (terms, (lower, upper)) in enumerate(zip(listed, limits, strict=True), 1):
            if is_bound:
                self._bound(terms[0][1][0], lower, upper, kind in ("EqualTo", "Parameter"))
            else:
                self._row(name if len(listed) == 1 else f"{name}[{at}]", terms, lower, upper)

    def _bound(self, name: str, lower: float, upper: float, is_fixed: bool) -> None:
        if name in self._randoms:
            self.ranges += [(name, lower, upper)] * (not is_fixed)
        elif is_fixed and name in self._incoming:
            self.overwritten[name] = lower
        else:
            column = self._column(name)
            self.numbers["lower", column] = max(self.numbers["lower", column], lower)
            self.numbers["upper", column] = min(self.numbers["upper", column], upper)

    def _row(self, name: str, terms: list[Term], lower: float, upper: float) -> None:
        row = f"{name} ({len(self._rows) + 1})" if name in self._rows else name
        self._rows.add(row)
        limits: Numbers = {("row_lower", row): lower, ("row_upper", row): upper}
        self.numbers.update(limits)
        for coefficient, factors in map(self._substituted, terms):
            if len(columns := self._columns(factors)) > 1:
                raise InputError(f"the constraint {name!r} is quadratic, and constraints must be linear")
            if columns:
                self._add(("body", row, *columns), coefficient, factors)
            for key, limit in () if columns else limits.items():
                self._add(key, -coefficient * math.isfinite(limit), factors)


def _kind(item: Mapping[str, Any]) -> str:
    """MathOptFormat had `head` for `type` up to its version 0.4."""
    return str(item["head" if "head" in item else "type"])


def _variables(function: Mapping[str, Any]) -> list[str]:
    if _kind(function) == "VectorOfVariables":
        return list(map(str, function["variables"]))
    return [str(function["variable" if "variable" in function else "name"])]


def _limit(value: Any, open_end: float) -> float:
    """JSON has no infinity, so Julia writes null."""
    return open_end if value in (None, open_end) else number(value)


def _limits(domain: Mapping[str, Any], count: int) -> list[tuple[float, float]]:
    """The lower and upper limit of each of `count` outputs."""
    kind = _kind(domain)
    if kind in _CONES:
        return [_CONES[kind]] * count
    if kind in ("EqualTo", "Parameter"):
        return [(number(domain["value"]), number(domain["value"]))] * count
    if kind == "HyperRectangle":
        pairs = zip(domain["lower"], domain["upper"], strict=True)
        return [(_limit(lower, -math.inf), _limit(upper, math.inf)) for lower, upper in pairs]
    if kind not in ("LessThan", "GreaterThan", "Interval"):
        raise InputError(f"the set {kind!r:.60} is not supported: constraints must be linear")
    lower = -math.inf if kind == "LessThan" else _limit(domain["lower"], -math.inf)
    return [(lower, math.inf if kind == "GreaterThan" else _limit(domain["upper"], math.inf))] * count


def _term(term: Mapping[str, Any]) -> Term:
    if "variable" in term:
        return number(term["coefficient"]), (str(term["variable"]),)
    pair = str(term["variable_1"]), str(term["variable_2"])
    return number(term["coefficient"]) / (1 + (pair[0] == pair[1])), pair  # the form is x'Qx / 2


def _terms(function: Mapping[str, Any]) -> Iterator[Any]:
    for key in ("terms",) if "Affine" in _kind(function) else ("affine_terms", "quadratic_terms"):
        yield from function[key]


def _functions(function: Mapping[str, Any]) -> list[list[Term]]:
    """The terms of each output."""
    kind = _kind(function)
    if kind in _BOUNDED:
        return [[(1.0, (name,))] for name in _variables(function)]
    if kind in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        return [[*map(_term, _terms(function)), (number(function["constant"]), ())]]
    if kind not in ("VectorAffineFunction", "VectorQuadraticFunction"):
        raise InputError(f"the function {kind!r:.60} is not supported: only linear and quadratic ones are")
    outputs: dict[int, list[Term]] = {at: [(number(c), ())] for at, c in enumerate(function["constants"], 1)}
    for term in _terms(function):
        outputs[term["output_index"]].append(_term(term["scalar_term"]))
    return list(outputs.values())
