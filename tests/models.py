"""Small models for the tests of the builder and of what reads its results."""

import runpy
from functools import cache

import highspy

import ooc_solver as ooc
from paths import REPOSITORY

EXAMPLES = REPOSITORY / "examples"
HOSTILE = ['say "hi"', "<script>alert(1)</script>", "=1+1", "Größe é", "a,b;c", "it's $x^{$"]


@cache
def example(name):
    """The globals that a script in examples/ leaves."""
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def shop(stages=3, name="shop"):
    """A model with no tree yet, and its stages. Each buys for the next, and sells up to a random demand."""
    model, made, stock = ooc.Model(name), [], 5
    for number in range(stages):
        stage = model.stage(f"week {number + 1}")
        demand, price = stage.random("demand", default=4), stage.random("price", default=3)
        sold = stage.variable("sold", upper=demand, cost=-price)
        bought, kept = stage.variable("bought", upper=12, cost=1), stage.variable("kept", cost=0.25)
        stage.constraint("stock", sold + kept == stock)
        made.append(stage)
        stock = kept + bought
    return model, made


def hostile():
    """Every kind of name is one that a page or a spreadsheet might act on."""
    model = ooc.Model(HOSTILE[1])
    first, second = model.stage(HOSTILE[0]), model.stage(HOSTILE[1])
    need = second.random("need")
    for number, name in enumerate(HOSTILE, 1):
        early = first.variable(name, lower=number, cost=1)
        first.constraint(name, early <= 20)
        second.constraint(name, second.variable(name, cost=1.5) + early >= need)
    second.outcomes({"need": [2, 3, 4, 5, 6, 7]}, names=HOSTILE)
    return model.build()


def new_highs():
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
    return highs


def highs_optimum(highs):
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()
