from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.tastes.draws import Draws
from tests import cases
from tests.results import handmade

ROWS = handmade.table()
DATA = handmade.data(ROWS)
RANDOM_PRICE = rc.Model(random=["x", "cost"], fixed=["z"])


def with_prices(prices, weights, draws=None):
    points = [[-1.0, price] for price in prices]
    return handmade.fit_of(RANDOM_PRICE, DATA, points, weights, [0.5], draws)


@pytest.mark.parametrize("outside_good", [False, True])
@pytest.mark.parametrize("model", [handmade.MODEL, RANDOM_PRICE, rc.Model(fixed=["x", "cost"])])
def test_surplus_is_the_change_in_the_log_sum_over_the_price_coefficient(model, outside_good):
    rows = handmade.table(outside_good)
    later = handmade.moved(rows, "x", "a", plus=0.5)
    later = later[(later.alt != "c")].sort_values("x")
    before = handmade.data(rows, outside_good)
    after = handmade.data(later, outside_good, choice=None)
    fit = handmade.fit(before, model)
    old, new = (
        np.log(handmade.exponentials(fit, t).groupby(t.case).sum() + outside_good)
        for t in (rows, later)
    )
    prices = fit.distribution.points.assign(**fit.fixed)["cost"]
    expected = ((new - old) @ (fit.distribution.weights / -prices)).loc[rows.case.unique()]
    found = fit.consumer_surplus(before, after, price="cost")
    assert list(found.index.get_level_values("case")) == list(expected.index)
    assert_allclose(found, expected)
    mean = np.average(expected, weights=rows.drop_duplicates("case").weight)
    assert fit.consumer_surplus(before, after, price="cost", aggregate="mean") == pytest.approx(
        mean
    )


@settings(max_examples=10)
@given(st.floats(-3, 3), st.integers(0, 100))
def test_a_fee_on_every_alternative_costs_exactly_the_fee(fee, seed):
    fit = handmade.fit(DATA, RANDOM_PRICE, seed=seed)
    found = fit.consumer_surplus(DATA, DATA.assign(cost=lambda t: t.cost + fee), price="cost")
    assert_allclose(found, -fee, atol=1e-10)


def test_a_small_rise_in_one_price_costs_its_market_share():
    fit = handmade.fit(DATA, RANDOM_PRICE)
    down, up = (handmade.data(handmade.moved(ROWS, "cost", "b", plus=s)) for s in (-1e-5, 1e-5))
    slope = fit.consumer_surplus(down, up, price="cost", aggregate="mean") / 2e-5
    assert slope == pytest.approx(-handmade.shares(fit, ROWS)["b"], rel=1e-7)


def test_surplus_that_cannot_be_computed_is_refused():
    fit = handmade.fit(DATA)
    with pytest.raises(rc.DataError, match=r"same cases, but case \(0, "):
        fit.consumer_surplus(DATA, DATA.query("person != 0"), price="cost")
    with pytest.raises(rc.DataError, match="same cases"):
        fit.consumer_surplus(DATA.query("person != 0"), DATA, price="cost")
    with pytest.raises(rc.SpecificationError, match=r"Name one of them: 'size\[a\]'"):
        fit.consumer_surplus(DATA, DATA, price="size")
    with pytest.raises(rc.SpecificationError, match="exactly 0"):
        with_prices([-1.0, 0.0], [0.9, 0.1]).consumer_surplus(DATA, DATA, price="cost")
    own = handmade.fit(DATA, replace(handmade.MODEL, kernel=handmade.softmax))
    with pytest.raises(rc.SpecificationError, match="log_sums"):
        own.consumer_surplus(DATA, DATA, price="cost")


def test_a_subclass_with_its_own_probabilities_does_not_inherit_the_logits_log_sum():
    class Tempered(rc.Logit):
        def probabilities(self, design, points, fixed):
            return super().probabilities(design, points / 2, fixed)

    fit = handmade.fit(DATA, replace(handmade.MODEL, kernel=Tempered()))
    with pytest.raises(rc.SpecificationError, match="log_sums"):
        fit.consumer_surplus(DATA, DATA, price="cost")


def test_surplus_is_exact_where_a_probability_underflows():
    fit = handmade.fit(DATA)
    after = handmade.data(handmade.moved(ROWS, "cost", "a", plus=5000.0))
    has_other = ROWS[ROWS.offered & (ROWS.alt != "a")].case
    before, after = (each.query(lambda t: t.case.isin(has_other)) for each in (DATA, after))
    without = before.without_choices().query("alt != 'a'")
    with pytest.warns(rc.RcgridWarning, match="far outside"):
        found = fit.consumer_surplus(before, after, price="cost").sort_index()
    expected = fit.consumer_surplus(before, without, price="cost").sort_index()
    assert_allclose(found, expected, atol=1e-9)


