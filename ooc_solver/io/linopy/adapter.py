"""All that this package knows of linopy's objects. A label is linopy's number for a column or a row."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.model.classes import Names
from ooc_solver.model.families import Dimension

NEGLIGIBLE = 1e-10  # linopy leaves out such coefficients, whichever solver it calls

# linopy's status and termination condition for each of ours. Only "ok" comes with values.
_STATUSES = {
    "optimal": ("ok", "optimal"),
    "feasible": ("ok", "suboptimal"),
    "infeasible": ("warning", "infeasible"),
    "unbounded": ("warning", "unbounded"),
    "iteration_limit": ("warning", "iteration_limit"),
    "time_limit": ("warning", "time_limit"),
    "interrupted": ("aborted", "user_interrupt"),
    "stalled": ("warning", "other"),
}


class IndexedLines(NamedTuple):
    """A variable or constraint. Its vectors are flat, in C order."""

    name: str
    dimensions: tuple[Dimension, ...]
    labels: Ints  # -1 where it is masked
    lower: Floats
    upper: Floats


class Coefficients(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats

    def where(self, chosen: Any) -> "Coefficients":
        return Coefficients(self.rows[chosen], self.columns[chosen], self.values[chosen])


class LinopyObjective(NamedTuple):
    """constant + cost' x + 1/2 x' Q x, by label. Entries may repeat, and Q's are in either triangle."""

    constant: float
    cost: Coefficients  # in row 0
    Q: Coefficients


def is_model(source: object) -> bool:
    return any(kind.__module__ == "linopy.model" for kind in type(source).__mro__)


def is_maximised(model: Any) -> bool:
    return bool(model.objective.sense == "max")


def check_continuous(model: Any, relax: bool) -> None:
    for kind, found in (("is semi-continuous", model.semi_continuous), ("is in an SOS", model.variables.sos)):
        for name in found:
            raise InputError(f"the variable {name!r} {kind}, which a continuous solver cannot take")
    for name, constraint in model.constraints.items():
        if constraint.is_indicator:
            raise InputError(f"{name!r} is an indicator constraint, which a continuous solver cannot take")
    names = [name for name in (*model.binaries, *model.integers) if (model.variables[name].labels >= 0).any()]
    if names and not relax:
        raise InputError(f"the variable {names[0]!r} is integer; --relax (relax=True) takes it as continuous")
    if names:
        warnings.warn(f"relaxed the integer variable(s) {', '.join(map(repr, names))}", ModelWarning, 2)


def scenario_labels(model: Any, dimension: str | None) -> list[str]:
    """In the order in which the variables have them."""
    found: dict[str, None] = {}
    for _, variable in model.variables.items():
        if dimension in variable.labels.dims:
            found |= dict.fromkeys(_dimension(variable.labels, dimension).spelled())
    return list(found)


def spelled(labels: list[Any]) -> list[str]:
    """As `scenario_labels` would give them."""
    import pandas as pd

    return _of_index(pd.Index(labels), "").spelled()


def constraint_names(model: Any) -> set[str]:
    return set(map(str, model.constraints))


def variables(model: Any, first: str | None) -> Iterator[IndexedLines]:
    """By name, since PyPSA's order differs between processes. The dimension `first` goes first."""
    for name in sorted(model.variables, key=str):
        data = model.variables[name].data
        sizes = _sizes(data.labels, first)
        labels, lower, upper = (_flat(data[key], sizes) for key in ("labels", "lower", "upper"))
        yield IndexedLines(_checked(name), _dimensions(data.labels, sizes), labels, lower, upper)


