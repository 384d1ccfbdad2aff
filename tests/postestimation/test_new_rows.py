"""Rows that a fit has not seen: other spellings, new products, and values far from its data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc

LOGIT = rc.MultinomialLogit()
DRINKS = ["tea", "coffee", "cola"]
NESTS = rc.NestedLogit({"hot": ["tea", "coffee"]})


def drinks(n=400):
    rng = np.random.default_rng(0)
    case, alt = np.indices((n, 3)).reshape(2, -1)
    table = pd.DataFrame({"case": case, "alt": np.array(DRINKS)[alt]})
    table["cost"] = rng.choice([1.0, 2, 5, 8], 3 * n)
    table["cocoa"] = rng.choice(["70%", "Dark"], 3 * n)
    table["income"] = rng.choice([20_000, 90_000], n)[case]
    utility = -0.4 * table.cost + (alt < 2) * rng.normal(0, 2, n)[case] + rng.gumbel(size=3 * n)
    return table.assign(chosen=utility == utility.groupby(case).transform("max"))


def build(table, **more):
    roles = {
        "case": "case",
        "alternative": "alt",
        "choice": "chosen" if "chosen" in table else None,
    }
    return rc.ChoiceData.from_long(table, **roles | more)


def offer(**costs):
    return build(pd.DataFrame({"case": 0, "alt": list(costs), "cost": list(costs.values())}))


TABLE = drinks()
DATA = build(TABLE)


@pytest.fixture(scope="module")
def plain():
    return LOGIT.fit(rc.Model(fixed=["cost"]), DATA)


@pytest.fixture(scope="module")
def nested():
    return LOGIT.fit(rc.Model(by_alternative=["cost"], constants=True, kernel=NESTS), DATA)


def test_assign_replaces_a_column_named_in_another_case():
    changed = DATA.assign(Cost=lambda t: 2 * t.cost).to_frame()
    pd.testing.assert_frame_equal(changed, TABLE.assign(cost=2 * TABLE.cost))
    assert DATA.assign(cost=1, Cost=2).to_frame().loc[0, ["cost", "Cost"]].tolist() == [1, 2]


@pytest.mark.parametrize(("name", "column"), [("Fare", "cost"), ("runs", "available")])
def test_assigning_a_wide_column_that_was_stacked_says_where_it_went(name, column):
    data = rc.ChoiceData.from_wide(
        {"fare": [2, 3], "runs": [1, 1]},
        alternatives=["bus", "car"],
        attributes={"cost": {"bus": "fare"}},
        available={"bus": "runs"},
    )
    with pytest.warns(rc.RcgridWarning, match=f"Assign '{column}'.* is 'bus'"):
        data.assign(**{name: 0})


def test_a_profile_with_two_spellings_says_which_is_ignored(plain):
    with pytest.warns(rc.RcgridWarning, match="'Cost', which the model does not read"):
        plain.uptake({"a": {"cost": 1, "Cost": 5}, "b": {"cost": 2}})


def test_a_profile_may_be_called_outside_good():
    data = build(TABLE[TABLE.alt != "cola"], outside_good=True)
    fit = LOGIT.fit(rc.Model(fixed=["cost"]), data)
    share = 1 / (1 + np.exp(-2 * fit.fixed["cost"]))
    found = fit.uptake({"outside good": {"cost": 2}}).estimate.to_dict()
    assert found == pytest.approx({"outside good": share, "outside good_": 1 - share})


@pytest.mark.parametrize("levels", [("70%", "Dark"), ("70%", "85%"), (70, 85)])
@pytest.mark.parametrize("typed", ["70%", 70])
def test_a_level_that_looks_like_a_number_is_found(levels, typed):
    cocoa = TABLE.cocoa.map(dict(zip(["70%", "Dark"], levels, strict=True)))
    table = TABLE.assign(cocoa=cocoa if "Dark" in levels else cocoa.astype("category"))
    fit = LOGIT.fit(rc.Model(fixed=["cocoa"]), build(table))
    profiles = {"a": {"cocoa": typed}, "b": {"cocoa": levels[1]}}
    assert fit.uptake(profiles).estimate["a"] == pytest.approx(1 / (1 + np.exp(fit.fixed.item())))
    assert_allclose(fit.predict(build(table).assign(cocoa=typed)), 1 / 3)


def test_a_misspelt_label_does_not_leave_its_nest_in_silence():
    fit = LOGIT.fit(rc.Model(fixed=["cost"], kernel=NESTS), DATA)
    with pytest.warns(rc.RcgridWarning, match="'Tea', so it is in no nest. Did you mean 'tea'"):
        fit.predict(offer(Tea=2, coffee=2, cola=2))
    alone = fit.market_shares(offer(juice=2, coffee=2, cola=2).treat_as({"juice": None}))
    assert_allclose(alone, 1 / 3)


def test_a_kernel_of_ones_own_is_told_of_a_misprint_but_not_of_a_new_label():
    class Own(rc.Kernel):
        def probabilities(self, design, points, fixed):
            return rc.Logit().probabilities(design, points, fixed)

    fit = LOGIT.fit(rc.Model(fixed=["cost"], kernel=Own()), DATA)
    fit.predict(offer(juice=2, cola=2))
    with pytest.warns(rc.RcgridWarning, match="Did you mean 'coffee'"):
        fit.predict(offer(cofee=2, cola=2))
    with pytest.raises(rc.DataError, match="same alternative"):
        fit.predict(offer(chai=2, tea=2).treat_as({"chai": "tea"}))


def by_hand(fit, costs):
    """The nested logit's shares and log-sum, with chai in the place of a second tea."""
    b, like = fit.fixed, {x: x.replace("chai", "tea") for x in costs}
    v = pd.Series(
        {x: b.get(f"constant[{y}]", 0) + b[f"cost[{y}]"] * costs[x] for x, y in like.items()}
    )
    within = np.exp(v.drop("cola") / b["dissimilarity[hot]"])
    hot, cola = within.sum() ** b["dissimilarity[hot]"], np.exp(v["cola"])
    shares = dict(hot * within / within.sum(), cola=cola)
    return pd.Series(shares) / (hot + cola), np.log(hot + cola)


