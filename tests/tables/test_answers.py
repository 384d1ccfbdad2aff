from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcgrid as rc
from tests.spec.experiment import DATA, LOGIT, TABLE, build
from tests.tables.conftest import MODEL
from tests.tables.test_estimates import PROFILES

TERMS = rc.Model(fixed=["form", "form[pill]:age", "log(wait + 1)", "cost / age"])


def with_points(fit, points, weights):
    names = fit.distribution.points.columns
    return replace(fit, distribution=rc.Distribution(names, points, weights), parameters=None)


@pytest.fixture(scope="module")
def two_kinds():
    """Two kinds of people, whose coefficients of wait and cost are known."""
    fit = LOGIT.fit(rc.Model(random=["wait", "cost"]), DATA)
    return with_points(fit, [[-0.5, -0.02], [0.1, -0.05]], [0.25, 0.75])


def test_a_liked_level_is_positive_and_its_interval_is_where_simulation_ends(fits):
    fit, table = fits["logit"], fits["logit"].wtp_table("cost", prob=0.9)
    names = ["form[pill]", "cost"]
    rng = np.random.default_rng(0)
    pill, cost = rng.multivariate_normal(
        fit.fixed[names], fit.covariance.loc[names, names], 10**6
    ).T
    row = table.loc["form[pill]"]
    assert row.estimate == pytest.approx(-fit.fixed["form[pill]"] / fit.fixed["cost"])
    assert row.estimate > 0
    assert [row.lower, row.upper] == pytest.approx(np.quantile(-pill / cost, [0.05, 0.95]), abs=0.1)
    assert table.filter(like="people").isna().all(axis=None)
    forms = table.filter(like="form", axis=0).index
    assert list(forms) == ["form[drip]", "form[jab] (reference)", "form[pill]"]


def test_coding_and_the_space_of_money_change_no_willingness_to_pay(fits):
    tables = [fits[kind].wtp_table("cost") for kind in ("logit", "effects", "money")]
    usual, *others = (each.drop("constant[Neither]")[["estimate", "std_error"]] for each in tables)
    for other in others:
        pd.testing.assert_frame_equal(other, usual, rtol=2e-3)
    columns = ["estimate", "lower", "upper"]
    own = fits["money"].table().loc["wait", columns]
    np.testing.assert_allclose(fits["money"].wtp_table().loc["wait", columns], own)


def test_the_spread_over_people_is_apart_from_the_interval(fits):
    fit = fits["normal"]
    row, money = fit.wtp_table("cost").loc["wait"], -fit.fixed["cost"]
    mean, sd = fit.parameters.estimate[["wait", "sd(wait)"]] / money
    assert [row.estimate, row.people_sd] == pytest.approx([mean, sd])
    assert row.people_q90 == pytest.approx(mean + 1.2816 * sd, abs=0.02 * sd)
    assert row.people_q10 < row.lower < row.upper < row.people_q90


def test_a_random_price_gives_the_mean_of_the_ratios_or_near_zero_their_median(two_kinds):
    row = two_kinds.wtp_table("cost").loc["wait"]
    assert [row.estimate, row.people_positive] == pytest.approx([0.25 * -25 + 0.75 * 2, 0.75])
    careless = with_points(two_kinds, [[-0.5, -1e-5], [0.1, -0.05]], [0.25, 0.75])
    with pytest.warns(rc.RcgridWarning, match="estimates are medians"):
        table = careless.wtp_table("cost")
    assert table.estimate["wait"] == pytest.approx(2)
    assert table.columns.name.startswith("median")
    assert table.equals(careless.wtp_table("cost", statistic="median"))


def test_a_price_that_may_be_zero_leaves_the_interval_without_bounds():
    noise = np.random.default_rng(1).normal(size=len(TABLE))
    data = build(TABLE.assign(fee=np.where(TABLE.cost.isna(), np.nan, noise)))
    with pytest.warns(rc.RcgridWarning) as caught:
        row = LOGIT.fit(rc.Model(fixed=["wait", "fee"]), data).wtp_table("fee").loc["wait"]
    assert any("no bounds" in str(each.message) for each in caught)
    assert (row.lower, row.upper) == (-np.inf, np.inf)


def test_at_follows_an_attribute_through_its_terms():
    fit = LOGIT.fit(TERMS, DATA)
    b, table = fit.fixed, fit.wtp_table("cost", at={"age": 40, "wait": 3})
    money = -b["cost / age"] / 40
    assert table.estimate["wait"] == pytest.approx(b["log(wait + 1)"] / 4 / money)
    pill = b["form[pill]"] + 40 * b["form[pill]:age"]
    assert table.estimate["form[pill]"] == pytest.approx(pill / money)
    assert not table.index.str.contains("age").any()
    assert "log(wait + 1)" in fit.wtp_table("cost", at={"age": 40}).index
    with pytest.raises(rc.SpecificationError, match="at="):
        fit.wtp_table("cost")


