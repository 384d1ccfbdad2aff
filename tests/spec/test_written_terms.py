"""Products, expressions, reference levels and offsets, against columns made by hand."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility
from tests.spec.experiment import DATA, LOGIT, TABLE, build, by_hand

T = TABLE
PILL, DRIP = (T.form == level for level in ("pill", "drip"))


def columns(model, data=DATA):
    design = Utility.of(Terms.learn(model, data)).design(data)
    frame = pd.DataFrame(design.x, design.rows, [*design.random, *design.fixed]).sort_index()
    return frame.drop(columns="constant[Neither]", errors="ignore")


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        (["log(cost)", "cost / age"], {"log(cost)": np.log(T.cost), "cost / age": T.cost / T.age}),
        (["wait : age", "wait^2"], {"wait:age": T.wait * T.age, "wait^2": T.wait**2}),
        (["fill(bonus, 0)"], {"fill(bonus, 0)": T.bonus.fillna(0)}),
        (["ifelse(wait > 0, log(wait), -1)"], [np.log(T.wait.where(T.wait > 0)).fillna(-1)]),
        (["max(cost - 20, 0):(age > 50)"], [(T.cost - 20).clip(lower=0) * (T.age > 50)]),
        (["form in ['pill', 'drip']"], [PILL | DRIP]),
        (
            ["form:age"],
            {"form[jab]:age": (T.form == "jab") * T.age, "form[pill]:age": PILL * T.age},
        ),
        (["form[drip]:age"], {"form[drip]:age": DRIP * T.age}),
        (["cost", "cost:sex"], {"cost": T.cost, "cost:sex[m]": T.cost * (T.sex == "m")}),
        (["cost:sex"], {f"cost:sex[{s}]": T.cost * (T.sex == s) for s in "fm"}),
        (["form[pill]", "form[pill]:sex"], [PILL, PILL & (T.sex == "m")]),
        (["constant[B]:log(age)"], [(T.option == "B") * np.log(T.age)]),
        (["log(cost)[A]"], {"log(cost)[A]": (T.option == "A") * np.log(T.cost)}),
        (["ifelse(cost > 20, 'high', 'cheap')"], [T.cost > 20]),
    ],
)
def test_a_term_is_the_column_made_by_hand_and_zero_on_the_opt_out(listed, expected):
    found = columns(rc.Model(fixed=listed))
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        expected = expected.values()
    np.testing.assert_allclose(found, np.column_stack([by_hand(each) for each in expected]))


def test_the_opt_out_constant_takes_a_trait_from_the_rest_of_its_case():
    blank = build(T.assign(age=T.age.where(T.option != "Neither")))
    found = columns(rc.Model(fixed=["constant[Neither]:age", "constant[Neither]:sex"]), blank)
    expected = np.column_stack([T.age, T.sex == "m"]) * (T.option == "Neither").to_numpy()[:, None]
    np.testing.assert_array_equal(found, expected)


def test_a_column_keeps_a_name_that_reads_as_a_term():
    data = build(T.assign(**{"cost:wait": T.wait + 1, "log(cost)": T.wait, "a b": T.cost}))
    found = columns(rc.Model(fixed=["cost:wait", "log(cost)", "a b:age", "log(`a b`)"]), data)
    expected = [T.wait + 1, T.wait, T.cost * T.age, np.log(T.cost)]
    np.testing.assert_allclose(found, np.column_stack([by_hand(each) for each in expected]))


@pytest.mark.parametrize("coding", ["dummy", "effects"])
@pytest.mark.parametrize(
    "listed",
    [
        ["form", "sex:form"],
        ["form:sex"],
        ["form:pain"],
        ["form", "form:pain"],
        ["form", "pain", "form:pain"],
        ["cost:form", "cost:sex"],
        ["cost", "cost:form:sex"],
        ["cost:form:sex"],
    ],
)
def test_products_of_categories_have_full_rank_with_or_without_their_margins(listed, coding):
    assert LOGIT.fit(rc.Model(fixed=listed, coding=coding), DATA).converged


def test_a_product_without_its_margins_is_the_same_model_as_with_them():
    short, full = (
        LOGIT.fit(rc.Model(fixed=listed), DATA).log_likelihood
        for listed in (["form:pain", "cost:sex"], ["form", "pain", "form:pain", "cost", "sex:cost"])
    )
    assert short == pytest.approx(full)


def test_by_alternative_and_traits_take_terms():
    model = rc.Model(random=["wait"], by_alternative=["log(cost)"], traits=["age > 50", "sex"])
    found = columns(model)
    assert list(found)[1:3] == ["log(cost)[A]", "log(cost)[B]"]
    older = (T.age > 50) - (T.age > 50).mean()
    np.testing.assert_allclose(found["shift(wait, age > 50)"], by_hand(T.wait * older))


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(["drip", "jab", "pill"]), st.sampled_from(["dummy", "effects"]))
def test_reference_and_coding_change_no_prediction_and_no_difference(level, coding):
    listed = ["cost", "form", "age", "form:age"]
    usual = LOGIT.fit(rc.Model(fixed=listed), DATA)
    fit = LOGIT.fit(rc.Model(fixed=listed, reference={"form": level}, coding=coding), DATA)
    category = fit.core.terms.categories[0]
    assert (category.levels, category.reference) == (("drip", "jab", "pill"), level)
    worths = category.contrasts @ fit.fixed[list(category.coefficients)].to_numpy()
    expected = usual.fixed[["form[jab]", "form[pill]"]]
    np.testing.assert_allclose(worths[1:] - worths[0], expected, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(usual.log_likelihood)


def test_effects_coding_is_minus_one_on_the_reference_and_zero_on_the_opt_out():
    found = columns(rc.Model(fixed=["form"], reference={"form": "pill"}, coding="effects"))
    np.testing.assert_array_equal(found["form[drip]"], 1.0 * DRIP - PILL)


def test_a_level_is_effects_coded_only_beside_all_the_others():
    model = rc.Model(random=["form[pill]"], fixed=["form", "form[pill]:age"], coding="effects")
    found = columns(model)
    np.testing.assert_array_equal(found["form[pill]"], 1.0 * PILL - DRIP)
    np.testing.assert_array_equal(found["form[pill]:age"], PILL * T.age)


@pytest.mark.parametrize("coding", ["dummy", "effects"])
def test_a_summary_shows_the_reference_level_in_its_place(coding):
    model = rc.Model(random=["form"], fixed=["cost"], reference={"form": "jab"}, coding=coding)
    summary = LOGIT.fit(model, DATA).summary()
    rows = summary.full_table.filter(like="form", axis=0).estimate
    assert rows.index[1] == "form[jab] (reference)"
    assert (rows.sum() if coding == "effects" else rows.iloc[1]) == pytest.approx(0.0)
    assert "form[jab] (reference)" in summary
    assert "form = jab" in summary._repr_html_()


def test_an_alternative_without_the_reference_level_shows_its_own():
    data = build(T.assign(form=T.form.mask((T.option == "B") & DRIP, "jab")))
    fit = LOGIT.fit(rc.Model(by_alternative=["form"], constants=True), data)
    found = [each.reference_name for each in fit.core.terms.categories]
    assert found == ["form[drip][A]", "form[jab][B]"]


def test_asking_for_the_reference_level_says_what_it_is():
    model = rc.Model(random=["form"], fixed=["cost"], reference={"form": "pill"})
    fit = LOGIT.fit(model, DATA)
    for ask in (
        lambda: fit.distribution.cdf({"form[pill]": 0.0}),
        lambda: fit.distribution.mean()["form[pill]"],
        lambda: fit.fixed["form[pill]"],
        lambda: fit.parameters.loc["form[pill]", "estimate"],
        lambda: fit.table().loc["form[pill]"],
        lambda: LOGIT.fit(rc.Model(fixed=["form[drip]"]), DATA),
        lambda: rc.NormalMixedLogit(distributions={"form[pill]": "normal"}).fit(model, DATA),
    ):
        with pytest.raises(rc.SpecificationError, match="is the reference level of 'form'"):
            ask()
    assert fit.fixed.get("form[pill]", 0.0) == 0.0
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).fixed, fit.fixed)


def test_a_reference_has_the_bootstrap_error_that_it_would_have_as_a_coefficient():
    models = (
        rc.Model(fixed="form", reference={"form": x}, coding="effects") for x in ("drip", "jab")
    )
    one, other = (rc.bootstrap(LOGIT, model, DATA, 4, workers=1).summary() for model in models)
    columns = ["estimate", "std_error", "lower", "upper"]
    found = one.full_table.loc["form[drip] (reference)", columns]
    np.testing.assert_allclose(found, other.table.loc["form[drip]", columns], atol=1e-4)


def test_each_latent_class_shows_its_reference():
    model = rc.Model(random=["pain", "wait"], fixed=["cost"])
    summary = rc.LatentClass(classes=2, starts=1).estimate(rc.Workspace(model, DATA)).summary()
    assert "pain[mild][class 2] (reference)" in summary


def test_a_saved_fit_keeps_its_terms(tmp_path):
    model = rc.Model(
        random=["log(cost)"],
        fixed=["form", "form:sex", "constant[Neither]:age", "ifelse(wait > 2, 'long', 'brief')"],
        reference={"form": "pill", "sex": "m"},
        coding="effects",
        offset="-wait / 10",
    )
    fit = LOGIT.fit(model, DATA)
    fit.save(tmp_path / "fit.nc")
    loaded, scenario = rc.load(tmp_path / "fit.nc"), DATA.query("id < 3 and task == 0")
    assert loaded.model == model
    assert str(loaded) == str(fit)
    pd.testing.assert_series_equal(
        loaded.predict(scenario), fit.predict(DATA)[scenario.core.row_index()]
    )


@pytest.mark.parametrize(
    "text",
    ["open('made', 'w')", "__import__('os').mkdir('made')", "cost.__class__", "(lambda: 1)()"],
)
def test_no_term_runs_code_whether_listed_or_stored(text, tmp_path, monkeypatch):
    from rcgrid.results.storage.terms import read_terms, write_terms

    monkeypatch.chdir(tmp_path)
    with pytest.raises(rc.RcgridError):
        LOGIT.fit(rc.Model(fixed=[text]), DATA)
    stored = json.dumps(write_terms(Terms.learn(rc.Model(fixed=["log(cost)"]), DATA)))
    with pytest.raises(rc.RcgridError):
        Utility.of(read_terms(json.loads(stored.replace("log(cost)", text)), None)).design(DATA)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fixed": ["log(wait)"]}, r"term 'log\(wait\)'.* case \d of person 0.* wait is 0"),
        ({"fixed": ["cost / wait"]}, r"term 'cost / wait'.* case \d of person 0"),
        ({"fixed": ["log(cots)"]}, r"term 'log\(cots\)'.* Did you mean 'cost'"),
        ({"fixed": ["cost:agee"]}, r"term 'cost:agee'.* Did you mean 'age'"),
        ({"fixed": ["bonus + 1"]}, r"term 'bonus \+ 1'.* case \d.* fill\(bonus, 0\)"),
        ({"fixed": ["bonus:age"]}, r"term 'bonus:age'.* missing value .* case \d"),
        ({"fixed": ["form * age"]}, r"term 'form \* age'.* 'form:age'"),
        ({"fixed": ["ln(cost)"]}, r"term 'ln\(cost\)' calls .* Write log\(x\)"),
        ({"fixed": ["fill(bonus)"]}, r"Write fill\(x, if_blank\)"),
        ({"fixed": ["fill(form, 0)"]}, "text on some rows and numbers on others"),
        ({"fixed": ["c.cost#i.sex"]}, "'cost:sex'"),
        ({"fixed": ["Neither:age"]}, r"write 'constant\[Neither\]'"),
        ({"fixed": ["option[Neither]:age"]}, r"write 'constant\[Neither\]'"),
        ({"fixed": ["(option == 'Neither'):age"]}, r"use 'constant\[Neither\]'"),
        ({"fixed": ["form == pill"]}, "Put a level in quotes"),
        ({"fixed": ["cost:"]}, "nothing on one side"),
        ({"fixed": ["form[gel]:age"]}, r"no coefficient 'form\[gel\]'"),
        ({"fixed": ["form[jab]:form[pill]"]}, "never occur together"),
        ({"fixed": ["constant[Neither]:cost"]}, "differs among the rows of case"),
        ({"fixed": ["cost[A]:wait[B]"]}, "each belong to one alternative"),
        ({"fixed": ["form"], "reference": {"form": "pil"}}, "Did you mean 'pill'"),
        ({"fixed": ["form"], "reference": {"from": "pill"}}, "Did you mean 'form'"),
        ({"fixed": ["cost"], "reference": {"cost": 10}}, "not in the model as categories"),
        ({"fixed": ["form"], "reference": "pill"}, "maps each column"),
        ({"fixed": ["form"], "coding": "effect"}, "coding must be"),
        ({"fixed": ["cost"], "offset": "form"}, "holds categories"),
        ({"fixed": ["cost"], "offset": "log(wait)"}, r"term 'log\(wait\)'"),
    ],
)
def test_a_term_that_cannot_be_computed_is_named(settings, words):
    with pytest.raises(rc.RcgridError, match=words):
        LOGIT.fit(rc.Model(**settings), DATA)


def test_a_scenario_that_a_term_cannot_take_names_the_term_and_the_cases():
    fit = LOGIT.fit(rc.Model(fixed=["log(cost)", "form:age", "pain == 'mild'"]), DATA)
    with pytest.raises(rc.DataError, match=r"term 'form:age'.* 'gel'.* case 0 of person 7"):
        fit.predict(DATA.assign(form=T.form.mask(T.id == 7, "gel")))
    with pytest.raises(rc.DataError, match=r"term 'log\(cost\)'.* case 0 of person 7"):
        fit.predict(DATA.assign(cost=T.cost.mask(T.id == 7, 0)))
    # That a scenario lacks a label is no sign of a misspelling.
    assert fit.market_shares(DATA.assign(pain="severe")).sum() == pytest.approx(1.0)


def test_a_misspelt_label_in_a_term_gets_a_warning():
    with pytest.warns(rc.RcgridWarning, match="never 'pil'. Did you mean 'pill'"):
        columns(rc.Model(fixed=["form in ['jab', 'pil']"]))
