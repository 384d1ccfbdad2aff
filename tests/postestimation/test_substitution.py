import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.numerics import memory
from rcgrid.numerics.logit.pairs import group_medians
from rcgrid.tastes.draws import Draws
from tests import cases
from tests.results import handmade

STEP = 1e-6
either_way = pytest.mark.parametrize("outside_good", [False, True])


def setting(outside_good=False, model=handmade.MODEL):
    rows = handmade.table(outside_good)
    data = handmade.data(rows, outside_good)
    return rows, data, handmade.fit(data, model)


@either_way
@pytest.mark.parametrize("column", ["x", "cost", "size"])
def test_elasticities_match_differences_of_a_slow_logit(column, outside_good):
    rows, data, fit = setting(outside_good)
    found = fit.elasticities(data, column)
    assert found.dims == ("case", "changed", "responding")
    assert list(found.case) == list(rows.case.unique())
    assert list(found.person) == list(rows.drop_duplicates("case").person)
    for changed in "abcd":
        up, down = (
            handmade.probabilities(fit, handmade.moved(rows, column, changed, np.exp(step)))
            for step in (STEP, -STEP)
        )
        slopes = rows.assign(slope=np.log(up / down) / (2 * STEP))
        expected = slopes.pivot(index="case", columns="alt", values="slope").loc[found.case.values]
        expected[expected[changed].isna()] = np.nan
        assert_allclose(found.sel(changed=changed), expected, atol=1e-7)


def test_a_plain_logit_has_the_textbook_elasticities_and_diversion():
    rows = cases.choices(60)
    data = cases.long(rows)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "z"]), data)
    p, x = fit.predict(data).to_numpy().reshape(-1, 3), rows.z.to_numpy().reshape(-1, 3)
    expected = fit.fixed["z"] * x[:, :, None] * (np.eye(3) - p[:, :, None])
    assert_allclose(fit.elasticities(data, "z"), expected, atol=1e-12)
    in_proportion = np.where(np.eye(3), np.nan, p[0] / (1 - p[0][:, None]))
    for column in ("x", None):
        assert_allclose(fit.diversion_ratios(data.query("case == 0"), column), in_proportion)


def test_a_random_coefficient_on_one_alternative_moves_only_that_one():
    model = rc.Model(random=["size[b]", "x"], by_alternative=["size"])
    rows, data, fit = setting(model=model)
    found = fit.elasticities(data, "size", aggregate="share_weighted")
    for changed in "ab":
        up, down = (
            handmade.shares(fit, handmade.moved(rows, "size", changed, np.exp(step)))
            for step in (STEP, -STEP)
        )
        assert_allclose(found.sel(changed=changed), np.log(up / down) / (2 * STEP), atol=1e-8)


@either_way
def test_the_share_weighted_elasticity_is_that_of_the_market_share(outside_good):
    rows, data, fit = setting(outside_good)
    found = fit.elasticities(data, "x", aggregate="share_weighted")
    for changed in "abcd":
        up, down = (
            handmade.shares(fit, handmade.moved(rows, "x", changed, np.exp(step)))
            for step in (STEP, -STEP)
        )
        assert_allclose(found.sel(changed=changed), np.log(up / down) / (2 * STEP), atol=1e-8)


@pytest.mark.parametrize("aggregate", ["mean", "median"])
def test_aggregates_count_a_sampling_weight_as_that_many_copies(aggregate):
    rows, data, fit = setting()
    copies = fit.elasticities(data, "x").values.repeat(rows.drop_duplicates("case").weight, axis=0)
    expected = getattr(np, f"nan{aggregate}")(copies, axis=0)
    assert_allclose(fit.elasticities(data, "x", aggregate=aggregate), expected)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-5, 5), st.integers(0, 3)), min_size=1))
def test_weighted_medians_are_the_medians_of_repeated_values(entries):
    groups, values, counts = np.array(entries).T
    found = group_medians(values[None] * 1.0, counts / 7, groups, 4)[0]
    repeated = [values[groups == g].repeat(counts[groups == g]) for g in range(4)]
    assert_allclose(found, [np.median(each) if len(each) else np.nan for each in repeated])


@either_way
@pytest.mark.parametrize("column", ["x", "size", None])
def test_diversion_is_the_gain_in_share_over_the_loss(column, outside_good):
    rows, data, fit = setting(outside_good)
    found = fit.diversion_ratios(data, column)
    for changed in "abcd":
        if column is None:
            is_alone = (rows.groupby("case").offered.transform("sum") == 1) & (not outside_good)
            after = rows.assign(offered=rows.offered & ((rows.alt != changed) | is_alone))
            before = rows
        else:
            after, before = (handmade.moved(rows, column, changed, plus=s) for s in (STEP, -STEP))
        gains = handmade.shares(fit, after) - handmade.shares(fit, before)
        expected = (gains / -gains[changed]).mask(gains.index == changed)
        assert_allclose(found.sel(changed=changed), expected, atol=1e-7)
    totals = found.sum("responding")
    assert (totals < 0.999).all() if outside_good else np.allclose(totals, 1)


