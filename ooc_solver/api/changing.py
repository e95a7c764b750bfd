"""Change a problem's numbers by name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ooc_solver.api.arguments import Location, load

if TYPE_CHECKING:
    from ooc_solver.inputs import Source
    from ooc_solver.model.problem import Problem


def change(
    problem: "Source",
    file: Location | None = None,
    *,
    costs: Mapping[str, Any] | None = None,
    lower: Mapping[str, Any] | None = None,
    upper: Mapping[str, Any] | None = None,
    limits: Mapping[str, Any] | None = None,
    row_lower: Mapping[str, Any] | None = None,
    row_upper: Mapping[str, Any] | None = None,
    probabilities: Mapping[str | int, Any] | None = None,
    normalize: bool = False,
    relax: bool = False,
) -> "Problem":
    """Give a problem other costs, bounds, row limits or probabilities, without building it again.

    Each keyword maps names to changes. A name is that of a column, a row or an indexed family, and `*` stands
    for any text. A change is the new value, or a dict with one of the keys "set", "scale" and "add" and
    perhaps "stages", or a list of such dicts. A value is a number, or an array with one for each element.

    Args:
        problem, normalize, relax: As in `solve`.
        file: A TOML file with the keys below. Its changes are made first.
        costs: The linear objective coefficients of variables.
        lower, upper: The bounds of variables. None is no bound.
        limits: The limits that constraints have: both of an equality, and the one of an inequality.
        row_lower, row_upper: One limit of constraints. None is no limit.
        probabilities: For a stage, by name or number, a list of probabilities given the parent: one for each
            node of the stage, or one for each child of a parent.

    Returns:
        A new problem, which reads its data from the old one. That stays as it was.
    """
    arguments = dict(locals())
    from ooc_solver.changes.applying import apply_changes
    from ooc_solver.changes.settings import KINDS, check_changes, read_changes
    from ooc_solver.io.toml import Document

    given = {kind: arguments[kind] for kind in KINDS if arguments[kind] is not None}
    steps = [] if file is None else [read_changes(file)]
    steps.append(check_changes(given, Document("change", {})))
    changed = load(problem, normalize, relax)
    for changes in steps:
        changed = apply_changes(changed, changes, normalize)
    return changed