def test_surplus_warns_of_a_price_coefficient_that_is_near_zero_or_positive():
    with pytest.warns(rc.RcgridWarning, match="10% of people.*meaningless"):
        with_prices([-1.0, -0.01], [0.9, 0.1]).consumer_surplus(DATA, DATA, price="cost")
    with pytest.warns(rc.RcgridWarning, match="is positive"):
        with_prices([1.0, 2.0], [0.9, 0.1]).consumer_surplus(DATA, DATA, price="cost")


def test_the_value_of_time_is_the_ratio_of_coefficients_and_positive():
    model = rc.Model(random=["x"], fixed=["z", "cost"])
    fit = handmade.fit_of(
        model, DATA, [[-3.0], [-1.0], [0.0], [1.0]], [0.4, 0.3, 0.2, 0.1], [1, -2]
    )
    value = fit.wtp("x", price="cost")
    assert isinstance(value, rc.Distribution)
    assert value.points["x"].tolist() == [1.5, 0.5, 0.0, -0.5]
    assert value.mean()["x"] == pytest.approx(0.7)
    assert value.quantile(0.5)["x"] == 0.5
    assert_allclose(value.cdf({"x": [0.0, 1.0]}), [0.3, 0.6])
    assert value.wrong_sign_share() == pytest.approx(0.1)
    assert value.wrong_sign_share("negative") == pytest.approx(0.7)
    assert fit.wtp("x", price="cost", change=1).wrong_sign_share() == pytest.approx(0.1)
    assert fit.wtp("x", price="cost", change=-60).mean()["x"] == pytest.approx(42)
    assert fit.wtp("z", price="cost", change=1).points["z"].tolist() == [0.5]


def test_mean_willingness_to_pay_is_the_surplus_from_that_change_everywhere():
    fit = handmade.fit(DATA, RANDOM_PRICE)
    for column in ("x", "z"):
        after = DATA.assign(**{column: ROWS[column] - 1})
        surplus = fit.consumer_surplus(DATA, after, price="cost", aggregate="mean")
        assert fit.wtp(column, price="cost").mean()[column] == pytest.approx(surplus)


@pytest.mark.parametrize(
    ("prices", "weights"),
    [([-1.0, -0.05], [0.99, 0.01]), ([-1.0, 0.5], [0.9, 0.1]), ([-1.0, -1e-9], [1 - 1e-6, 1e-6])],
)
def test_mass_near_a_zero_price_makes_the_mean_meaningless_and_leaves_the_median(prices, weights):
    value = with_prices(prices, weights).wtp("x", price="cost")
    for moment in (value.mean, value.sd, value.cov):
        with pytest.warns(rc.RcgridWarning, match="near zero.*mean.*meaningless"):
            moment()
    assert value.quantile(0.5)["x"] == 1.0


def test_a_zero_price_is_an_infinite_amount_only_in_the_draws_that_give_it_weight():
    weights = np.array([[0.5, 0.5, 0.0], [0.6, 0.2, 0.2]])
    draws = Draws(kind="bootstrap", shape=(1, 2), weights=weights)
    value = with_prices([-1.0, -0.5, 0.0], weights[0], draws).wtp("x", price="cost")
    assert (value.mean()["x"], value.sd()["x"]) == (1.5, 0.5)
    assert value.mean(draws=True).values.ravel().tolist() == [1.5, np.inf]
    assert_allclose(value.cdf({"x": [1e9]}, draws=True).values.ravel(), [1.0, 0.8])
    assert rc.interval(value.quantile(0.9, draws=True)).values.tolist() == [[2.0, np.inf]]


def test_a_plain_logits_interval_for_willingness_to_pay_matches_the_delta_method():
    data = cases.long(cases.choices(4000, tastes=np.full(4000, -1.0)))
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "z"]), data)
    (x, z), covariance = fit.fixed, np.cov(fit.fixed_draws()[0].T)
    slope = np.array([1 / z, -x / z**2])
    expected = x / z + 1.645 * np.sqrt(slope @ covariance @ slope) * np.array([-1, 1])
    assert_allclose(rc.interval(fit.wtp("x", price="z").mean(draws=True))[0], expected, atol=0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"attribute": "x", "price": "cots"}, "Did you mean 'cost'"),
        ({"attribute": "size", "price": "cost"}, "Name one of them"),
        ({"attribute": "cost", "price": "cost"}, "both the attribute and the price"),
        ({"attribute": "x", "price": "cost", "change": 0}, "other than 0"),
    ],
)
def test_willingness_to_pay_needs_two_coefficients_and_a_change(arguments, message):
    with pytest.raises(rc.SpecificationError, match=message):
        handmade.fit(DATA).wtp(**arguments)
