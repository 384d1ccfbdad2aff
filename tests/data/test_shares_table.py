"""Tables of shares are read as they come, or refused by market."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rcgrid as rc
from tests.data.markets import from_shares, markets


def small(shares, **arguments):
    table = {"market": ["Leeds"] * 3 + ["York"] * 2, "product": list("abcab"), "share": shares}
    return from_shares(table, **{"size": 200} | arguments)


def shares_of(data):
    return data.core.layout.shares


@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans())
def test_fractions_percentages_text_and_counts_in_any_order_are_the_same_data(seed, outside_good):
    table = markets(3, outside_good=outside_good, seed=seed)
    expected, table = table["share"], table.sample(frac=1, random_state=seed)
    percent = 100 * table["share"]
    for rows, arguments in [
        (table, {}),
        (table.assign(share=percent), {}),
        (table.assign(share=percent.map("{:.12f} %".format)), {}),
        (table, {"share": None, "count": "sold", "size": "n" if outside_good else None}),
    ]:
        layout = from_shares(rows, outside_good=outside_good, **arguments).core.layout
        assert_allclose(layout.shares, expected, atol=1e-12)
        assert_allclose(layout.weights, table.groupby("market")["n"].first())


@pytest.mark.parametrize(
    ("shares", "arguments", "message"),
    [
        ([0.5, 0.4, 0.3, 0.2, 0.2], {}, r"more than 1 in market Leeds \(1\.2\)\."),
        ([0.2, 0.2, 0.2, 0.2, 20.0], {"size": None}, "market"),
        ([50, 40, 30, 20, 20], {}, r"more than 100 in market Leeds \(120\)\."),
        ([0.9, 0.8, 0.7, 1.5, 0.5], {}, "Leeds .*York .*percent=True"),
        ([30, 30, 30, 0.2, 0.2], {}, r"like fractions in market York"),
        ([500, 40, 30, 200, 20], {}, "pass it as count="),
        (
            [0.5, 0.3, 0.2, 0.5, 0.4],
            {"outside_good": False},
            r"less than 1 in market York \(0\.9\)",
        ),
        ([50, 30, 20, 0.5, 0.5], {"outside_good": False}, r"less than 100 in market York \(1\)"),
        ([0.503, 0.3, 0.2, 0.5, 0.5], {"outside_good": False}, "more than 1 in market Leeds"),
        ([0.2, 0.2, 0.2, None, 0.2], {}, "is blank in market York. Write 0"),
        ([0.2, -0.2, 0.2, 0.1, 0.2], {}, "is negative in market Leeds"),
        ([0.2, 0.2, 0.2, "<0.1", 0.2], {}, "holds '<0.1' in market York"),
        ([0.2] * 5, {"share": None, "count": "share"}, "holds shares and not numbers"),
        ([90] * 5, {"share": None, "count": "share"}, r"more than the size in market Leeds \(270"),
        ([9] * 5, {"share": None, "count": "share", "size": None}, "how many took the outside"),
        ([9] * 5, {"share": None, "count": "share", "outside_good": False}, "less than the size"),
        ([0.2] * 5, {"count": "share"}, "Pass only one"),
        (
            [0.1, 0.2, 0.2, 0.2, 0.2],
            {"size": "share"},
            "differs among the products in market Leeds",
        ),
        ([0.2] * 5, {"size": 0}, "largest market has 0 people"),
        ([0.2] * 5, {"size": -5}, "blank or negative"),
    ],
)
def test_shares_that_cannot_be_right_are_refused_by_market(shares, arguments, message):
    with pytest.raises(rc.DataError, match=message):
        small(shares, **arguments)


def test_shares_that_miss_1_by_their_rounding_are_scaled_to_it():
    for shares in ([0.33, 0.33, 0.33, 0.5, 0.5], [33.3, 33.3, 33.3, 50, 50]):
        assert_allclose(shares_of(small(shares, outside_good=False)), [1 / 3] * 3 + [0.5] * 2)


def test_small_percentages_need_saying_and_stay_percentages_in_a_part_of_the_data():
    assert_allclose(shares_of(small([0.1] * 5, percent=True)), 0.001)
    part = small([10, 10, 10, 0.9, 0.9]).query("market == 'York'")
    assert_allclose(shares_of(part), 0.009)
    assert "70.0% to 98.2% of a market" in repr(small([10, 10, 10, 0.9, 0.9]))


def test_shares_that_leave_nothing_to_the_outside_good_are_warned_of():
    data = from_shares(markets(outside_good=False).round({"share": 3}))
    with pytest.warns(rc.RcgridWarning, match="Nobody chose the outside good"):
        rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), data)


def test_a_market_may_take_several_columns_and_its_size_one_row():
    table = pd.DataFrame(
        {"city": "Leeds", "year": [1, 1, 2, 2], "product": list("abab"), "n": [5, None, None, 9]}
    ).assign(share=0.2)
    data = from_shares(table, market=["city", "year"])
    assert data.core.cases.tolist() == ["Leeds / 1", "Leeds / 2"]
    assert data.without_choices().query("product == 'b'").core.layout.weights.tolist() == [5, 9]
    with pytest.raises(rc.DataError, match=r"more than one row in market Leeds.*list them all"):
        from_shares(table, market="city")


def test_a_market_that_is_spelt_in_two_ways_is_warned_of():
    table = {"market": ["York", "york "], "product": ["a", "b"], "share": [0.2, 0.3]}
    with pytest.warns(rc.RcgridWarning, match="differ only in how they are typed"):
        from_shares(table, size=None)


def test_a_market_in_which_nothing_was_sold_counts_for_nothing():
    table, model = markets(outside_good=False), rc.Model(fixed=["price", "x"])
    table.loc[table["market"] == "m3", "sold"] = 0
    ours, theirs = (
        rc.MultinomialLogit().fit(
            model, from_shares(rows, share=None, count="sold", size=None, outside_good=False)
        )
        for rows in (table, table.query("market != 'm3'"))
    )
    assert_allclose(ours.parameters, theirs.parameters)


def test_a_row_for_those_who_bought_nothing_is_an_outside_good_with_a_constant():
    table = markets().assign(inside=1.0)
    rest = table.groupby("market", as_index=False).agg(n=("n", "first"), share=("share", "sum"))
    rows = pd.concat([table, rest.assign(product="none", share=1 - rest["share"])])
    rows["share"] = rows["share"].clip(lower=0)
    data = from_shares(rows, outside_good=False, opt_out="none")
    ours = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), data).fixed
    theirs = (
        rc.MultinomialLogit().fit(rc.Model(fixed=["price", "inside"]), from_shares(table)).fixed
    )
    assert_allclose([ours["price"], -ours["constant[none]"]], theirs, atol=1e-5)


def test_a_product_that_sold_cannot_be_withdrawn_while_the_shares_are_kept():
    data = from_shares(markets().assign(on=1), available="on", share=None, count="sold")
    with pytest.raises(rc.DataError, match=r"that people bought \(market .*without_choices"):
        data.query("product != 'a'")
    with pytest.raises(rc.DataError, match="marked unavailable in market"):
        data.assign(on=lambda t: t["product"] != "a")
    assert len(data.query("sold > 0").to_frame()) < len(data.to_frame())
    scenario = data.without_choices().assign(on=lambda t: t["product"] != "a")
    assert_allclose(scenario.core.layout.weights, data.core.layout.weights)
    assert_allclose(shares_of(data.assign(n=lambda t: 2 * t["n"])), shares_of(data) / 2)


def test_markets_to_predict_on_keep_their_sizes():
    data = from_shares(markets(), share=None)
    assert not data.has_choices
    assert np.array_equal(data.core.layout.weights, from_shares(markets()).core.layout.weights)
