"""The random values of a stage, and the ways in which a user gives them for a list of nodes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.builder import axes as ax
from ooc_solver.builder.axes import Axes
from ooc_solver.errors import InputError, context
from ooc_solver.io.tables.table import UserTable, is_table
from ooc_solver.model.naming import suggestion

PROBABILITY = ("probability", "prob", "conditional probability")  # a table's names for it
RESERVED = ("probability", "name", "node", "parent", "operational")
_WEIGHTS = ("p", "weight", "weights", "count", "frequency", "freq", "chance", "likelihood", "probabilities")


class Random(NamedTuple):
    axes: Axes
    span: slice  # in a node's row of values
    default: Floats | None


class ListedOutcomes(NamedTuple):
    values: Floats
    probabilities: Floats
    names: list[str] | None


class Randoms(dict[str, Random]):
    def __init__(self) -> None:
        super().__init__()
        self.elements: list[str] = []
        self.defaults = np.zeros(0)  # NaN where there is none

    def add(self, name: str, axes: Axes, default: Any) -> list[str]:
        """Declare a random value, and return the names of its elements."""
        if name in RESERVED or name in self:
            raise InputError(
                "the name is taken" + f": {', '.join(RESERVED)} describe nodes" * (name not in self)
            )
        names, values = ax.element_names(name, axes), None if default is None else ax.values_on(default, axes)
        self[name] = Random(axes, slice(len(self.elements), len(self.elements) + len(names)), values)
        self.elements += names
        self.defaults = np.append(self.defaults, np.full(len(names), np.nan) if values is None else values)
        return names

    def check_keys(self, keys: Any) -> None:
        for key in set(keys) - self.keys() - {"probability", "name"}:
            for name in (name for name, random in self.items() if key in self.elements[random.span]):
                raise InputError(
                    f"{key!r:.60} is one element; give all of {name!r} for each outcome, as a list or a dict "
                    "by label. Only a table has a column for each element"
                )
            known = [*self, "probability", "name"]
            raise InputError(f"{key!r:.60} is no random value of this stage{suggestion(key, known)}")

    def of_dicts(self, outcomes: Sequence[Mapping[str, Any]]) -> Floats:
        """A row of values for each outcome."""
        self.check_keys(set().union(*outcomes))
        values = np.empty((len(outcomes), len(self.elements)))
        for name, random in self.items():
            given = [outcome.get(name, random.default) for outcome in outcomes]
            with context(repr(name)):
                values[:, random.span] = _stacked(given, random.axes)
        return values

    def listed(self, given: Any, probabilities: Any, names: Any, decimal: str | None) -> ListedOutcomes:
        """From a list of dicts, a dict of lists or a table."""
        if is_table(given):
            values, own = self._of_table(given, decimal, probabilities is not None)
        else:
            dicts = _as_dicts(given)
            self._check_nesting(given, dicts)
            values = self.of_dicts(dicts)
            own = {key: [d.get(key) for d in dicts] for key in RESERVED[:2] if any(key in d for d in dicts)}
        return described(values, own, given, probabilities, names)

    def _check_nesting(self, given: Any, dicts: list[Mapping[str, Any]]) -> None:
        for outcome in dicts if isinstance(given, Mapping) else ():
            name = outcome.get("name")
            if isinstance(name, str) and name in self and name in given and self.keys().isdisjoint(outcome):
                raise InputError(
                    f"a dict of dicts has the outcomes' names outside, but {name!r} is a random value; "
                    f"write {{{name!r}: [...]}}, with an item for each outcome"
                )

    def _of_table(
        self, source: Any, decimal: str | None, has_probabilities: bool
    ) -> tuple[Floats, dict[str, list[Any]]]:
        numeric = [*self.elements, *PROBABILITY]
        table = UserTable(source, [*numeric, "name"], numeric, decimal)
        self._refuse_long(table)
        self.check_columns(table)
        places = table.find_optional(self.elements)
        probability, name = table.find(*PROBABILITY), table.find("name")
        if probability is None and not has_probabilities:
            refuse_unnamed_probabilities(table)
        blocks, own = [np.zeros((0, len(places)))], dict[str, list[Any]]()
        for rows in table.batches():
            blocks.append(self.completed(table.matrix(rows, places), table, rows.lines))
            if probability is not None:
                found = table.numbers(rows, probability)
                for row in np.flatnonzero(~np.isfinite(found)):
                    raise table.error(rows.lines[int(row)], "the probability is missing, or is infinite")
                own.setdefault("probability", []).extend(found.tolist())
            if name is not None:
                own.setdefault("name", []).extend(table.texts(rows, name))
        return np.concatenate(blocks), own

    def _refuse_long(self, table: UserTable) -> None:
        for name, (axes, span, default) in self.items():
            has_indexes = bool(axes) and all(axis.name in table.header for axis in axes)
            if (
                has_indexes
                and default is None
                and all(table.find(own) is None for own in self.elements[span])
            ):
                raise InputError(
                    f"{table.label} has a column for each index of {name!r}, so it is a long table; "
                    "pass by= with the column that names the outcomes"
                )

    def check_columns(self, table: UserTable) -> None:
        """Require a column for each element that has no default."""
        for at in np.flatnonzero(np.isnan(self.defaults)):
            table.require(self.elements[at])

    def completed(self, values: Floats, table: UserTable, lines: Sequence[int]) -> Floats:
        values = np.where(np.isnan(values), self.defaults, values)
        for row, at in np.argwhere(np.isnan(values))[:1]:
            raise table.error(lines[row], f"there is no value for {self.elements[at]!r}")
        return values


def described(
    values: Floats, own: dict[str, list[Any]], given: Any, probabilities: Any, names: Any
) -> ListedOutcomes:
    """With names and probabilities: the `own` of what was `given`, or those passed beside it."""
    if not (count := len(values)):
        raise InputError("there is no outcome")
    for key, other in (("name", names), ("probability", probabilities)):
        if other is not None and key in own:
            raise InputError(f"each outcome's {key} is given twice")
        if other is not None:
            own[key] = _in_order(other, key, own.get("name"), _labels_of(given), range(count))
        if key in own and (found := sum(item is not None for item in own[key])) != count:
            raise InputError(f"there are {count} outcomes, but a {key} for {found}")
    index = list(given.index) if hasattr(given, "iloc") else []
    if len(set(index)) == len(index) == count and all(isinstance(label, str) for label in index):
        own.setdefault("name", index)
    labels = [str(name) for name in own["name"]] if "name" in own else None
    if labels and len(set(labels)) < count:
        raise InputError("two outcomes have the same name")
    return ListedOutcomes(values, as_probabilities(own.get("probability", [1 / count] * count)), labels)


def refuse_unnamed_probabilities(table: UserTable) -> None:
    """Equal probabilities would be a wrong guess beside an unused column that looks like weights."""
    totals = dict.fromkeys(table.unused(), 0.0)
    for rows in table.batches() if totals else ():
        for place in list(totals):
            try:
                totals[place] += table.numbers(rows, place).sum()
            except InputError:
                del totals[place]
    for place, total in totals.items():
        if np.isclose(total, [1, 100], rtol=0.02).any() or table.header[place].casefold() in _WEIGHTS:
            raise InputError(
                f"{table.label}: no column is named 'probability', but {table.header[place]!r:.60} sums to "
                f"{total:.4g}; rename it, or pass the probabilities"
            )


def as_probabilities(given: Any) -> Floats:
    with context("probability"):
        values = ax.plain_values(given)
        if values.ndim != 1:
            raise InputError("expected one number for each outcome")
    return values


def _labels_of(given: Any) -> list[Any] | None:
    """The outcomes' labels: the index of a DataFrame, or that of the first labelled column in a dict."""
    columns = given.values() if isinstance(given, Mapping) else [given] * hasattr(given, "iloc")
    for column in filter(ax.is_keyed, columns):
        return list(column.index if hasattr(column, "iloc") else column)
    return None