def constraints(model: Any, first: str | None) -> Iterator[tuple[IndexedLines, Coefficients]]:
    """As `variables`, with the entries by flat index and label. A row without entries has no limits."""
    for name in sorted(model.constraints, key=str):
        data = model.constraints[name].data
        sizes = _sizes(data.labels, first)
        labels, limit, sign = (_flat(data[key], sizes) for key in ("labels", "rhs", "sign"))
        terms = data.sizes["_term"]
        columns, values = (_flat(data[key], sizes | {"_term": terms}) for key in ("vars", "coeffs"))
        kept = np.flatnonzero((columns >= 0) & (abs(values) > NEGLIGIBLE) & np.repeat(labels >= 0, terms))
        entries = Coefficients(
            (kept // max(terms, 1)).astype(np.int32), columns[kept], values[kept].astype(float)
        )
        lower, upper = np.where(sign == "<=", -np.inf, limit), np.where(sign == ">=", np.inf, limit)
        is_empty = np.bincount(entries.rows, minlength=len(labels)) == 0
        if count := np.count_nonzero(is_empty & (labels >= 0) & ((lower > 0) | (upper < 0))):
            message = (
                f"{count:,} row(s) of {name!r} have no variable and cannot hold; linopy ignores such rows"
            )
            warnings.warn(f"{message}, and so does this solver", ModelWarning, stacklevel=2)
        lower[is_empty], upper[is_empty] = -np.inf, np.inf
        yield IndexedLines(_checked(name), _dimensions(data.labels, sizes), labels, lower, upper), entries


def objective(model: Any) -> LinopyObjective:
    expression = model.objective.expression
    factors = expression.vars
    if "_factor" in factors.dims:
        first, second = factors.transpose("_factor", ...).values.reshape(2, -1)
    else:
        first, second = factors.values.ravel(), np.full(factors.size, -1)
    values = expression.coeffs.values.ravel().astype(float)
    terms = Coefficients(np.maximum(first, second), np.minimum(first, second), values)
    terms = terms.where((terms.rows >= 0) & (values != 0) & ~np.isnan(values))
    linear, products = terms.where(terms.columns < 0), terms.where(terms.columns >= 0)
    Q = products._replace(values=products.values * np.where(products.rows == products.columns, 2, 1))
    cost = Coefficients(np.zeros(len(linear.rows), np.int32), linear.rows, linear.values)
    return LinopyObjective(float(np.nansum(expression.const.values)), cost, Q)


Lookup = Callable[[str, tuple[Dimension, ...]], Floats]  # an array with these dimensions, by name


def set_status(model: Any, status: str) -> bool:
    """Forget any earlier answer. Says whether the status comes with values."""
    model.reset_solution()
    model.objective.set_value(np.nan)
    model.status, model.termination_condition = _STATUSES[status]
    return bool(model.status == "ok")


def set_answer(model: Any, value: float, primal: Lookup, duals: Lookup) -> None:
    model.objective.set_value(value)
    for name, variable in model.variables.items():
        variable.solution = _answer(name, variable.labels, primal)
    for name, constraint in model.constraints.items():
        constraint.dual = _answer(name, constraint.labels, duals)


def _answer(name: str, labels: Any, lookup: Lookup) -> Any:
    values = lookup(str(name), _dimensions(labels, labels.sizes))
    return labels.copy(deep=False, data=np.where(labels.values >= 0, values, np.nan))


def _sizes(labels: Any, first: str | None) -> dict[Any, int]:
    return {key: labels.sizes[key] for key in sorted(labels.dims, key=lambda key: key != first)}


def _flat(array: Any, sizes: dict[Any, int]) -> NDArray[Any]:
    return np.asarray(array.variable.set_dims(sizes).values).ravel()


def _dimensions(labels: Any, sizes: Mapping[Any, int]) -> tuple[Dimension, ...]:
    return tuple(_dimension(labels, key) for key in sizes)


def _dimension(array: Any, key: Any) -> Dimension:
    return _of_index(array.get_index(key), key)


def _of_index(index: Any, key: Any) -> Dimension:
    if index.nlevels == 1:
        return Dimension.of(str(key), _plain(index))
    return Dimension(
        str(key), {str(name or at): _plain(index.get_level_values(at)) for at, name in enumerate(index.names)}
    )


def _plain(index: Any) -> NDArray[Any]:
    labels = index.to_numpy()
    if labels.dtype.kind in "iufM":
        return labels.astype("M8[ns]") if labels.dtype.kind == "M" else labels
    return np.array([_checked(label) for label in labels], object)


def _checked(name: object) -> str:
    if Names.SEPARATOR in str(name):
        raise InputError(f"the name {name!r} holds a null character")
    return str(name)
