"""The market investment model, its tables and its evaluation."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import mahalanobis

import ooc_solver as ooc
from cases.support import solved
from ooc_solver.instances.portfolio.slippage import pieces, slippage
from ooc_solver.instances.portfolio.terms import TradingTerms
from ooc_solver.io.store import fingerprint
from oracle import node_values

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal([8, 5, 12], [100, 60, 150], (40, 3)).round(2),
    columns=["Oil", "Gold é", "=Corn"],
)
DATES = pd.date_range("2024-01-01", periods=40, name="Date")
CLEAN = RETURNS.set_index(DATES).to_csv()


@pytest.mark.parametrize(
    ("outcomes", "sizes"),
    [
        ([100, 100], (101, 23_937, 71_912, 840_992)),
        ([50, 20, 10], (1_051, 155_037, 654_262, 2_263_142)),
        ([80, 50, 25, 10], (104_081, 15_363_177, 64_801_652, 224_809_052)),
        ([50, 25, 20, 10, 4], (276_301, 39_129_537, 170_372_512, 482_622_392)),
    ],
)
def test_the_sizes_of_table_6_3(outcomes, sizes):
    found = ooc.info(ooc.generate_portfolio(outcomes))
    assert tuple(found[key] for key in ("nodes", "constraints", "variables", "nonzeros")) == sizes


def sampled_returns(problem, period):
    """By node, outcome and security, read back from the model's own numbers; and their mean."""
    node_class, count = problem.classes[period], len(problem.terms.fee)
    W = np.zeros((node_class.count, len(node_class.rows), len(node_class.columns)))
    W[:, node_class.W.rows, node_class.W.columns] = node_values(problem, period, "W")
    mean = node_values(problem, period, "cost")[:, :count]
    return mean[:, None] - W[:, 1 + 2 * count :, :count], mean


def test_a_sample_follows_the_users_returns():
    (returns,), (mean,) = sampled_returns(ooc.generate_portfolio(1500, returns=RETURNS, days=4), 0)
    assert mean == pytest.approx(4 * RETURNS.mean().to_numpy())
    assert returns.std(axis=0) == pytest.approx(2 * RETURNS.std().to_numpy(), rel=0.06)
    assert np.corrcoef(returns.T) == pytest.approx(RETURNS.corr().to_numpy(), abs=0.08)


def test_the_mean_leans_to_the_past():
    problem = ooc.generate_portfolio([3, 4, 2], days=[2, 5, 10], securities=4, dependence=0.3)
    (first, start), (second, middle), (_, last) = (sampled_returns(problem, period) for period in range(3))
    daily = start[0] / 2
    assert middle[2] == pytest.approx(5 * (daily + 0.3 * (first[0, 2] / 2 - daily)))
    past = first[0, 2] / 2 / 3 + second[2, 1] / 5 * 2 / 3
    assert last[2 * 4 + 1] == pytest.approx(10 * (daily + 0.3 * (past - daily)))


def test_a_node_is_the_same_alone_and_among_others():
    problem = ooc.generate_portfolio([5, 7, 3], securities=9)
    for field in ("cost", "W"):
        assert (
            problem.table(2, field, np.array([3, 20])) == problem.table(2, field, np.arange(35))[[3, 20]]
        ).all()
    assert fingerprint(problem) != fingerprint(ooc.generate_portfolio([5, 7, 3], securities=9, seed=1))


@pytest.mark.parametrize(
    "terms", [(5, 100, 0.1, -0.05), (5, 100, 0.1, 0.3), (5, 0, 0.1, 0), (0, 100, 0.1, 0), (5, 9, 0, 0)]
)
def test_slippage_is_convex_and_within_its_error(terms):
    terms = TradingTerms(*np.array([*terms, 0, 0, np.inf], float)[:, None])
    (widths,), (slopes,) = pieces(terms, 4)
    ends = np.append(0, np.cumsum(widths[:-1]))
    costs = np.append(0, np.cumsum(widths[:-1] * slopes[:-1]))
    assert (np.diff(slopes) >= 0).all() and ends[4] == pytest.approx(terms.boundary[0])
    assert costs == pytest.approx(slippage(terms, ends))
    trades = np.linspace(ends[4] + 1e-6, ends[-1], 5000)
    error = (np.interp(trades, ends, costs) / slippage(terms, trades)).max() - 1
    assert error == pytest.approx(0.1 if terms.slope[0] else 0, abs=1e-4)