def test_a_users_kernel_gets_the_same_answers_by_differences():
    _, data, fit = setting()
    own = handmade.fit(data, replace(handmade.MODEL, kernel=handmade.softmax))
    for column in ("x", "size"):
        assert_allclose(own.elasticities(data, column), fit.elasticities(data, column), atol=1e-7)
    assert_allclose(own.diversion_ratios(data), fit.diversion_ratios(data), atol=1e-12)


def test_a_probit_has_the_elasticity_of_the_normal_cdf():
    from scipy.stats import norm

    rows = cases.choices(20, n_alternatives=1, outside_good=True)
    data = cases.long(rows, outside_good=True)
    fit = handmade.fit_of(replace(cases.MODEL, kernel=rc.BinaryProbit()), data, [[0.5]], [1], [0.7])
    index = 0.5 * rows.x + 0.7 * rows.z
    expected = 0.7 * rows.z * norm.pdf(index) / norm.cdf(index)
    assert_allclose(fit.elasticities(data, "z")[:, 0, 0], expected, atol=1e-8)


def test_asking_for_some_alternatives_selects_from_the_whole_table():
    _, data, fit = setting()
    some = {"changed": ["d", "b"], "responding": ["d", "b"]}
    for aggregate in (None, "mean", "median", "share_weighted"):
        found = fit.elasticities(data, "x", aggregate=aggregate, alternatives=["d", "b"])
        assert found.equals(fit.elasticities(data, "x", aggregate=aggregate).sel(some))
    assert_allclose(
        fit.diversion_ratios(data, alternatives=["d", "b"]), fit.diversion_ratios(data).sel(some)
    )


def test_thousands_of_labels_are_refused_by_case_and_answered_for_a_few(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 8 * 10**9)
    x = np.random.default_rng(0).normal(size=6000)
    rows = pd.DataFrame({"case": np.arange(6000) // 3, "alt": np.arange(6000), "x": x})
    data = rc.ChoiceData.from_long(rows, case="case", alternative="alt")
    fit = handmade.fit(data, rc.Model(random=["x"]))
    with pytest.raises(rc.SpecificationError, match=r"6,000 alternatives.*GB.*alternatives="):
        fit.elasticities(data, "x")
    few = fit.elasticities(data, "x", aggregate="mean", alternatives=[0, 1, 5999])
    assert_allclose(few[:2, :2], fit.elasticities(data.query("case == 0"), "x")[0, :2, :2])
    assert few.sel(changed=0, responding=5999).isnull()
    assert_allclose(fit.market_shares(data), fit.predict(data) / 2000)


@pytest.mark.slow
def test_an_aggregate_never_holds_draws_by_cases():
    data = cases.long(cases.choices(2000, n_alternatives=4))
    weights = np.random.default_rng(0).dirichlet([1, 1], 1000)
    draws = Draws(kind="posterior", shape=(1, 1000), weights=weights)
    fit = handmade.fit_of(cases.MODEL, data, [[-1.0], [1.0]], [0.5, 0.5], [0.7], draws)
    fit.elasticities(data, "x", aggregate="mean")
    tracemalloc.start()
    found = fit.elasticities(data, "x", aggregate="mean", draws=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 2000 * 16 / 3
    last = handmade.fit_of(cases.MODEL, data, [[-1.0], [1.0]], weights[-1], [0.7])
    assert_allclose(found[0, -1], last.elasticities(data, "x", aggregate="mean"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "cots"}, "Did you mean 'cost'"),
        ({"column": "weight"}, "not a column of the model"),
        ({"column": ["x"]}, "not a column of the model"),
        ({"column": "brand"}, "holds categories"),
        ({"column": "x", "aggregate": "average"}, "not a way to sum up"),
        ({"column": "x", "alternatives": ["bus"]}, "'bus' is not an alternative"),
        ({"column": "x", "alternatives": []}, "alternatives is empty"),
    ],
)
def test_an_elasticity_that_cannot_be_given_is_refused(arguments, message):
    rows = handmade.table()
    data = handmade.data(rows.assign(brand=np.where(rows.x > 0, "acme", "other")))
    fit = handmade.fit(data, rc.Model(random=["x"], fixed=["cost", "brand"]))
    with pytest.raises(rc.SpecificationError, match=message):
        fit.elasticities(data, **arguments)


def test_mode_canada_has_the_elasticities_that_the_paper_reports_for_fkrb():
    # Heiss, Hetzenecker and Osterhaus (2019): mean elasticities to travel time.
    published = [[-0.8992, 1.3982, 0.1164], [0.5895, -1.2267, 0.2049], [-0.1622, 0.184, -0.6712]]
    data, modes = rc.datasets.mode_canada(), ["car", "air", "train"]
    fit = rc.FKRB().fit(cases.MODE_CANADA, data)
    found = fit.elasticities(data, "time", aggregate="mean", alternatives=modes)
    assert_allclose(found, published, atol=0.01)
