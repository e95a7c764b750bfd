"""The step rule, against the whole tree's slacks and multipliers as explicit arrays."""

import numpy as np
import pytest

from kkt.awkward import awkward_tree
from kkt.explicit import whole_tree
from ooc_solver.ipm import correctors, loop, step_length
from ooc_solver.ipm.passes import LARGEST_SCALE
from ooc_solver.kkt.regularisation import Regularisation, Schedule

AMPLE = Regularisation(primal=1e-6)  # so that the explicit dx agrees with the solver's


def overshoots(tree, at, step, primal, dual):
    """The most by which these lengths take a slack and a multiplier below zero, on the residuals' scales."""
    slacks = np.minimum(at.sl + primal * step.dx, at.su - primal * step.dx)
    multipliers = np.minimum(at.zl + dual * step.dzl, at.zu + dual * step.dzu)
    sizes = tree.node_sizes(at.x, tree.columns, tree.columns), tree.node_sizes(at.y, tree.rows, tree.columns)
    return [
        (-values / np.minimum(size, LARGEST_SCALE)).max(initial=0)
        for values, size in zip((slacks, multipliers), sizes, strict=True)
    ]


@pytest.mark.parametrize("allowance", ["its own", 0.0, 1e-3, 1e-2])
@pytest.mark.parametrize("most_correctors", [0, 2])
@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
def test_no_step_overshoots_by_more_than_its_allowance(monkeypatch, quadratic, most_correctors, allowance):
    monkeypatch.setattr(correctors, "worthwhile", lambda *_: most_correctors)
    if allowance != "its own":
        monkeypatch.setattr(step_length, "_allowance", lambda point: allowance)
    choose, seen = step_length.choose, []

    def checked(direction, point, *arguments):
        at, step, lengths = tree.iterate(), tree.step(direction), choose(direction, point, *arguments)
        measured = [direction.totals[f"{side}_overshoot"] for side in ("primal", "dual")]
        assert measured == pytest.approx(overshoots(tree, at, step, 1.0, 1.0), rel=1e-6, abs=1e-8)
        seen.append(max(overshoots(tree, at, step, lengths.primal, lengths.dual)))
        assert seen[-1] <= step_length._allowance(point) * (1 + 1e-6)
        assert 0 < lengths.primal <= 1 and 0 < lengths.dual <= 1
        assert lengths.primal == lengths.dual or not quadratic
        return lengths

    monkeypatch.setattr(step_length, "choose", checked)
    with whole_tree(awkward_tree(2, quadratic)) as tree:
        tree.system.schedule = Schedule(AMPLE, AMPLE)
        iterations = loop.iterate(tree.newton, tree.newton.start())
        for _ in range(5):
            next(iterations)
            at = tree.iterate()
            for slacks, multipliers in ((at.sl, at.zl), (at.su, at.zu)):
                assert slacks.min() > 0 and multipliers[np.isfinite(slacks)].min() > 0
    assert (max(seen) > 0) == (allowance != 0.0)


def test_a_step_that_may_not_clip_keeps_to_the_ratio_test(monkeypatch):
    monkeypatch.setattr(step_length, "_allowance", lambda point: 1e9)
    with whole_tree(awkward_tree(2)) as tree:
        tree.system.schedule = Schedule(AMPLE, AMPLE)
        point = tree.newton.start()
        direction, _ = loop._search_direction(tree.newton, point)
        at, step = tree.iterate(), tree.step(direction)
        clipped, safe = (step_length.choose(direction, point, False, may_clip) for may_clip in (True, False))
        assert max(overshoots(tree, at, step, clipped.primal, clipped.dual)) > 0
        assert max(overshoots(tree, at, step, safe.primal, safe.dual)) == 0

        tree.newton.step(direction, safe)
        new = tree.iterate()
        assert new.x == pytest.approx(at.x + safe.primal * step.dx, abs=1e-8)
        assert new.y == pytest.approx(at.y + safe.dual * step.dy, abs=1e-8)
        assert new.zl - new.zu == pytest.approx(at.zl - at.zu + safe.dual * (step.dzl - step.dzu), abs=1e-8)
