"""Arrays of linear and quadratic expressions, whose coefficients may be random."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, NoReturn

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.terms import Monomials
from ooc_solver.builder import axes as ax
from ooc_solver.builder.axes import Axes, Axis
from ooc_solver.builder.contraction import contract, make_pandas_defer
from ooc_solver.errors import InputError

Sense = Literal["<=", ">=", "=="]
_MIRRORED: dict[Sense, Sense] = {"<=": ">=", ">=": "<=", "==": "=="}


class Expression:
    """What `variable` and `random` give, and all that arithmetic makes of them."""

    __array_ufunc__ = None  # so that NumPy and pandas leave the arithmetic to this class
    __pandas_priority__ = 10_000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, axes: Axes, terms: Monomials, owner: object = None) -> None:
        self.axes, self.terms, self.owner = axes, terms, owner
        make_pandas_defer(Expression)  # here, since pandas may be imported at any time

    @classmethod
    def of(cls, value: Any, like: Axes = ()) -> "Expression":
        """Values by label are put in the order of the axes `like`."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, list | tuple) and any(isinstance(item, Expression) for item in value):
            return cls._stack([cls.of(item) for item in value])
        if ax.is_keyed(value):
            return cls(like, Monomials.constant(ax.values_on(value, like)))
        values = ax.plain_values(value)
        return cls(tuple(map(Axis.plain, values.shape)), Monomials.constant(values))

    @classmethod
    def _stack(cls, items: list["Expression"]) -> "Expression":
        if any(item.axes for item in items):
            raise InputError("a list may hold single expressions, but not indexed ones")
        terms = Monomials.join([item.terms._replace(at=item.terms.at + at) for at, item in enumerate(items)])
        return cls((Axis.plain(len(items)),), terms, _owner(*items))

    @property
    def shape(self) -> tuple[int, ...]:
        return ax.shape_of(self.axes)

    @property
    def degree(self) -> int:
        return int(self.terms.degrees.max(initial=0))

    def __repr__(self) -> str:
        return f"<Expression over {ax.describe(self.axes)}, {len(self.terms.at)} term(s)>"

    def __bool__(self) -> NoReturn:
        raise InputError("an expression has no value while the model is written, so it cannot decide an `if`")

    def _like(self, axes: Axes, terms: Monomials) -> "Expression":
        return Expression(axes, terms, self.owner)

    def _elements(self, axes: Axes, elements: Ints) -> "Expression":
        return self._like(axes, self.terms.take(elements.ravel()))

    def spread(self, axes: Axes) -> Monomials:
        """Its terms for each element of an array that has at least its axes."""
        own = self._in_order_of(axes)
        found, _, elements = ax.align(axes, own.axes, may_grow=False)
        if ax.shape_of(found) != ax.shape_of(axes):
            raise InputError(f"values over {ax.describe(self.axes)} do not fit {ax.describe(axes)}")
        return own.terms.take(elements)

    def numbers_on(self, axes: Axes) -> Floats:
        """Its value for each element of an array that has at least its axes."""
        if not self._is_constant:
            raise InputError("expected numbers, not an expression with variables or random values")
        terms, shape = self.spread(axes), ax.shape_of(axes)
        return np.bincount(terms.at, terms.coefficients, math.prod(shape)).astype(float).reshape(shape)

    @property
    def _is_constant(self) -> bool:
        return not (self.degree or self.terms.is_random.any())

    def _in_order_of(self, axes: Axes) -> "Expression":
        """With its movable axes in the order of those that have the same labels."""
        ordered = self
        for place, axis in enumerate(self.axes):
            if not axis.is_movable or any(map(axis.is_like, axes)):
                continue
            for other in axes:
                if other.origin == "declared" and other.positions.keys() == axis.positions.keys():
                    elements = ax.numbering(self.axes).take([axis.positions[n] for n in other.labels], place)
                    moved = replace(axis, labels=other.labels)
                    ordered = ordered._elements(
                        (*ordered.axes[:place], moved, *ordered.axes[place + 1 :]), elements
                    )
                    break
        return ordered

    def __getitem__(self, key: Any) -> "Expression":
        is_label = bool(self.axes) and ax.is_hashable(key) and key in self.axes[0].positions
        keys = key if isinstance(key, tuple) and not is_label else (key,)
        if sum(part is not None for part in keys) > len(self.axes):
            raise InputError(f"{key!r:.60} has more parts than the index {ax.describe(self.axes)}")
        rest, kept, picks = iter(self.axes), list[Axis](), list[Ints]()
        for part in keys:
            if part is None:
                kept.append(Axis.plain(1, is_inserted=True))
                continue
            positions, selected = _select(next(rest), part)
            picks.append(positions)
            kept += [] if selected is None else [selected]
        for axis in rest:
            kept.append(axis)
            picks.append(np.arange(len(axis)))
        elements = np.ravel_multi_index(np.ix_(*picks), self.shape) if picks else np.zeros(1, int)
        return self._elements(tuple(kept), np.asarray(elements))

    def __iter__(self) -> Iterator["Expression"]:
        if not self.axes:
            raise TypeError("an expression without an index has no elements")
        return (self._elements(self.axes[1:], elements) for elements in ax.numbering(self.axes))

    def sum(self, over: Any = None, *, axis: Any = None, out: None = None) -> "Expression":
        """Sum over all elements, or over one index.

        Args:
            over: The index, by its name, its labels or its position. By default, all indexes.
            axis, out: Passed by `np.sum`. `axis` is the same as `over`, and `out` is not used.

        Returns:
            The sum, as an expression over the remaining indexes.
        """
        over = axis if over is None else over
        if over is None:
            return self._like((), self.terms._replace(at=np.zeros_like(self.terms.at)))
        place = self._place(over)
        kept = self.axes[:place] + self.axes[place + 1 :]
        targets = np.broadcast_to(np.expand_dims(ax.numbering(kept), place), self.shape)
        return self._like(kept, self.terms.moved(targets.ravel()[self.terms.at]))

    def _place(self, index: Any) -> int:
        if isinstance(index, Integral):
            places = [p for p in range(len(self.axes)) if int(index) in (p, p - len(self.axes))]
        elif isinstance(index, str):
            places = [place for place, axis in enumerate(self.axes) if axis.name == index]
        else:
            wanted = Axis.of(index)
            places = [place for place, axis in enumerate(self.axes) if axis.labels == wanted.labels]
            places = [place for place in places if self.axes[place].name == wanted.name is not None] or places
        if len(places) != 1:
            fault = "fits several indexes" if places else "is no index"
            raise InputError(f"{index!r:.60} {fault} of {ax.describe(self.axes)}; give its place, from 0")
        return places[0]

    def previous(self, over: Any = -1, first: Any = None) -> "Expression":
        """Shift the elements by one along an index.

        Args:
            over: The index, by its name, its labels or its position. By default, the last index.
            first: The predecessor of the first element. By default, the last element.

        Returns:
            Each element's predecessor, as an expression of the same shape.
        """
        place, numbers = self._place(over), ax.numbering(self.axes)
        shifted = self._elements(self.axes, np.roll(numbers, 1, place))
        if first is None:
            return shifted
        others, heads = self.axes[:place] + self.axes[place + 1 :], numbers.take(0, place).ravel()
        start = Expression.of(first, others)
        begun = start.spread(others)
        terms = [shifted.terms.select(~np.isin(shifted.terms.at, heads)), begun.moved(heads[begun.at])]
        return Expression(self.axes, Monomials.join(terms), _owner(self, start))

    def _paired(self, value: Any, may_grow: bool) -> tuple[Axes, Monomials, Monomials, object]:
        other = Expression.of(value, self.axes)._in_order_of(self.axes)
        ordered = self._in_order_of(other.axes)
        axes, own, theirs = ax.align(ordered.axes, other.axes, may_grow)
        return axes, ordered.terms.take(own), other.terms.take(theirs), _owner(self, other)

    def __add__(self, other: Any) -> "Expression":
        axes, left, right, owner = self._paired(other, may_grow=False)
        return Expression(axes, Monomials.join([left, right]), owner)

    def __mul__(self, other: Any) -> "Expression":
        axes, left, right, owner = self._paired(other, may_grow=True)
        product = Expression(axes, left.times(right), owner)
        if product.degree > 2:
            raise InputError("a product of three variables is neither linear nor quadratic")
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __pos__(self) -> "Expression":
        return self

    def __neg__(self) -> "Expression":
        return self._like(self.axes, self.terms.scaled(-1.0))

    def __sub__(self, other: Any) -> "Expression":
        return self + -Expression.of(other, self.axes)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            return self * other.__rtruediv__(1.0)
        return self * _reciprocal(
            ax.values_on(other, self.axes) if ax.is_keyed(other) else ax.plain_values(other)
        )

    def __rtruediv__(self, other: Any) -> "Expression":
        if not self._is_constant:
            raise InputError(
                "only numbers can divide; multiply out a variable, or make a reciprocal the random value"
            )
        return self._like(self.axes, Monomials.constant(_reciprocal(self.numbers_on(self.axes)))) * other

    def __pow__(self, power: Any) -> "Expression":
        if not isinstance(power, int | float) or power not in (1, 2):
            raise InputError(f"a power must be 1 or 2, not {power!r}")
        return self * self if power == 2 else self

    def __matmul__(self, other: Any) -> "Expression":
        """Sums over its last index and the other's first, unless the other's labels say which."""
        if _is_matrix(other):
            transposed = other.T if hasattr(other, "T") else ax.plain_values(other).T
            return self._like(*contract(transposed, self.axes, self.terms, is_left=False)[:2])
        if len(self.axes) > 1 and _is_series(other) and not set(self.axes[-1].labels) <= set(other.index):
            return self.__rmatmul__(other)
        right = Expression.of(other, self.axes[-1:])
        if not self.axes or len(right.axes) != 1 or not self.axes[-1].fits(right.axes[0]):
            raise InputError(f"@ cannot join {ax.describe(self.axes)} and {ax.describe(right.axes)}")
        return (self * right._like((Axis.plain(len(right.axes[0])),), right.terms)).sum(-1)

    def __rmatmul__(self, other: Any) -> "Expression":
        if _is_matrix(other):
            return self._like(*contract(other, self.axes, self.terms, is_left=True)[:2])
        if len(self.axes) < 2:
            return self @ other
        row = other.to_frame(0).T if _is_series(other) else ax.plain_values(other)[None]
        if row.ndim != 2:
            raise InputError(f"@ takes a vector or a matrix, not an array of shape {row.shape[1:]}")
        axes, terms, place = contract(row, self.axes, self.terms, is_left=True)
        return self._like(axes[:place] + axes[place + 1 :], terms)

    def _compared(self, value: Any, sense: Sense) -> "Relation":
        other = Expression.of(value, self.axes)
        if other.degree and not self.degree:  # so that a dual is by the side that holds the data
            return Relation(other - self, _MIRRORED[sense])
        return Relation(self - other, sense)

    def __le__(self, other: Any) -> "Relation":
        return self._compared(other, "<=")

    def __ge__(self, other: Any) -> "Relation":
        return self._compared(other, ">=")

    def __eq__(self, other: Any) -> "Relation":  # type: ignore[override]
        return self._compared(other, "==")

    def __ne__(self, other: Any) -> NoReturn:
        raise InputError(
            "expressions compare with <=, >= and ==, but not <, > or !=, and so have no max or min"
        )

    def __abs__(self) -> NoReturn:
        raise InputError("abs is not linear; add a variable that is at least both x and -x")

    __lt__ = __gt__ = __ne__