def _in_order(values: Any, subject: str, *orders: Iterable[Any] | None) -> list[Any]:
    """An item for each outcome. Labelled ones follow the first order that has their labels."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{subject!r} needs an item for each outcome, not {values!r:.60}")
    if not hasattr(values, "items"):
        return list(values)
    pairs = list(getattr(values, "iterrows", values.items)())
    labels, by_label = [label for label, _ in pairs], dict(pairs)
    for order in (list(order) for order in orders if order is not None):
        if order == labels:
            return [item for _, item in pairs]
        if len(by_label) == len(labels) == len(order) and set(order) == set(labels):
            return [by_label[label] for label in order]
    if isinstance(values, Mapping) or labels != list(range(len(labels))):
        raise InputError(
            f"the labels of {subject!r}, such as {labels[:1]}, are not the outcomes'; give a list"
        )
    return [item for _, item in pairs]


def _as_dicts(given: Any) -> list[Mapping[str, Any]]:
    try:
        if not isinstance(given, Mapping):
            dicts = list(given)
        elif given and all(isinstance(inner, Mapping) for inner in given.values()):
            dicts = [{"name": name, **inner} for name, inner in given.items()]
        else:
            labels = _labels_of(given)
            columns = [_in_order(values, name, labels) for name, values in given.items()]
            dicts = [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
    except InputError:
        raise
    except ValueError:
        counts = ", ".join(f"{len(values)} in {name!r}" for name, values in given.items())
        raise InputError(f"the number of outcomes is {counts}") from None
    except TypeError:
        dicts = [None]
    if not all(isinstance(outcome, Mapping) for outcome in dicts):
        raise InputError("expected a list of dicts, a dict of dicts by name, a dict of lists, or a table")
    return dicts


def _stacked(given: list[Any], axes: Axes) -> Floats:
    shape, flat = (len(given), *ax.shape_of(axes)), (len(given), ax.numbering(axes).size)
    if any(value is None for value in given):
        raise InputError("an outcome has no value for it, and it has no default")
    if given and not ax.is_keyed(given[0]):
        with suppress(InputError):
            if (values := ax.plain_values(given)).shape == shape:
                return values.reshape(flat)
    return np.array([ax.values_on(value, axes) for value in given]).reshape(flat)