@pytest.mark.slow
def test_importance_is_each_range_over_their_sum(fits):
    b = fits["logit"].parameters.estimate
    ranges = {"form": np.ptp([0, b["form[drip]"], b["form[pill]"]]), "pain": abs(b["pain[severe]"])}
    ranges |= {"wait": 6 * abs(b["wait"]), "cost": 45 * abs(b["cost"])}
    expected = pd.Series(ranges).sort_values(ascending=False) / sum(ranges.values())
    for kind in ("logit", "effects", "money"):
        table = fits[kind].importance(DATA)
        assert list(table.index) == list(expected.index)
        np.testing.assert_allclose(table.estimate, expected, atol=1e-4)
        assert table.lower["cost"] < expected["cost"] < table.upper["cost"]


def test_importance_is_averaged_over_people_so_opposite_tastes_do_not_cancel(two_kinds):
    expected = 0.25 * 3 / (3 + 0.9) + 0.75 * 0.6 / (0.6 + 2.25)
    assert two_kinds.importance(DATA).estimate["wait"] == pytest.approx(expected)


@pytest.mark.slow
def test_dummies_can_be_joined_into_their_attribute(fits):
    dummies = {
        x: (TABLE.form == x).where(TABLE.form.notna()).astype(float) for x in ("drip", "pill")
    }
    data = build(TABLE.assign(**dummies))
    fit = LOGIT.fit(rc.Model(fixed=["wait", "drip", "pill", "pain", "cost"]), data)
    found = fit.importance(data, attributes={"form": ["drip", "pill"]}).estimate
    pd.testing.assert_series_equal(found, fits["logit"].importance(DATA).estimate, atol=1e-4)
    with pytest.raises(rc.SpecificationError, match="Did you mean 'pill'"):
        fit.importance(data, attributes={"form": ["pil"]})


def test_part_worths_follow_expressions_and_average_over_traits():
    fit = LOGIT.fit(replace(TERMS, constants=True), DATA)
    b, table = fit.fixed, fit.part_worths(DATA).estimate
    assert table["wait", "3"] == pytest.approx(b["log(wait + 1)"] * np.log(4))
    assert table["cost", "50"] == pytest.approx(45 * b["cost / age"] * np.mean(1 / TABLE.age))
    pill = b["form[pill]"] + b["form[pill]:age"] * TABLE.age.mean()
    assert table["form", "pill"] == pytest.approx(pill)
    assert dict(table["alternative"]) == {"A (reference)": 0, "B": b["constant[B]"]}
    assert "age" not in table.index


@pytest.mark.slow
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0, 10), st.floats(1, 60), st.sampled_from(["drip", "pill"]))
def test_uptake_alone_is_the_binary_logit_against_the_opt_out(fits, wait, cost, form):
    b = fits["logit"].parameters.estimate
    profile = {"form": form, "pain": "mild", "wait": wait, "cost": cost}
    utility = b[f"form[{form}]"] + wait * b["wait"] + cost * b["cost"] - b["constant[Neither]"]
    table = fits["logit"].uptake({"new": profile, "other": PROFILES["B"]}, alone=True)
    assert table.estimate["new"] == pytest.approx(1 / (1 + np.exp(-utility)))
    assert table.lower["new"] < table.estimate["new"] < table.upper["new"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nested", "lognormal", "classes", "money"])
def test_uptake_is_the_market_share_of_the_same_offer_to_everyone(fits, kind):
    typed = pd.DataFrame.from_dict(PROFILES, orient="index")
    offered = build(TABLE.assign(**{x: TABLE.option.map(typed[x]) for x in typed}))
    fit = fits[kind]
    expected = fit.market_shares(offered)
    np.testing.assert_allclose(fit.uptake(typed).estimate, expected, atol=1e-4)


@pytest.mark.slow
def test_profiles_may_be_typed_in_any_usual_way(fits):
    typed = pd.DataFrame.from_dict(PROFILES, orient="index")
    expected = fits["logit"].uptake(PROFILES)
    named = typed.reset_index(names="name")
    for way in (named, named.to_dict("list"), named.to_dict("records")):
        pd.testing.assert_frame_equal(fits["logit"].uptake(way), expected)


def test_people_supply_what_the_profiles_lack():
    fit, profile = LOGIT.fit(TERMS, DATA), {"form": "jab", "wait": 0, "cost": 20}
    b = fit.fixed
    utility = b["form[jab]"] + 20 * b["cost / age"] / TABLE.age - b["constant[Neither]"]
    found = fit.uptake(profile, people=DATA).estimate[1]
    assert found == pytest.approx(np.mean(1 / (1 + np.exp(-utility))))
    with pytest.raises(rc.DataError, match=r"lack 'age'.*people=data"):
        fit.uptake(profile)
    with pytest.raises(rc.DataError, match="'wait', which describes the options"):
        fit.uptake({"form": "jab", "cost": 20}, people=DATA)


@pytest.mark.slow
def test_mistyped_profiles_are_refused_or_warned_of(fits):
    with pytest.raises(rc.DataError, match="'pil', which the fit has never seen"):
        fits["logit"].uptake(PROFILES["A"] | {"form": "pil"})
    with pytest.warns(rc.RcgridWarning, match="'size', which the model does not read"):
        fits["logit"].uptake(PROFILES["A"] | {"size": 3})
    with pytest.warns(rc.RcgridWarning, match="in no nest"):
        fits["nested"].uptake({"new": PROFILES["A"]})
    with pytest.raises(rc.DataError, match="must be one of 'A', 'B'"):
        LOGIT.fit(replace(MODEL, constants=True), DATA).uptake({"new": PROFILES["A"]})