@dataclass(frozen=True, eq=False)
class Relation:
    """`difference` compared with zero."""

    difference: Expression
    sense: Sense

    def __bool__(self) -> NoReturn:
        raise InputError(
            "Python cannot chain two comparisons here; write constraint(name, x, lower=, upper=)"
        )


def _owner(*items: Expression) -> object:
    owners = {item.owner for item in items} - {None}
    if len(owners) > 1:
        raise InputError("an expression joins variables of two models")
    return next(iter(owners), None)


def _reciprocal(values: Floats) -> Floats:
    if not values.all():
        raise InputError("an expression is divided by zero")
    return 1 / values


def _is_series(value: Any) -> bool:
    return hasattr(value, "to_frame") and ax.is_keyed(value)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
    return getattr(value, "ndim", 0) == 2


def _select(axis: Axis, key: Any) -> tuple[Ints, Axis | None]:
    """The positions that a label, a slice or a list picks, and the axis that is left."""
    if isinstance(key, slice):
        if key == slice(None):
            return np.arange(len(axis)), axis
        if not all(end is None or isinstance(end, Integral) for end in (key.start, key.stop, key.step)):
            raise InputError("a slice counts positions; give a list to choose by label")
        for end in (key.start, key.stop) if axis.has_numbers else ():
            if end is not None and (abs(end) > len(axis) or axis.positions.get(end, end) != end):
                raise InputError(
                    f"a slice counts positions, but {end} could be meant as a label of {axis}; "
                    "give a list of labels, as in x[labels[1:]]"
                )
        positions = np.arange(len(axis))[key]
    elif isinstance(key, list | range) or getattr(key, "ndim", 0) == 1:
        if len(key) and all(isinstance(item, bool | np.bool_) for item in key):
            if not ax.is_keyed(key) and len(key) != len(axis):
                raise InputError(f"a mask of {len(key)} values does not fit {axis}, which has {len(axis)}")
            positions = np.flatnonzero(ax.values_on(key, (axis,)))
        else:
            positions = np.array([axis.find(item) for item in key], int)
    else:
        return np.array([axis.find(key)]), None
    if axis.origin == "plain":
        return positions, Axis.plain(len(positions), axis.is_inserted)
    return positions, axis.at(positions)