def test_many_pieces_approach_the_smooth_model():
    terms = pd.DataFrame(
        {"security": RETURNS.columns, "fee": 1, "boundary": 1e4, "slope": 1e-2, "initial": [0, 900, 0]}
    )
    settings = dict(
        returns=RETURNS, terms=terms, days=4, risk_aversion=3, trade_pieces=60, downside_pieces=100
    )
    problem = ooc.generate_portfolio(30, **settings)
    (returns,), (mean,) = sampled_returns(problem, 0)

    def loss(y):
        trade, downside = abs(y - [0, 900, 0]), np.maximum((mean - returns) @ y, 0)
        return (trade * (1 + 1e-2 * trade)).sum() + 3 * np.mean(downside**2) / 4e6 - mean @ y

    best = minimize(loss, np.full(3, 2000.0), bounds=[(0, None)] * 3, method="Nelder-Mead")
    assert best.x.max() < 1e4 and best.x @ RETURNS.std() < 2e6
    assert solved(problem).objective == pytest.approx(-best.fun, rel=5e-3)


def test_limits_and_names():
    terms = pd.DataFrame({"security": ["Oil", "=Corn"], "min": [-50, 7], "max": [-20, 7]})
    root = solved(ooc.generate_portfolio([4, 4], returns=RETURNS, terms=terms)).root
    assert (
        root.values["position[=Corn]"] == pytest.approx(7)
        and -50.001 <= root.values["position[Oil]"] <= -19.999
    )


def read(tmp_path, text, encoding="utf-8", **settings):
    (tmp_path / "returns.csv").write_bytes(text.encode(encoding))
    return ooc.generate_portfolio([2, 2], returns=tmp_path / "returns.csv", **settings)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        RETURNS.to_csv(),
        RETURNS.to_csv(index=False, sep=";", decimal=","),
        RETURNS.set_index(DATES.rename("Tag")).to_csv(sep="\t", date_format="%d.%m.%Y"),
        "Daily returns, 2024\n\n" + CLEAN.replace("\n", "\r\n") + "2024-12-25,,,\nSource: our books\n",
    ],
    ids=["clean", "numbered", "semicolons", "tabs", "title and notes"],
)
def test_returns_as_they_are_saved(tmp_path, text):
    problem, clean = read(tmp_path, text, "cp1252"), ooc.generate_portfolio([2, 2], returns=RETURNS)
    assert fingerprint(problem) == fingerprint(clean) and problem.name == "portfolio"
    assert problem.classes[0].columns.to_list() == clean.classes[0].columns.to_list()


def test_a_column_of_remarks_is_skipped_with_a_warning(tmp_path):
    with pytest.warns(ooc.ModelWarning, match="'Remarks' holds no numbers"):
        problem = read(tmp_path, RETURNS.assign(Remarks="checked").to_csv())
    assert fingerprint(problem) == fingerprint(read(tmp_path, CLEAN))
    with pytest.raises(ooc.InputError, match="'#REF!' under 'Tin'"):
        read(tmp_path, RETURNS.assign(Tin="#REF!").to_csv())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row names the securities"),
        ("Date,A\n", "no returns"),
        (CLEAN.partition("\n")[2], "no row names the securities"),
        (CLEAN + "2024-03-01,1,,2\n", "line 42: 'Gold é' has no finite return"),
        (CLEAN + "2024-03-01,1,#VALUE!,2\n", "line 42: '#VALUE!' under 'Gold é' is not a number"),
        (CLEAN + "2024-01-02,1,5,2\n", "line 42: the day '2024-01-02' is also in line 3"),
        (CLEAN + "Total,1,5,2\n", "line 42: 'Total' is not a day"),
        (CLEAN + ",{},{},{}\n".format(*RETURNS.sum()), "line 42: this is the total"),
        (CLEAN.replace("Gold é", "Oil"), "more than one column is named 'Oil'"),
        (RETURNS[:3].to_csv(), "4 days or more"),
        ((RETURNS.cumsum() + 9000).to_csv(), "as prices are"),
        (RETURNS.assign(Cash=0).to_csv(), "'Cash' never varies"),
        (RETURNS.assign(All=RETURNS.sum(axis=1)).to_csv(), "'All' follow from those before it"),
    ],
    ids=lambda value: value[-30:],
)
def test_returns_that_are_refused(tmp_path, text, message):
    with pytest.raises(ooc.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("security,fee\nOill,1", "line 2: the market has no security 'Oill'.*'Oil'"),
        ("security,fee\nOil,1\nOil,2", "line 3: 'Oil' is also in line 2"),
        ("security,fee,boundry\nOil,1,2", "'boundry' is unused"),
        ("security,fee\nOil,-1", "line 2: .* cannot be negative"),
        ("security,slope,slope_change\nOil,1,-1", "line 2: slope_change"),
        ("security,min,max\nOil,2,1", "line 2: min is above max"),
        ("security,min\nOil,-inf", "line 2: only max"),
    ],
)
def test_terms_that_are_refused(tmp_path, text, message):
    (tmp_path / "terms.csv").write_text(text)
    with pytest.raises(ooc.InputError, match=message):
        read(tmp_path, CLEAN, terms=tmp_path / "terms.csv")


