"""Matrices times expressions with several indexes, and the names of indexes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from oracle import assert_optimal, extensive_form, reference

BUSES, LINES = pd.Index(["a", "b", "c"], name="bus"), pd.Index(["ab", "bc", "ca", "ac"], name="line")
HOURS = pd.RangeIndex(2, name="hour")
K = np.array([[-1.0, 0, 1, -2], [1, -3, 0, 0], [0, 1, -1, 2]])
FRAME = pd.DataFrame(K, BUSES, LINES)
F, S, C = (np.random.default_rng(0).normal(size=shape) for shape in [(4, 2), (3, 2), (2, 4, 5)])
W = np.array([1.0, 2, 0, 4])

CASES = {
    "array": (lambda f, s, c: K @ f + s, K @ F + S),
    "lists": (lambda f, s, c: s + K.tolist() @ f, K @ F + S),
    "sparse array": (lambda f, s, c: sp.csr_array(K) @ f, K @ F),
    "sparse matrix": (lambda f, s, c: sp.coo_matrix(K) @ (2 * f + 1), K @ (2 * F + 1)),
    "no entries": (lambda f, s, c: 0 * K @ f + s, S),
    "frame": (lambda f, s, c: FRAME @ f + s, K @ F + S),
    "shuffled frame": (lambda f, s, c: FRAME.iloc[[2, 0, 1], ::-1] @ f + s, K @ F + S),
    "shuffled frame last": (lambda f, s, c: s - 2 * (FRAME.iloc[[2, 0, 1]] @ f), S - 2 * K @ F),
    "frame on the right": (lambda f, s, c: f @ FRAME.T + s, K @ F + S),
    "array on the right": (lambda f, s, c: f @ S.T, F @ S.T),
    "sparse on the right": (lambda f, s, c: f @ sp.csc_array(S.T), F @ S.T),
    "three indexes": (lambda f, s, c: K @ c, K @ C),
    "three by label": (lambda f, s, c: FRAME @ c, K @ C),
    "vector": (lambda f, s, c: W @ f, W @ F),
    "series": (lambda f, s, c: pd.Series(W, LINES)[::-1] @ f + f @ pd.Series(W, LINES), 2 * W @ F),
    "sum by name": (lambda f, s, c: f.sum("line") + s.previous("bus")["a"], F.sum(0) + S[2]),
}


def declare():
    model = ooc.Model()
    stage = model.stage()
    indexes = {"f": (LINES, HOURS), "s": (BUSES, HOURS), "c": (HOURS, LINES, 5)}
    return model, stage, [stage.variable(name, *index) for name, index in indexes.items()]


@pytest.mark.parametrize(("write", "expected"), CASES.values(), ids=CASES)
def test_a_product_has_the_values_of_numpy(write, expected):
    model, stage, variables = declare()
    stage.constraint("row", write(*variables) == 0)
    form = extensive_form(model.build())
    assert form.A @ np.r_[F.ravel(), S.ravel(), C.ravel()] - form.row_lower == pytest.approx(expected.ravel())


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda f, square: K.T @ f, "sums over the first index"),
        (lambda f, square: f @ K, r"shape \(3, 4\) cannot multiply 2"),
        (lambda f, square: FRAME.T @ f, "not in any index"),
        (lambda f, square: FRAME.iloc[:, :3] @ f, "no value for the label 'ac'"),
        (lambda f, square: FRAME.iloc[:, [0, 1, 2, 3, 3]] @ f, "'ac' twice"),
        (lambda f, square: FRAME.where(K != 0) @ f, "NaN"),
        (lambda f, square: FRAME.rename_axis(columns=None) @ square, "more than one index"),
        (lambda f, square: K @ square, "more than one index"),
        (lambda f, square: K @ f.sum(), "has none"),
    ],
)
def test_a_doubtful_product_is_refused(write, cause):
    _, stage, (f, *_) = declare()
    with pytest.raises(ooc.InputError, match=cause):
        write(f, stage.variable("square", LINES.rename("other"), LINES, HOURS))


def test_a_name_chooses_between_indexes_with_the_same_labels():
    square = ooc.Model().stage().variable("square", LINES.rename("other"), LINES)
    assert (FRAME @ square).shape == (4, 3)
    assert (FRAME @ FRAME.T).to_numpy() == pytest.approx(K @ K.T)  # pandas' own product is as it was


def test_a_network_from_long_tables_has_the_optimum_and_prices_of_its_rows_written_out():
    random, hours = np.random.default_rng(1), pd.date_range("2030-01-01", periods=3, freq="h", name="hour")
    loads, prices = random.uniform(1, 9, (2, 3, 3)), random.uniform(1, 9, (3, 3))
    keys = pd.MultiIndex.from_product([["wet", "dry"], BUSES, hours], names=["scenario", "bus", "hour"])
    incidence = pd.DataFrame(np.sign(K), BUSES, LINES)

    def build(is_long):
        model = ooc.Model()
        size = model.stage().variable("size", LINES, cost=[1, 2, 3, 4])
        run = model.stage()
        load = run.random("load", BUSES, hours)
        table = pd.Series(prices.ravel(), keys[:9].droplevel(0), name="value").sample(frac=1, random_state=0)
        made = run.variable(
            "made", BUSES, hours, cost=model.data(table.to_frame(), hours, BUSES) if is_long else prices
        )
        flow = run.variable("flow", LINES, hours)
        run.constraint("limit", flow <= size)
        if is_long:
            run.constraint("balance", made + incidence @ flow == load)
            table = (
                pd.Series(loads.ravel(), keys, name="value").reset_index().sort_values("hour", kind="stable")
            )
            run.outcomes(table, {"dry": 0.7, "wet": 0.3}, by="scenario")
        else:
            for bus, row in incidence.iterrows():
                run.constraint(bus, made[bus] + sum(row[n] * flow[n] for n in LINES) == load[bus])
            run.outcomes({"load": loads}, [0.3, 0.7])
        return model.build()

    problem = build(True)
    result = ooc.solve(problem, tol=1e-9)
    assert assert_optimal(problem, result.solution) == pytest.approx(reference(build(False))[1], rel=1e-7)
    price = result.array("balance")
    assert price.dims == ("node", "bus", "hour") and price.label.values.tolist() == ["wet", "dry"]
    assert (
        price.sel(node=2, bus="b", hour=hours[1])
        == result.node("dry").duals["balance[b,2030-01-01 01:00:00]"]
    )
    assert (result.array("balance", weighted=True) * loads).sum() == pytest.approx(result.objective, rel=1e-6)
