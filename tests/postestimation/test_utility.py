"""The right values of answers that reach utility by an offset, a trait, or on some rows only."""

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from tests.postestimation.test_spellings import TABLE, Study

LOGIT, DATA = rc.MultinomialLogit(), Study().data
NORMAL = rc.NormalMixedLogit(nodes=15)
LOGNORMAL = rc.NormalMixedLogit(nodes=15, distributions={"cost": "negative_lognormal"})


def long(table, **roles):
    given = {"person": "id", "case": "task", "alternative": "mode", "choice": "chosen"}
    return rc.ChoiceData.from_long(table, **given | {"opt_out": "none"} | roles)


@pytest.mark.slow
def test_a_coefficient_held_in_the_offset_keeps_its_row_and_its_importance():
    whole = LOGIT.fit(rc.Model(fixed=["cost", "q", "wait"]), DATA)
    held = LOGIT.fit(rc.Model(fixed=["cost", "q"], offset=f"{whole.fixed['wait']} * wait"), DATA)
    for answer in (lambda f: f.wtp_table("cost"), lambda f: f.importance(DATA)):
        pd.testing.assert_series_equal(answer(held).estimate, answer(whole).estimate, rtol=1e-4)


def test_a_row_that_leaves_out_a_curved_offset_says_so():
    fit = LOGIT.fit(rc.Model(fixed=["cost", "q"], offset="0.1 * q^2 + 0.01 * wait"), DATA)
    with pytest.warns(rc.RcgridWarning, match="'q' also enters the offset"):
        fit.wtp_table("cost")
    found = fit.wtp_table("cost", at={"q": 2}).estimate["q"]
    assert found == pytest.approx((fit.fixed["q"] + 0.4) / -fit.fixed["cost"])


def test_an_alternatives_own_price_slope_counts_on_it_alone():
    fit = LOGIT.fit(rc.Model(fixed=["cost", "cost[bus]", "q"]), DATA)
    b = fit.fixed
    for mode, slope in {"bus": b["cost"] + b["cost[bus]"], "car": b["cost"]}.items():
        found = fit.wtp("q", "cost", change=1, at={"alternative": mode}).mean().item()
        assert found == pytest.approx(-b["q"] / slope)