@pytest.mark.parametrize(
    "flags",
    [
        "--outcomes 0",
        "--outcomes a",
        "--days 1,2,3",
        "--dependence 2",
        "--budget nan",
        "--returns absent.csv",
    ],
)
def test_flags_that_are_refused(cli, tmp_path, flags):
    done = cli("generate", "portfolio", tmp_path / "store", *flags.split())
    assert done.code == 2 and flags.split()[0][2:].replace("returns", "absent.csv") in done.stderr


def test_the_evaluation():
    problem = ooc.generate_portfolio([20, 10], securities=12)
    result = solved(problem)
    found = ooc.evaluate_portfolio(problem, result, samples=50_000)
    market, first = problem.scenarios.market, found["first_period"]
    covariance = 5 * np.outer(market.deviation, market.deviation) * market.correlation
    y = np.array([result.root.values[f"position[{name}]"] for name in market.names])
    deviation = math.sqrt(y @ covariance @ y)
    assert first["downside"] == pytest.approx(
        deviation / math.sqrt(2 * math.pi), abs=3 * first["downside_error"]
    )
    assert first["downside_error"] < 0.01 * first["downside"]
    assert first["sharpe_ratio"] == pytest.approx(first["net_return"] / deviation / math.sqrt(5), rel=0.01)
    assert first["net_return"] - 0.216 * first["downside_in_sample"] == pytest.approx(
        result.root.cost, rel=0.03
    )
    (returns,), (mean,) = sampled_returns(problem, 0)
    held, distances = np.flatnonzero(y > 1e-3), []
    for chosen in (np.arange(12), held):
        inverse, sample, centre = (
            np.linalg.inv(covariance[np.ix_(chosen, chosen)]),
            returns[:, chosen],
            mean[chosen],
        )
        pairs = (sample, centre), ([sample.mean(axis=0)], centre), (sample, sample.mean(axis=0))
        distances += [np.mean([mahalanobis(v, to, inverse) ** 2 for v in vectors]) for vectors, to in pairs]
    assert 0 < len(held) < 12 and found["periods"][0]["average"] == pytest.approx(distances)
    assert found["periods"][0]["expected"] == pytest.approx(
        np.outer([12, len(held)], [1, 0.05, 0.95]).ravel()
    )
    assert max(found["periods"][1]["errors"][::2]) < 15


def test_the_commands(cli, tmp_path):
    flags, store, out = ["--outcomes", "4,3", "--securities", 3], tmp_path / "store", tmp_path / "result"
    assert "synthetic" in cli("generate", "portfolio", store, *flags).stdout
    cli("solve", store, "--out", out)
    assert "Market: synthetic" in cli("evaluate-portfolio", out, *flags).stdout
    assert len(cli("evaluate-portfolio", out, *flags, "--json").json["periods"]) == 2
    other = cli("evaluate-portfolio", out, *flags, "--seed", 1)
    assert other.code == 2 and "another problem" in other.stderr


def test_a_pipeline_notices_edited_returns(cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        '[generate]\nmodel = "portfolio"\noutcomes = [3, 3]\nreturns = "returns.csv"\n'
        '[solve]\nmethod = "benders"'
    )
    for returns in (RETURNS, RETURNS + 1):
        returns.to_csv(tmp_path / "returns.csv")
        (run,) = cli("run", tmp_path / "job.toml", "--json").json["runs"]
        assert run["objective"] == pytest.approx(
            solved(ooc.generate_portfolio([3, 3], returns=returns)).objective, rel=1e-5
        )
