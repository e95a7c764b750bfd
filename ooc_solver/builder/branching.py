"""A stage's nodes from a function of their parents, which is called once for each, in order."""

from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.levels import BATCH_VALUES, Level, SpooledLevel
from ooc_solver.builder import axes as ax
from ooc_solver.builder.randoms import Randoms, as_probabilities
from ooc_solver.errors import InputError, context
from ooc_solver.model.naming import suggestion

Path = Sequence[tuple[Randoms, Level]]  # from the parents' class up to the root's


class Parents:
    """A run of nodes. `parents[name]` has each one's latest value of that name, along the first axis."""

    def __init__(self, path: Path, index: Ints) -> None:
        self.index, self._path = index, path
        self._values: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._values:
            found = next(((own[name], level) for own, level in self._path if name in own), None)
            if found is None:
                known = [known for own, _ in self._path for known in own]
                raise InputError(f"no earlier stage has a random value {name!r}{suggestion(name, known)}")
            random, level = found
            values = level.values(self._path[0][1].ancestors(self.index, level))[:, random.span]
            self._values[name] = values.reshape(len(self), *ax.shape_of(random.axes))
        return self._values[name]


class Parent:
    """One node. `parent[name]` is its latest value of that name: a float, or an array if it is indexed."""

    def __init__(self, run: Parents, at: int) -> None:
        self.index, self._run, self._at = int(run.index[at]), run, at

    def __getitem__(self, name: str) -> Any:
        value = self._run[name][self._at]
        return value.copy() if value.ndim else float(value)


def _widest(path: Path) -> int:
    return 8 + sum(level.width for _, level in path)


def by_node(function: Callable[[Parent], Iterable[Mapping[str, Any]]], randoms: Randoms, path: Path) -> Level:
    above, step = path[0][1], max(1, BATCH_VALUES // _widest(path))
    children = _Children(SpooledLevel(above, len(randoms.elements)), randoms)
    for start in range(0, above.count, step):
        run = Parents(path, np.arange(start, min(start + step, above.count)))
        for at in range(len(run)):
            children.add_family(start + at, function(Parent(run, at)))
    return children.flush()


class _Children:
    def __init__(self, level: SpooledLevel, randoms: Randoms) -> None:
        self._level, self._randoms, self._most = level, randoms, max(1, BATCH_VALUES // (level.width + 32))
        self._outcomes: list[Mapping[str, Any]] = []
        self._parents, self._probabilities = array("q"), array("d")
        self._are_named: bool | None = None

    def add_family(self, parent: int, outcomes: Any) -> None:
        if isinstance(outcomes, Mapping | str) or not isinstance(outcomes, Iterable):
            raise InputError(
                f"the function must give a list of dicts, one for each child, not {outcomes!r:.60}"
            )
        count, probabilities = 0, []
        for count, outcome in enumerate(outcomes, 1):
            if not isinstance(outcome, dict | Mapping):
                raise InputError(f"child {count} of parent {parent} is {outcome!r:.60}, not a dict")
            self._outcomes.append(dict(outcome))  # a generator may hand out one dict again and again
            if "probability" in outcome:
                probabilities.append(outcome["probability"])
            if len(self._outcomes) >= self._most:
                self.flush()
        if len(probabilities) not in (0, count):
            raise InputError(
                f"only {len(probabilities)} of the {count} children of parent {parent} have a probability"
            )
        self._parents.extend([parent] * count)
        given = as_probabilities(probabilities).tolist() if probabilities else None
        self._probabilities.extend(given or [1 / max(count, 1)] * count)

    def flush(self) -> Level:
        outcomes, self._outcomes = self._outcomes, []
        names = [str(outcome["name"]) for outcome in outcomes if "name" in outcome]
        if outcomes:
            self._are_named = bool(names) if self._are_named is None else self._are_named
            if len(names) != len(outcomes) * self._are_named:
                raise InputError("either all children have a name, or none")
            self._level.add_data(self._randoms.of_dicts(outcomes), names or None)
        self._level.add_nodes(self._parents, self._probabilities)
        self._parents, self._probabilities = array("q"), array("d")
        return self._level


def by_batch(function: Callable[[Parents], Mapping[str, Any]], randoms: Randoms, path: Path) -> Level:
    """The first call gets one parent. Its number of children sets the size of the next batch."""
    above, start, size = path[0][1], 0, 1
    level = SpooledLevel(above, len(randoms.elements))
    while start < above.count:
        run = Parents(path, np.arange(start, min(start + size, above.count)))
        values, probabilities = _batch(function(run), randoms, len(run))
        branches = probabilities.shape[1]
        level.add_nodes(np.repeat(run.index, branches), probabilities.ravel())
        level.add_data(values.reshape(probabilities.size, level.width))
        start, size = start + len(run), max(1, BATCH_VALUES // (_widest(path) + branches * (level.width + 2)))
    return level


def _batch(given: Any, randoms: Randoms, parents: int) -> tuple[Floats, Floats]:
    if not isinstance(given, Mapping) or not given or "name" in given:
        raise InputError("with batch=True, the function must give a dict of arrays, and no names")
    randoms.check_keys(given)
    arrays = {}
    for name, value in given.items():
        with context(repr(name)):
            values = ax.plain_values(value)
            arrays[name] = np.atleast_2d(values) if name == "probability" else values
    branches = max((values.shape[1] for values in arrays.values() if values.ndim > 1), default=1)

    def spread(name: str, index: tuple[int, ...], default: Floats | float | None) -> Floats:
        shape, values = (parents, branches, *index), arrays.get(name)
        if values is None:
            if default is None:
                raise InputError(f"the function gives no {name!r}, which has no default")
            return np.broadcast_to(default, shape)
        if values.ndim != len(shape) or any(
            n not in (1, m) for n, m in zip(values.shape, shape, strict=True)
        ):
            raise InputError(f"{name!r} has the shape {values.shape}, not (parents, children, ...) = {shape}")
        return np.broadcast_to(values, shape)

    rows = np.empty((parents, branches, len(randoms.elements)))
    for name, (axes, span, default) in randoms.items():
        rows[:, :, span] = spread(name, ax.shape_of(axes), default).reshape(rows[:, :, span].shape)
    return rows, spread("probability", (), 1 / max(branches, 1))
