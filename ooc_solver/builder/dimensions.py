"""From the builder's axes to the dimensions that problems and results keep."""

from collections.abc import Hashable, Sequence
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.builder.axes import Axes, Axis, spelled
from ooc_solver.model.families import Dimension, default_name


class Dimensions:
    """Makes one object of all equal dimensions of a model."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Dimension] = {}

    def of(self, axes: Axes) -> tuple[Dimension, ...]:
        found = []
        for place, axis in enumerate(axes):
            name = axis.name or default_name(place)
            key = name, axis.level_names, axis.labels, axis.texts  # 1 equals 1.0, but is spelled otherwise
            if key not in self._known:
                self._known[key] = dimension_of(axis, name)
            found.append(self._known[key])
        return tuple(found)


def dimension_of(axis: Axis, name: str) -> Dimension:
    """Tuples of one length have a level for each part."""
    widths = {len(label) if isinstance(label, tuple) else 0 for label in axis.labels}
    if len(widths) == 1 and (width := widths.pop()) > 1:
        given = axis.level_names or (None,) * width
        names = [own or f"{name}_{number}" for number, own in enumerate(given)]
        if len(set(names)) < width:
            names = [f"{own}_{number}" for number, own in enumerate(names)]
        levels = dict(zip(names, map(_typed, zip(*axis.labels, strict=True)), strict=True))
    else:
        levels = {name: _typed(axis.labels)}
    usual = Dimension(name, levels)
    return (
        usual
        if tuple(usual.spelled()) == axis.texts
        else Dimension(name, levels, np.array(axis.texts, object))
    )


def _typed(labels: Sequence[Any]) -> NDArray[Any]:
    """Numbers and times keep their type, and all else becomes text."""
    if all(isinstance(label, int | float | np.integer | np.floating) for label in labels):
        if all(isinstance(label, float | np.floating) or abs(int(label)) < 2**63 for label in labels):
            return np.array(labels)
    elif all(isinstance(label, date) for label in labels):
        return np.array(list(map(as_time, labels)), "M8[us]")
    return np.array(list(map(spelled, labels)), object)


def as_time(moment: date) -> np.datetime64:
    """In UTC if it has a time zone, since NumPy's times have none."""
    if moment != moment:  # pandas' NaT
        return np.datetime64("NaT", "us")
    if isinstance(moment, datetime) and moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")
