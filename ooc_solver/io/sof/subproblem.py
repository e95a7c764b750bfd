"""A subproblem of StochOptFormat: a model in MathOptFormat, some of whose variables are random."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from ooc_solver.assembly.scalars import Key, Numbers
from ooc_solver.errors import InputError

Term = tuple[float, tuple[str, ...]]  # a coefficient and its factors

_CONES = {
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-math.inf, math.inf),
    "Integer": (-math.inf, math.inf),
    "ZeroOne": (0.0, 1.0),
}


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise InputError(f"{value!r:.60} is not a number")
    return float(value)


class Subproblem:
    """`numbers` is the fixed data. Each of `random` adds a coefficient times random values to a number."""

    def __init__(self, content: Mapping[str, Any], relax: bool) -> None:
        model, self._relax = content["subproblem"], relax
        self.random_names = [str(name) for name in content.get("random_variables", ())]
        self.numbers: Numbers = defaultdict(float)
        self.random: list[tuple[Key, float, tuple[str, ...]]] = []
        self.integers: list[str] = []
        self._randoms, self._rows = set(self.random_names), set[str]()
        for variable in model["variables"]:
            if (name := str(variable["name"])) not in self._randoms:
                self.numbers["lower", name], self.numbers["upper", name] = -math.inf, math.inf
        self.states = {
            state: (self._column(ends["in"]), self._column(ends["out"]))
            for state, ends in content["state_variables"].items()
        }
        self.sense = model["objective"]["sense"]
        if self.sense not in ("min", "max", "feasibility"):
            raise InputError(f"the sense {self.sense!r:.60} is not min, max or feasibility")
        if self.sense != "feasibility":
            (terms,) = _functions(model["objective"]["function"])
            for coefficient, factors in terms:
                self._add(("objective", *sorted(self._columns(factors))), coefficient, factors)
        for count, constraint in enumerate(model.get("constraints", ()), 1):
            self._constraint(str(constraint.get("name") or f"constraint {count}"), constraint)

    def _column(self, name: str) -> str:
        if ("lower", name) not in self.numbers:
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
        lower, upper = _limits(domain)
        is_bound, listed = function["type"] in ("Variable", "VectorOfVariables"), _functions(function)
        if domain["type"] in ("Integer", "ZeroOne"):
            self.integers.append(function.get("name", name))
            if not self._relax:
                raise InputError(
                    f"{self.integers[-1]!r} is integer; --relax solves the continuous relaxation"
                )
        for at, terms in enumerate(listed, 1):
            if not is_bound:
                self._row(name if len(listed) == 1 else f"{name}[{at}]", terms, lower, upper)
            for column in self._columns(terms[0][1]) if is_bound else ():
                self.numbers["lower", column] = max(self.numbers["lower", column], lower)
                self.numbers["upper", column] = min(self.numbers["upper", column], upper)

    def _row(self, name: str, terms: list[Term], lower: float, upper: float) -> None:
        row = f"{name} ({len(self._rows) + 1})" if name in self._rows else name
        self._rows.add(row)
        limits: Numbers = {("row_lower", row): lower, ("row_upper", row): upper}
        self.numbers.update(limits)
        for coefficient, factors in terms:
            if len(columns := self._columns(factors)) > 1:
                raise InputError(f"the constraint {name!r} is quadratic, and constraints must be linear")
            if columns:
                self._add(("body", row, *columns), coefficient, factors)
            for key, limit in () if columns else limits.items():
                self._add(key, -coefficient * math.isfinite(limit), factors)


def _limits(domain: Mapping[str, Any]) -> tuple[float, float]:
    kind = domain["type"]
    if kind in _CONES:
        return _CONES[kind]
    if kind == "EqualTo":
        return number(domain["value"]), number(domain["value"])
    if kind not in ("LessThan", "GreaterThan", "Interval"):
        raise InputError(f"the set {kind!r:.60} is not supported: constraints must be linear")
    lower = -math.inf if kind == "LessThan" else number(domain["lower"])
    return lower, math.inf if kind == "GreaterThan" else number(domain["upper"])


def _term(term: Mapping[str, Any]) -> Term:
    if "variable" in term:
        return number(term["coefficient"]), (str(term["variable"]),)
    pair = str(term["variable_1"]), str(term["variable_2"])
    return number(term["coefficient"]) / (1 + (pair[0] == pair[1])), pair  # the form is x'Qx / 2


def _terms(function: Mapping[str, Any]) -> Iterator[Any]:
    for key in ("terms",) if "Affine" in function["type"] else ("affine_terms", "quadratic_terms"):
        yield from function[key]


def _functions(function: Mapping[str, Any]) -> list[list[Term]]:
    """The terms of each output."""
    kind = function["type"]
    if kind in ("Variable", "VectorOfVariables"):
        return [[(1.0, (str(name),))] for name in function.get("variables") or [function["name"]]]
    if kind in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        return [[*map(_term, _terms(function)), (number(function["constant"]), ())]]
    if kind not in ("VectorAffineFunction", "VectorQuadraticFunction"):
        raise InputError(f"the function {kind!r:.60} is not supported: only linear and quadratic ones are")
    outputs: dict[int, list[Term]] = {at: [(number(c), ())] for at, c in enumerate(function["constants"], 1)}
    for term in _terms(function):
        outputs[term["output_index"]].append(_term(term["scalar_term"]))
    return list(outputs.values())
