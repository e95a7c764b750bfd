"""The product, the preconditioners and the Ritz estimate against explicitly built matrices."""

from functools import partial

import numpy as np
import pytest

import ooc_solver as ooc
from kkt.pcg.explicit import SplitSystem
from ooc_solver.kkt.pcg import coupled
from ooc_solver.kkt.pcg.gradients import Gradients
from trees import random_tree

SND = dict(stages=2, branches=2, operational=2, plants=3, suppliers=3, customers=4)
MODELS = {
    "strategic lp": lambda: ooc.generate_rm(3, 2, products=6, resources=2, tight=True),
    "inventory": lambda: ooc.generate_inventory(3, 2, items=4),
    "multi-horizon lp": lambda: ooc.generate_snd(**SND),
    "multi-horizon qp": lambda: ooc.generate_snd(**SND, quadratic=True),
    "random lp": lambda: random_tree(2, stages=2),
    "random qp": lambda: random_tree(1, quadratic=True, stages=2, size=2),
}
model = pytest.mark.parametrize("name", MODELS)


def assert_close(found, expected, tol=1e-8):
    """Entry by entry, on the scale of the diagonal. A fixed state's is rounding error."""
    diagonal = np.abs(np.diag(expected))
    root = np.sqrt(diagonal + 1e-6 * diagonal.max())
    assert np.abs((found - expected) / root / root[:, None]).max() < tol


@model
@pytest.mark.parametrize("streams", [False, True], ids=["condensed", "streamed"])
def test_the_product_is_the_schur_complement(request, name, streams):
    if streams:
        request.getfixturevalue("wide")
    at = SplitSystem(MODELS[name]())
    assert at.linking.settings.condenses != streams
    assert_close(at.product(), at.S())


@model
def test_a_state_and_its_copies_share_its_barrier(name):
    at = SplitSystem(MODELS[name]())
    for state, copies in at.copies_of.items():
        if at.compact_D[state] < 1e20:  # not fixed
            assert (1 / at.theta[[state, *copies]]).sum() == pytest.approx(at.compact_D[state], rel=1e-12)


@model
def test_the_tridiagonal_solve_is_that_of_the_chained_rows(name):
    at = SplitSystem(MODELS[name](), preconditioner="tridiagonal")
    E = at.E(at.chained)
    assert not np.triu(E, 2).any() and np.diag(E, 1).any()
    # The chained rows are sums of the solver's own, so PCG takes the same steps on either.
    P = np.rint(np.linalg.lstsq(at.R.T, at.chained.T)[0].T)
    assert np.array_equal(P @ at.R, at.chained)
    moves = np.diag(at.E(at.R)) > 1e-20
    assert_close(at.inverse()[moves][:, moves], (P.T @ np.linalg.inv(E) @ P)[moves][:, moves])


@pytest.mark.parametrize("terms", [2, 3])
def test_the_power_series_and_its_radius(terms):
    at = SplitSystem(MODELS["inventory"](), preconditioner="tridiagonal")
    inverse = np.linalg.inv(at.E(at.R))
    rest = np.eye(len(inverse)) - inverse @ at.S()
    gradients, solve = Gradients(at.links, terms), at.linking.preconditioner.solve
    series = sum(np.linalg.matrix_power(rest, power) for power in range(terms)) @ inverse
    assert_close(at.inverse(partial(gradients.precondition, at.multiply, solve)), series)

    rhs = np.random.default_rng(0).normal(size=len(inverse))
    gradients.residual.flat[:] = rhs
    gradients.run(at.multiply, solve, lambda state: state.energy < 1e-24 * state.first_energy)
    assert at.path_probability * gradients.multipliers.flat == pytest.approx(
        np.linalg.solve(at.S(), rhs), rel=1e-7
    )
    assert 1 - gradients.radius() == pytest.approx(1 - np.linalg.eigvals(rest).real.max(), rel=1e-5)


@pytest.mark.parametrize("name", list(MODELS)[:4])
def test_chains_of_condensed_blocks_are_exact(name):
    at = SplitSystem(MODELS[name]())
    assert_close(at.inverse(), np.linalg.inv(at.S()))


@pytest.mark.parametrize("name", ["strategic lp", "inventory"])
def test_chains_with_all_long_rows_are_exact_where_short_rows_share_no_column(wide, name):
    at = SplitSystem(MODELS[name]())
    assert "all long rows" in at.linking.description and at.linking.preconditioner.is_exact
    assert_close(at.inverse(), np.linalg.inv(at.S()))


@pytest.mark.parametrize("name", ["strategic lp", "inventory"])
def test_chains_with_the_diagonal_of_the_long_rows(wide, monkeypatch, name):
    monkeypatch.setattr(coupled, "MOST_WHOLE", 0)
    at = SplitSystem(MODELS[name]())
    is_long = np.count_nonzero(at.N, axis=1) > 4 if name == "inventory" else _capacity_rows(at)
    A, short = at.N[is_long], at.N[~is_long]
    K = np.linalg.inv(np.diag(1 / at.theta) + short.T / at.delta[~is_long] @ short)
    inverse, U = np.linalg.inv(at.R @ K @ at.R.T), at.R @ K @ A.T
    C = at.delta[is_long] + np.diag(A @ K @ A.T - U.T @ inverse @ U)
    assert_close(at.inverse(), inverse + inverse @ U / C @ U.T @ inverse)


def _capacity_rows(at):
    return np.arange(len(at.N)) % 8 >= 6


@model
@pytest.mark.parametrize("most_whole", [0, 2048])
def test_the_coupled_preconditioner_is_always_positive_definite(wide, monkeypatch, name, most_whole):
    monkeypatch.setattr(coupled, "MOST_WHOLE", most_whole)
    at = SplitSystem(MODELS[name]())
    inverse = at.inverse()
    is_exact = np.allclose(np.linalg.eigvals(inverse @ at.S()), 1)
    assert is_exact or not at.linking.preconditioner.is_exact
    root = np.sqrt(np.diag(inverse))
    assert_close(inverse, inverse.T)
    assert np.linalg.eigvalsh(inverse / root / root[:, None]).min() > 0