def test_at_places_a_trait_in_the_terms_and_in_the_tastes():
    fit = NORMAL.fit(rc.Model(random=["q"], fixed=["cost / inc"], traits=["inc"]), DATA)
    b = fit.parameters.estimate
    found = fit.wtp("q", "cost", change=1, at={"inc": 8}).mean().item()
    assert found == pytest.approx(-(b["q"] + 8 * b["shift(q, inc)"]) / (b["cost / inc"] / 8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcgrid.RcgridWarning")
@pytest.mark.parametrize(
    ("estimator", "model"),
    [
        (NORMAL, rc.Model(random=["q"], fixed=["cost / inc"], traits=["log(inc)"])),
        (LOGNORMAL, rc.Model(random=["cost"], fixed=["q"], traits=["inc"])),
        (NORMAL, rc.Model(random=["cost"], fixed=["q"], traits=["inc"], wtp_space="cost")),
        (NORMAL, rc.Model(random=["q"], traits=["inc"], wtp_space="cost")),
    ],
)
def test_the_elasticity_to_a_trait_is_what_a_small_change_in_it_does(estimator, model):
    fit = estimator.fit(model, DATA)
    up, down = (fit.market_shares(DATA.assign(inc=TABLE.inc * k)) for k in (1.0001, 0.9999))
    found = fit.elasticities(DATA, "inc", aggregate="share_weighted").sum("changed")
    np.testing.assert_allclose(found, (up - down) / 2e-4 / fit.market_shares(DATA), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcgrid.RcgridWarning")
def test_surplus_is_refused_if_a_trait_changes_the_worth_of_money_or_the_classes():
    richer = DATA.assign(inc=TABLE.inc + 1)
    model = rc.Model(random=["cost"], fixed=["q"], traits=["inc"])
    fit = LOGNORMAL.fit(model, DATA)
    with pytest.raises(rc.SpecificationError, match="between the scenarios with 'inc'"):
        fit.consumer_surplus(DATA, richer, price="cost")
    assert fit.consumer_surplus(DATA, richer, price="cost", at={"inc": 5}).notna().all()
    classes = rc.LatentClass(classes=2, starts=1).fit(model, DATA)
    with pytest.raises(rc.SpecificationError, match="sets people's classes"):
        classes.consumer_surplus(DATA, richer, price="cost")
    with pytest.raises(rc.SpecificationError, match="is a trait of people"):
        classes.elasticities(DATA, "inc")


def test_a_table_of_coefficients_is_measured_from_the_reference_under_either_coding():
    dummy, effects = (
        LOGIT.fit(rc.Model(fixed=["cost", "q", "q:sex", "form", "form:sex", "sex"], coding=x), DATA)
        .wtp_table("cost")
        .drop("constant[none]")
        for x in ("dummy", "effects")
    )
    pd.testing.assert_frame_equal(effects, dummy, atol=1e-3)


def test_importance_is_each_persons_own_so_the_sexes_do_not_cancel():
    fit = LOGIT.fit(rc.Model(fixed=["cost", "q:sex"]), long(TABLE))
    ranges, price = 2 * fit.fixed[["q:sex[f]", "q:sex[m]"]].abs(), 7 * abs(fit.fixed["cost"])
    shares = TABLE.sex.value_counts(normalize=True).sort_index().to_numpy()
    found = fit.importance(long(TABLE)).estimate["q"]
    assert found == pytest.approx(shares @ (ranges / (ranges + price)))


@pytest.mark.slow
def test_a_residual_is_no_attribute_even_after_saving(tmp_path):
    table = TABLE.query("mode != 'none'").assign(z=lambda t: t.cost + np.cos(np.arange(len(t))))
    stage = rc.control_function(table, "cost", instruments=["z"])
    data = long(stage.table, opt_out=None, outside_good=True)
    LOGIT.fit(rc.Model(fixed=["cost", "q", "cost_residual"]), data).save(tmp_path / "fit.nc")
    forgotten = long(pd.DataFrame(stage.table.to_dict("list")), opt_out=None, outside_good=True)
    assert set(rc.load(tmp_path / "fit.nc").importance(forgotten).index) == {"cost", "q"}


@pytest.mark.slow
def test_an_attribute_has_levels_only_where_it_exists_and_may_be_blank_elsewhere(tmp_path):
    LOGIT.fit(rc.Model(fixed=["cost", "log(wait)"], constants=True), DATA).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.details["absent"] == "wait on car, walk"
    found = fit.part_worths(DATA).estimate["wait"]
    assert list(found.index) == ["5 (reference)", "10", "20"]
    np.testing.assert_allclose(found, fit.fixed["log(wait)"] * np.log([1, 2, 4]))
    assert len(fit.uptake({"car": {"cost": 2}, "walk": {"cost": 1}})) == 3
    with pytest.raises(rc.DataError, match="'wait' is blank"):
        fit.predict(DATA.assign(wait=np.nan))


def test_a_category_may_be_blank_where_it_does_not_belong():
    table = TABLE.assign(form=TABLE.form.where(TABLE["mode"] != "walk"))
    model = rc.Model(fixed=["cost", "form"], constants=True)
    filled = table.assign(form=table.form.mask(table["mode"] == "walk", "drip"))
    found, expected = (LOGIT.fit(model, long(each)) for each in (table, filled))
    pd.testing.assert_series_equal(found.fixed, expected.fixed)


@pytest.mark.slow
def test_an_attribute_of_one_kind_of_product_is_blank_for_the_others():
    dose = np.where(TABLE.form == "pill", 4 + np.arange(len(TABLE)) % 3, np.nan)
    data = long(TABLE.assign(dose=dose))
    fit = LOGIT.fit(rc.Model(fixed=["cost", "form", "form[pill]:dose"]), data)
    filled = LOGIT.fit(rc.Model(fixed=["cost", "form", "fill(dose, 0)"]), data)
    assert fit.log_likelihood == pytest.approx(filled.log_likelihood)
    b, found = fit.fixed, fit.part_worths(data).estimate
    np.testing.assert_allclose(found["dose"], b["form[pill]:dose"] * np.arange(3))
    pill = b["form[pill]"] + b["form[pill]:dose"] * np.nanmean(dose)
    assert found["form", "pill"] == pytest.approx(pill)
    with pytest.raises(rc.DataError, match="'dose' has a missing value"):
        LOGIT.fit(rc.Model(fixed=["cost", "form[jab]:dose"]), data)


def test_an_alternative_with_no_attribute_and_no_constant_is_still_taken_for_an_opt_out():
    with pytest.raises(rc.DataError, match="pass opt_out='none'"):
        LOGIT.fit(rc.Model(fixed=["cost", "q:inc"]), long(TABLE, opt_out=None))


class ScaledByIncome(rc.Kernel):
    linear_utility = True
    own_columns = ("inc",)

    def probabilities(self, design, points, fixed):
        assert len(design.columns["inc"]) == len(design.x_fixed)
        times = np.sqrt(design.columns["inc"])[:, None]
        scaled = design.moved(np.pad(design.x * (times - 1), [(0, 0), (0, 1)]))
        return rc.Logit().probabilities(scaled, points, fixed)


@pytest.mark.slow
def test_a_kernel_reads_its_own_columns_on_any_rows_and_money_allows_for_that(tmp_path):
    table = TABLE.query("mode != 'none'").sample(frac=1, random_state=0)
    data = long(table, opt_out=None, outside_good=True)
    fit = LOGIT.fit(rc.Model(fixed=["cost", "q"], kernel=ScaledByIncome()), data)
    plain = LOGIT.fit(rc.Model(fixed=["cost * sqrt(inc)", "q * sqrt(inc)"]), data)
    some = data.query("id % 3 == 1").assign(inc=lambda t: t.inc + 1)
    np.testing.assert_allclose(fit.predict(some), plain.predict(some), atol=1e-4)
    np.testing.assert_allclose(fit.wtp("q", "cost").mean(), fit.fixed["q"] / fit.fixed["cost"])
    fit.save(tmp_path / "fit.nc")
    for refused in (
        lambda: rc.load(tmp_path / "fit.nc").wtp("q", "cost", at={"inc": 3}),
        lambda: fit.elasticities(data, "inc"),
    ):
        with pytest.raises(rc.SpecificationError, match="what the kernel does with 'inc'"):
            refused()


@pytest.mark.parametrize(
    "spelling",
    [
        {"fixed": ["cost"], "constants": True, "by_alternative": ["income"]},
        {"fixed": ["cost", "constant:income"], "constants": True},
        {"fixed": ["cost", "alt:income"], "constants": True},
        {"fixed": ["cost", "alt", "alt:income"]},
    ],
)
def test_the_importance_of_the_alternatives_is_taken_for_each_income(spelling):
    data = rc.datasets.mode_canada()
    model = rc.Model(fixed=["cost"], constants=True, by_alternative=["income"])
    b, table = LOGIT.fit(model, data).fixed, data.to_frame()
    incomes = table.groupby("case").income.first().to_numpy()
    own = [b[f"constant[{x}]"] + b[f"income[{x}]"] * incomes for x in ("air", "car")]
    ranges = np.ptp([0 * incomes, *own], axis=0)
    expected = np.mean(ranges / (ranges + abs(b["cost"]) * np.ptp(table.cost)))
    found = LOGIT.fit(rc.Model(**spelling), data).importance(data).estimate
    assert found.drop("cost").item() == pytest.approx(expected, rel=1e-4)


def test_filling_an_attribute_where_it_was_blank_warns_but_a_new_charge_does_not(tmp_path):
    model = rc.Model(fixed=["cost", "wait"])
    LOGIT.fit(model, DATA).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    with pytest.warns(rc.RcgridWarning, match="'wait' was blank on .*'car'"):
        fit.market_shares(DATA.assign(wait=5.0))
    zeros = DATA.assign(wait=lambda t: t.wait.fillna(0.0))
    pd.testing.assert_series_equal(fit.market_shares(zeros), fit.market_shares(DATA))
    LOGIT.fit(model, zeros).market_shares(zeros.assign(wait=lambda t: t.wait + 1))


@pytest.mark.parametrize("treated", [{"bus": "cra"}, {"bus": "tram"}])
def test_treating_an_alternative_as_an_unknown_one_says_so(treated):
    fit = LOGIT.fit(rc.Model(fixed=["cost"], constants=True), DATA)
    table = TABLE.replace({"mode": {"walk": "tram"}}) if treated["bus"] == "tram" else TABLE
    with pytest.raises(rc.DataError, match=f"treat_as gives '{treated['bus']}'.*'car'"):
        fit.market_shares(long(table).treat_as(treated))
