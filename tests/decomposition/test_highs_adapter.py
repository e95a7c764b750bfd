"""What the adapter needs of highspy's private API. A failure here means that highspy has changed."""

import highspy
import numpy as np

from ooc_solver.decomposition.highs_adapter import new_highs


def test_the_private_class_solves_silently(capfd):
    highs = new_highs({"output_flag": False, "threads": 1})
    highs.addVars(1, np.array([2.0]), np.array([5.0]))
    highs.changeColCost(0, 3.0)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert highs.getObjectiveValue() == 6
    assert capfd.readouterr() == ("", "")
