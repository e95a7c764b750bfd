"""Tiny linear costs beside quadratic ones, and a covariance that rounding has made indefinite."""

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import solved
from ooc_solver.model.nodes import Node, from_nodes
from oracle import reference

RETURNS = np.random.default_rng(3).normal(0.01, 0.2, (5, 12))
COVARIANCE = np.cov(RETURNS.T)  # of rank 4


@pytest.mark.parametrize("tol", [1e-6, 1e-8])
def test_a_tiny_linear_cost_beside_a_large_quadratic_one(tol):
    """Both rows bind: x + y = 90,000 - z, so 2,700 - 0.09 z = 10."""
    root = Node(
        "root",
        cost=[0, 0, -6e-6],
        Q=np.diag([0, 0, 0.7]),
        W=[[1, 1, 1], [0.03, 0.03, -0.06]],
        row_lower=[90_000, -np.inf],
        row_upper=[200_000, 10],
        upper=[60_000, 80_000, 50_000],
    )
    problem, z = from_nodes([root]), 2690 / 0.09
    result = ooc.solve(problem, tol=tol, threads=1)
    assert result.status == "optimal" and ooc.verify(problem, result).ok
    assert result.objective == pytest.approx(0.35 * z**2 - 6e-6 * z, rel=10 * tol)


def dam(spill_price):
    """Fuel has a quadratic cost, and the price of spilling is the only linear one."""
    model, level = ooc.Model("dam"), 2000
    for number in range(3):
        stage = model.stage()
        fuel, hydro = stage.variable("fuel", upper=9000), stage.variable("hydro", upper=4000)
        spill, kept = stage.variable("spill", cost=spill_price), stage.variable("kept", upper=6000)
        stage.objective(0.3 * fuel**2)
        stage.constraint("load", fuel + hydro >= 5000)
        stage.constraint("water", level + stage.random("rain", default=1000) - hydro - spill == kept)
        if number:
            stage.outcomes({"rain": [0, 2000, 7000]})
        level = kept
    return model.build()


def test_a_price_that_only_breaks_ties_costs_few_iterations():
    iterations = []
    for price in (0, 1e-2, 1e-4, 1e-8):
        result = ooc.solve(problem := dam(price), threads=1)
        assert (result.status, result.message) == ("optimal", "")
        assert result.objective == pytest.approx(reference(problem)[1], rel=1e-5)
        iterations.append(result.iterations)
    assert max(iterations) - min(iterations) <= 4, iterations


def portfolio(covariance):
    budget = dict(W=np.ones((1, 12)), row_lower=1, row_upper=1)
    return from_nodes([Node("now", cost=-RETURNS.mean(axis=0), Q=4 * covariance, **budget)])


@pytest.mark.filterwarnings("error::ooc_solver.ModelWarning")
def test_a_singular_covariance_gets_no_warning():
    solved(portfolio(COVARIANCE))


@pytest.mark.parametrize(
    ("covariance", "eigenvalue"),
    [(COVARIANCE.astype(np.float32).astype(float), "-6.4e-08"), (COVARIANCE.round(8), "-9.5e-07")],
    ids=["float32", "8 decimals"],
)
def test_a_rounded_covariance_is_solved_with_a_warning(covariance, eigenvalue):
    with pytest.warns(ooc.ModelWarning, match=f"convex only up to rounding.*eigenvalue of {eigenvalue}"):
        solved(portfolio(covariance), optimum=reference(portfolio(COVARIANCE))[1])


def test_a_real_violation_is_refused_with_its_size():
    with pytest.raises(ooc.InputError, match=r"not convex.*eigenvalue of -1.0e-03"):
        ooc.solve(portfolio(COVARIANCE - 1e-3 * np.diag(COVARIANCE.diagonal())))