def test_a_new_product_takes_the_nest_and_the_terms_of_the_one_that_it_is_like(nested, tmp_path):
    costs = {"chai": 3.0, "tea": 2.0, "coffee": 4.0, "cola": 2.0}
    expected = by_hand(nested, costs)[0].to_dict()
    nested.save(tmp_path / "fit.nc")
    launch = offer(**costs).treat_as({"chai": "tea"})
    assert rc.load(tmp_path / "fit.nc").market_shares(launch).to_dict() == pytest.approx(expected)
    profiles = {x: {"cost": cost} for x, cost in costs.items()}
    profiles["chai"]["alternative"] = "tea"
    assert nested.uptake(profiles).estimate.to_dict() == pytest.approx(expected)
    del costs["tea"]
    found = nested.market_shares(launch.query("alt != 'tea'")).to_dict()
    assert found == pytest.approx(by_hand(nested, costs)[0].to_dict())


@pytest.mark.parametrize("changed", ["chai", "tea"])
def test_elasticities_follow_a_new_products_own_coefficient(nested, changed):
    costs = {"chai": 3.0, "tea": 2.0, "coffee": 4.0, "cola": 2.0}
    up, down = (by_hand(nested, costs | {changed: costs[changed] * x})[0] for x in (1.0001, 0.9999))
    found = nested.elasticities(offer(**costs).treat_as({"chai": "tea"}), "cost", aggregate="mean")
    assert_allclose(found.to_pandas().loc[changed, up.index], np.log(up / down) / 2e-4, rtol=1e-5)


def test_the_surplus_of_a_launch_is_the_change_in_the_nested_log_sum():
    fit = LOGIT.fit(rc.Model(fixed=["cost"], kernel=NESTS), DATA)
    after = offer(tea=2, chai=2, cola=2).treat_as({"chai": "tea"})
    gain = fit.consumer_surplus(offer(tea=2, cola=2), after, price="cost", aggregate="mean")
    expected = np.log((2 ** fit.fixed["dissimilarity[hot]"] + 1) / 2) / -fit.fixed["cost"]
    assert gain == pytest.approx(expected)


