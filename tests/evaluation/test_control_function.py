"""The control function: its first stage, the bias that it removes, and its bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from comparisons.endogenous_prices import FIRST_STAGE, MODEL, as_data, markets

LOGIT = rc.MultinomialLogit()


def stage_of(table, **changes):
    return rc.control_function(table, "price", **FIRST_STAGE | changes)


def test_the_statistics_are_those_of_the_textbook_formulas():
    table = markets(40, seed=1)
    table = table.assign(noise=np.random.default_rng(0).normal(size=len(table)), w=table["x"] ** 2)
    stage = stage_of(table, instruments=["cost", "noise"], controls=["x", "product"], weight="w")
    root = np.sqrt(table["w"].to_numpy())[:, None]
    controls = root * np.column_stack([pd.get_dummies(table["product"]), table["x"]])
    x, y = (
        np.hstack([root * table[["cost", "noise"]].values, controls]),
        root[:, 0] * table["price"],
    )
    slopes, (left,), *_ = np.linalg.lstsq(x, y)
    n, k = x.shape
    assert stage.f_statistic == pytest.approx(
        (np.linalg.lstsq(controls, y)[1][0] - left) / 2 / (left / (n - k))
    )
    sums = pd.DataFrame(x * (y - x @ slopes).values[:, None]).groupby(table["market"]).sum().values
    bread = np.linalg.inv(x.T @ x)
    variance = (bread @ sums.T @ sums @ bread)[:2, :2] * 40 / 39 * (n - 1) / (n - k)
    assert_allclose(stage.coefficients, np.column_stack([slopes[:2], variance.diagonal() ** 0.5]))
    squares = np.linalg.inv(bread[:2, :2])
    effective = slopes[:2] @ squares @ slopes[:2] / np.trace(variance @ squares)
    assert stage.effective_f == pytest.approx(effective)
    assert_allclose(stage.table["price_residual"], (y - x @ slopes) / root[:, 0], atol=1e-9)
    assert "price_residual" not in table


@pytest.mark.slow
def test_it_removes_the_bias_in_the_price_coefficient():
    estimates = []
    for seed in range(8):
        data = as_data(stage_of(markets(150, seed=seed)).table)
        naive = rc.Model(fixed=["price", "x", "inside"])
        estimates.append([LOGIT.fit(each, data).fixed["price"] for each in (naive, MODEL)])
    # A mean of eight has a standard error of about 0.015.
    naive, corrected = np.mean(estimates, axis=0)
    assert naive > -0.8
    assert corrected == pytest.approx(-1.0, abs=0.05)


def test_weak_instruments_are_warned_of_however_many_people_faced_each_price():
    table = markets(30, strength=0.1)
    for rows in (table, pd.concat([table] * 50)):
        with pytest.warns(rc.RcgridWarning, match="are weak.*on 120 clusters"):
            stage = stage_of(rows, cluster=None)
    assert stage.f_statistic > 10 > stage.effective_f


def individuals(table):
    """Three people in each market, of whom the first stands for two."""
    rows = pd.concat([table.assign(id=3 * table["market"] + n, n=1 + (n == 0)) for n in range(3)])
    picks = np.random.default_rng(0).integers(4, size=rows["id"].max() + 1)[rows["id"]]
    return rows.assign(chosen=rows.groupby("id").cumcount() == picks)


@pytest.mark.parametrize("is_shares", [True, False])
def test_a_replicate_is_both_stages_done_by_hand_on_the_resampled_markets(is_shares):
    def data_of(rows):
        if is_shares:
            return as_data(rows)
        roles = {"case": "id", "alternative": "product", "choice": "chosen", "frequency": "n"}
        return rc.ChoiceData.from_long(rows, **roles, cluster="market")

    model = rc.Model(fixed=["price", "x", "price_residual", "price_residual ^ 2"])
    table = markets(25) if is_shares else individuals(markets(25))
    counted = {} if is_shares else {"frequency": "n"}
    stage = stage_of(table, **counted)
    data = data_of(stage.table)
    fit = rc.bootstrap(LOGIT, model, data, 2, seed=3, workers=1, first_stage=stage)
    by_hash = table["market"].unique()[np.argsort(pd.unique(data.core.layout.clusters))]
    drawn = by_hash[np.random.default_rng([3, 1]).integers(25, size=25)]
    rows = pd.concat(table[table["market"] == old].assign(market=n) for n, old in enumerate(drawn))
    if not is_shares:
        rows["id"] = 3 * rows["market"] + rows["id"] % 3
    by_hand = LOGIT.fit(model, data_of(stage_of(rows, **counted).table))
    assert_allclose(fit.fixed_draws()[0, 1], by_hand.fixed, atol=1e-4)
    assert "estimated again in each resample" in str(fit)
    assert "taken as known" in str(by_hand)


def test_a_bootstrap_that_could_not_be_right_says_so():
    stage = stage_of(markets(25))
    data = as_data(stage.table)
    with pytest.warns(rc.RcgridWarning, match="'price_residual' is held at its estimate"):
        rc.bootstrap(LOGIT, MODEL, data, 2, workers=1)
    for changed in (data.query("market > 3"), data.assign(price=lambda t: 100 * t["price"])):
        with pytest.raises(rc.DataError, match="rows were dropped or columns changed"):
            rc.bootstrap(LOGIT, MODEL, changed, 2, first_stage=stage)
    with pytest.raises(rc.SpecificationError, match="nothing is corrected"):
        rc.bootstrap(LOGIT, rc.Model(fixed=["price"]), data, 2, first_stage=stage)
    with pytest.raises(rc.SpecificationError, match=r"what rc\.control_function returned"):
        rc.bootstrap(LOGIT, MODEL, data, 2, first_stage=LOGIT)
    stage = stage_of(individuals(markets(25)), cluster=None, frequency="n")
    roles = {"case": "id", "alternative": "product", "choice": "chosen", "frequency": "n"}
    data, model = rc.ChoiceData.from_long(stage.table, **roles), rc.Model(fixed=["price_residual"])
    with pytest.warns(rc.RcgridWarning, match="lie in different clusters"):
        rc.bootstrap(LOGIT, model, data, 2, workers=1, first_stage=stage)


def test_the_residual_and_an_offset_stay_put_when_the_price_changes():
    table = stage_of(markets(25)).table.assign(shock=lambda t: 0.1 * t["x"] ** 2)
    data, model = as_data(table), rc.Model(fixed=MODEL.fixed, offset="shock")
    fit = LOGIT.fit(model, data)
    before = fit.predict(data).to_numpy()
    own = np.diagonal(fit.elasticities(data, "price"), axis1=1, axis2=2).ravel()
    assert_allclose(own, fit.fixed["price"] * table["price"] * (1 - before))
    after = fit.predict(data.assign(price=lambda t: t["price"] + 1)).to_numpy()
    odds = [
        p.reshape(-1, 4) / (1 - p.reshape(-1, 4).sum(1, keepdims=True)) for p in (before, after)
    ]
    assert_allclose(np.log(odds[1] / odds[0]), fit.fixed["price"])


def test_rows_without_a_price_or_outside_the_condition_are_left_out():
    table = markets(25)
    expected = stage_of(table.query("product != 'a' and market > 0")).table["price_residual"]
    blank = table.assign(price=table["price"].where(table["product"] != "a"))
    found = stage_of(blank, where="market > 0", instruments="2 * cost").table["price_residual"]
    pd.testing.assert_series_equal(found.dropna(), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": []}, "instruments is empty"),
        ({"instruments": ["cost", "x"]}, "'x' is constant, or a combination"),
        ({"instruments": ["inside"]}, "'inside' is constant"),
        ({"instruments": ["price"]}, "leaves no residual"),
        ({"instruments": ["cots"]}, "Did you mean 'cost'"),
        ({"instruments": ["log(cost)"]}, "blank or infinite in row"),
        ({"instruments": ["typed"]}, "numbers as text"),
        ({"instruments": np.ones((3, 2))}, "takes the names of columns"),
        ({"where": "market == 0"}, "too few"),
        ({"name": "cost"}, "is a column of the regression"),
    ],
)
def test_a_first_stage_that_cannot_work_is_refused(changes, message):
    with pytest.raises(rc.RcgridError, match=message):
        stage_of(markets(10).assign(typed=lambda t: t["cost"].astype(str)), **changes)
