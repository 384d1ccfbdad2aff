"""Answers follow a column through every term, and an offset reaches every estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import rcgrid as rc
from rcgrid.data.expressions import Expression
from tests.cases import GRID, choices, long
from tests.spec.experiment import DATA, LOGIT, TABLE, build

T = TABLE
WAITS = rc.Grid.uniform({"wait": (-0.8, 0.4)}, per_axis=7)
RICH = ["log(cost)", "cost:wait", "cost:sex", "sqrt(cost)[B]", "fill(bonus, 0) * cost / age"]


def own_logit(x, coefficients):
    return softmax(x @ coefficients.T, axis=1)


def with_wait(data=DATA, **settings):
    estimator = rc.GridLikelihood(grid=WAITS, first_step=LOGIT)
    return estimator.estimate(rc.Workspace(rc.Model(random=["wait"], **settings), data))


@pytest.mark.parametrize("kernel", [rc.Logit(), own_logit, rc.NestedLogit({"treat": ["A", "B"]})])
def test_an_elasticity_is_what_a_small_change_in_the_column_does(kernel):
    fit = with_wait(fixed=RICH, offset="-cost^2 / 5000", kernel=kernel)
    up, down = (
        fit.market_shares(DATA.assign(cost=T.cost * np.where(T.option == "B", factor, 1.0)))
        for factor in (1.0001, 0.9999)
    )
    found = fit.elasticities(DATA, "cost", aggregate="share_weighted").sel(changed="B")
    np.testing.assert_allclose(found, (up - down) / 2e-4 / fit.market_shares(DATA), rtol=1e-5)

    gains = fit.market_shares(DATA.assign(cost=T.cost + 1e-5 * (T.option == "B")))
    gains -= fit.market_shares(DATA)
    found = fit.diversion_ratios(DATA, "cost").sel(changed="B", responding="A")
    assert found.item() == pytest.approx(-gains["A"] / gains["B"], rel=1e-4)


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {sign} {{}})" for sign in "+-*"),
                *("({} / (1 + abs({})))", "log(1 + ({})^2)", "exp(-abs({}))", "sqrt(2 + ({})^2)"),
                *("min({}, {})", "max({}, {})", "ifelse(y > 1, {}, {})", "fill(gap * {}, {})"),
                "(1 + abs({}))^min({}, 2)",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(FORMULAS)
def test_the_slope_of_any_formula_is_its_difference_ahead(text):
    table = pd.DataFrame({"x": [0.3, 1.7, 2.0], "y": [1.3, 0.4, 2.0], "gap": [np.nan, 2.0, 1.0]})
    formula = Expression.parse(text, "here")
    expected = (formula.values(table.assign(x=table.x + 1e-7)) - formula.values(table)) / 1e-7
    found = formula.slopes(table, "x", 1.0)
    np.testing.assert_allclose(0.0 if found is None else found, expected, rtol=1e-4, atol=1e-4)


def test_a_root_has_an_elasticity_at_zero_and_a_blank_has_none():
    fit = LOGIT.fit(rc.Model(fixed=["sqrt(wait)", "fill(bonus, 1)", "cost > 20"]), DATA)
    for column, still in (("wait", T.wait == 0), ("bonus", T.bonus.isna())):
        found = fit.elasticities(DATA, column).sel(changed="A", responding="A").values
        np.testing.assert_array_equal(found == 0, still[T.option == "A"])
    with pytest.raises(rc.DataError, match=r"term 'sqrt\(wait\)': Its slope"):
        fit.diversion_ratios(DATA, "wait")
    with pytest.raises(rc.SpecificationError, match="only in steps"):
        fit.elasticities(DATA, "cost")
    with pytest.raises(rc.SpecificationError, match="is a term, and not a column"):
        fit.elasticities(DATA, "sqrt(wait)")


def test_willingness_to_pay_is_the_ratio_of_marginal_utilities_at_a_place():
    fit = with_wait(fixed=["log(cost)", "wait:age", "form", "form:sex"], offset="-cost / 100")
    b, at = fit.fixed, {"cost": 20, "age": 40, "sex": "m"}
    money = b["log(cost)"] / 20 - 0.01
    found = fit.wtp("wait", "cost", at=at).points["wait"]
    np.testing.assert_allclose(found, (WAITS.points["wait"] + 40 * b["wait:age"]) / money)
    found = fit.wtp("form[pill]", "cost", change=1, at=at).mean().item()
    assert found == pytest.approx(-(b["form[pill]"] + b["form[pill]:sex[m]"]) / money)
    with pytest.raises(rc.SpecificationError, match=r"at=\{'cost': ...\}"):
        fit.wtp("wait", "cost")
    with pytest.raises(rc.SpecificationError, match=r"at=\{'age': ...\}"):
        fit.wtp("wait", "cost", at={"cost": 20})
    with pytest.raises(rc.DataError, match="holds text"):
        fit.wtp("wait", "cost", at=at | {"cost": "high"})
    with pytest.raises(rc.SpecificationError, match="is the reference level"):
        fit.wtp("form[drip]", "cost", at=at)


def test_a_change_along_a_curve_is_worth_the_difference_in_utility():
    fit = LOGIT.fit(rc.Model(fixed=["cost", "wait", "wait^2", "log(wait + 1)"]), DATA)
    b = fit.fixed
    gain = b["wait"] * (1 - 6) + b["wait^2"] * (1 - 36) + b["log(wait + 1)"] * np.log(2 / 7)
    found = fit.wtp("wait", "cost", change=-5, at={"wait": 6}).mean().item()
    assert found == pytest.approx(gain / -b["cost"])
    with pytest.raises(rc.DataError, match=r"log\(wait \+ 1\)"):
        fit.wtp("wait", "cost", change=-7, at={"wait": 6})


def test_an_attribute_valued_without_its_products_says_so():
    fit = LOGIT.fit(rc.Model(fixed=["cost / 10", "wait", "wait:age"]), DATA)
    with pytest.warns(rc.RcgridWarning, match="own coefficient alone"):
        found = fit.wtp("wait", "cost").mean().item()
    assert found == pytest.approx(10 * fit.fixed["wait"] / fit.fixed["cost / 10"])


@pytest.mark.parametrize(("more", "at"), [([], None), (["age", "form:age"], {"age": 30})])
def test_a_level_is_worth_the_same_under_either_coding(more, at):
    dummy, effects = (
        LOGIT.fit(rc.Model(fixed=["cost", "form", *more], coding=coding), DATA)
        .wtp("form[pill]", "cost", at=at)
        .mean()
        .item()
        for coding in ("dummy", "effects")
    )
    assert effects == pytest.approx(dummy, rel=1e-4)


def test_surplus_from_a_rebate_on_everything_is_the_rebate_whatever_money_is_worth():
    data = build(T).core.table.query("option != 'Neither'")
    data = data[data.groupby(["id", "task"]).chosen.transform("any")]
    data = rc.ChoiceData.from_long(data, case="task", choice="chosen", person="id")
    fit = with_wait(data, fixed=["cost / age", "cost:sex"], offset="-cost / 100")
    cheaper = data.assign(cost=lambda t: t.cost - 3)
    np.testing.assert_allclose(fit.consumer_surplus(data, cheaper, price="cost"), 3.0)
    with pytest.raises(rc.SpecificationError, match="between the scenarios"):
        fit.consumer_surplus(data, data.assign(age=50), price="cost")


def test_surplus_with_a_curved_price_is_refused_unless_a_place_is_given():
    fit = LOGIT.fit(rc.Model(fixed=["log(cost)", "wait"]), DATA)
    sooner = DATA.assign(wait=0.0)
    with pytest.raises(rc.SpecificationError, match="not linear in 'cost'"):
        fit.consumer_surplus(DATA, sooner, price="cost")
    found = fit.consumer_surplus(DATA, sooner, price="cost", at={"cost": 20})
    np.testing.assert_allclose(found, 20 * fit.consumer_surplus(DATA, sooner, price="log(cost)"))


SHIFTED = long(choices(150, 4, outside_good=True), outside_good=True)


@pytest.mark.parametrize(
    "estimator",
    [
        LOGIT,
        rc.NormalMixedLogit(),
        rc.NormalMixedLogit(rule="adapted"),
        rc.LatentClass(classes=2, starts=2),
        rc.FKRB(grid=GRID, first_step=LOGIT),
        rc.GridLikelihood(grid=GRID, fixed="update", first_step=LOGIT),
    ],
)
def test_an_offset_of_a_column_takes_that_much_from_its_coefficient(estimator):
    plain, moved = (
        estimator.estimate(rc.Workspace(rc.Model(random=["x"], fixed=["z"], offset=each), SHIFTED))
        for each in (None, "30 * z")
    )
    assert moved.fixed["z"] == pytest.approx(plain.fixed["z"] - 30, abs=2e-3)
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.05)
    np.testing.assert_allclose(moved.predict(SHIFTED), plain.predict(SHIFTED), atol=2e-3)
    for answer in (lambda f: f.diversion_ratios(SHIFTED), lambda f: f.individual(SHIFTED)):
        np.testing.assert_allclose(answer(moved), answer(plain), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [rc.HierarchicalBayes(components=1, draws=500, chains=2), rc.DirichletMixture(grid=GRID)],
)
def test_a_sampler_takes_the_offset(estimator):
    plain, moved = (
        estimator.estimate(rc.Workspace(rc.Model(random=["x"], fixed=["z"], offset=each), SHIFTED))
        for each in (None, "2 * z")
    )
    assert moved.fixed["z"] == pytest.approx(plain.fixed["z"] - 2, abs=0.02)
    assert moved.distribution.sd().item() == pytest.approx(plain.distribution.sd().item(), abs=0.05)


@pytest.mark.parametrize("other", [{"offset": "wait"}, {"coding": "effects"}])
def test_a_first_step_whose_coefficients_mean_something_else_is_refused(other):
    first = LOGIT.fit(rc.Model(random=["wait"], fixed=["form"], **other), DATA)
    with pytest.raises(rc.SpecificationError, match=f"another {next(iter(other))}"):
        rc.FKRB(grid=WAITS, first_step=first).fit(rc.Model(random=["wait"], fixed=["form"]), DATA)


def test_an_offset_of_log_size_makes_an_alternative_count_as_so_many():
    table = pd.DataFrame({"case": [1, 1, 2, 2], "alt": list("abab"), "chosen": [1, 0, 0, 1]})
    data = long(table.assign(size=[1, 5, 1, 5]), person=None)
    fit = LOGIT.fit(rc.Model(constants=True, offset="log(size)"), data)
    assert fit.fixed.item() == pytest.approx(-np.log(5))