def test_mistakes_in_treat_as_are_refused(nested):
    with pytest.raises(rc.DataError, match="Did you mean 'chai'"):
        offer(chai=2, tea=2).treat_as({"chia": "tea"})
    with pytest.raises(rc.DataError, match=r"'tae'.*Did you mean 'tea'"):
        nested.predict(offer(chai=2, tea=2).treat_as({"chai": "tae"}))
    with pytest.raises(rc.DataError, match="for predicting"):
        LOGIT.fit(rc.Model(fixed=["cost"]), DATA.treat_as({"tea": "coffee"}))


def test_a_group_that_the_model_cannot_tell_apart_is_warned_of(plain):
    profiles, rich = {"a": {"cost": 2}, "b": {"cost": 5}}, DATA.query("income > 50000")
    with pytest.warns(rc.RcgridWarning, match="people= has no effect"):
        plain.uptake(profiles, people=rich)
    LOGIT.fit(rc.Model(fixed=["cost / income"]), DATA).uptake(profiles, people=rich)


@pytest.mark.parametrize(
    "answer",
    [
        lambda fit, far: fit.predict(far),
        lambda fit, far: fit.market_shares(far),
        lambda fit, far: fit.elasticities(far, "cost"),
        lambda fit, far: fit.diversion_ratios(far),
        lambda fit, far: fit.consumer_surplus(offer(tea=2, cola=2), far, price="cost"),
        lambda fit, far: fit.consumer_surplus(far, offer(tea=2, cola=2), price="cost"),
        lambda fit, _: fit.uptake({"a": {"Cost": 2000}, "b": {"Cost": 2}}),
    ],
)
def test_every_answer_warns_once_of_a_far_value_and_gives_the_range(plain, answer):
    with pytest.warns(rc.RcgridWarning, match="2,000 .* from 1 to 8") as caught:
        answer(plain, offer(tea=2000, cola=2))
    assert len(caught) == 1


@pytest.mark.parametrize("factor", [0, 0.1, 0.5, 1.5, 2])
def test_an_ordinary_policy_is_quiet_even_on_a_narrow_range(factor):
    data = DATA.assign(cost=TABLE.cost + 100)
    fit = LOGIT.fit(rc.Model(fixed=["cost"]), data)
    fit.predict(data.assign(cost=lambda t: factor * t.cost))


@pytest.mark.parametrize(
    "model",
    [
        rc.Model(fixed=["cost / income"]),
        rc.Model(random=["cost"], traits=["income"]),
        rc.Model(fixed=["cost"], offset="cost * income / 1e6"),
    ],
)
def test_a_column_in_a_larger_unit_is_far_wherever_it_enters(model, tmp_path):
    LOGIT.fit(model, DATA).save(tmp_path / "fit.nc")
    with pytest.warns(rc.RcgridWarning, match="90 for 'income' .* from 20,000 to 90,000"):
        rc.load(tmp_path / "fit.nc").predict(DATA.assign(income=TABLE.income / 1000))


def test_rows_that_no_model_reads_are_not_in_a_range():
    is_cola, is_off = TABLE.alt == "cola", (TABLE.case < 9) & ~TABLE.chosen & (TABLE.alt == "tea")
    table = TABLE.assign(cost=TABLE.cost.mask(is_cola | is_off, 9999), offered=~is_off)
    data = build(table, available="offered", opt_out="cola")
    fit = LOGIT.fit(rc.Model(fixed=["cost"]), data)
    fit.predict(build(table, available="offered"))
    with pytest.warns(rc.RcgridWarning, match="from 1 to 8"):
        fit.uptake({"cost": -2000})


def test_partitioned_data_has_the_range_of_the_whole_table():
    import dask.dataframe as dd

    roles = {"case": "case", "alternative": "alt", "choice": "chosen", "sample": 100}
    held = rc.PartitionedData.from_long(dd.from_pandas(TABLE, npartitions=2), **roles).sample
    row = TABLE.index[~TABLE.case.isin(held.to_frame().case) & ~TABLE.chosen][0]
    table = TABLE.assign(cost=TABLE.cost.mask(TABLE.index == row, 50))
    data = rc.PartitionedData.from_long(dd.from_pandas(table, npartitions=2), **roles)
    grid = rc.Grid.uniform({"cost": (-2, 1)}, per_axis=7)
    fit = rc.FKRB(grid=grid).fit(rc.Model(random=["cost"]), data)
    with pytest.warns(rc.RcgridWarning, match="from 1 to 50"):
        fit.predict(offer(tea=2000, cola=2))
