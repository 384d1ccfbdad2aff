import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.spec.terms import Terms
from tests.cases import choices, long

LOGIT = rc.MultinomialLogit()


@pytest.fixture(scope="module")
def table():
    table = choices()
    rng = np.random.default_rng(1)
    return table.assign(
        income=rng.normal(size=300)[table.person], brand=rng.choice(["p", "q", "r"], len(table))
    )


@pytest.mark.parametrize(
    ("settings", "random", "fixed"),
    [
        ({"constants": True, "base": "b"}, "", "constant[a] constant[c]"),
        ({"constants": True, "random": "constant[c]"}, "constant[c]", "constant[b]"),
        ({"by_alternative": ["income"], "random": ["income[b]"]}, "income[b]", "income[c]"),
        ({"by_alternative": ["income"], "random": ["income"]}, "income[b] income[c]", ""),
        ({"by_alternative": ["x"]}, "", "x[a] x[b] x[c]"),
        ({"fixed": ["brand"], "random": ["brand[r]"]}, "brand[r]", "brand[q]"),
        ({"fixed": ["x[a]", "constant[c]"]}, "", "x[a] constant[c]"),
        ({"fixed": [" X"]}, "", "X"),
    ],
)
def test_coefficients_are_named_as_documented(table, settings, random, fixed):
    terms = Terms.learn(rc.Model(**settings), long(table))
    assert list(terms.random_names) == random.split()
    assert [name.strip() for name in terms.fixed_names] == fixed.split()


def test_with_an_outside_good_every_alternative_has_a_constant():
    data = long(choices(outside_good=True), outside_good=True)
    fit = LOGIT.fit(rc.Model(constants=True), data)
    shares = data.to_frame().groupby("alt").chosen.mean()
    np.testing.assert_allclose(fit.fixed, np.log(shares / (1 - shares.sum())), atol=1e-4)


def test_terms_equal_columns_made_by_hand(table):
    model = rc.Model(fixed=["brand"], by_alternative=["income"], constants=True)
    by_hand = {f"constant[{a}]": table.alt == a for a in "bc"}
    by_hand |= {f"brand[{level}]": table.brand == level for level in "qr"}
    by_hand |= {f"income[{a}]": table.income * (table.alt == a) for a in "bc"}
    expected = LOGIT.fit(rc.Model(fixed=list(by_hand)), long(table.assign(**by_hand)))
    pd.testing.assert_series_equal(LOGIT.fit(model, long(table)).fixed, expected.fixed)


def test_levels_are_remembered_for_prediction(table):
    fit = LOGIT.fit(rc.Model(fixed=["brand"]), long(table))
    new = pd.DataFrame({"case": 0, "alt": ["a", "b"], "brand": ["r", "q"]})
    odds = np.exp(fit.fixed["brand[r]"] - fit.fixed["brand[q]"])
    assert fit.predict(long(new, person=None, choice=None)).iloc[0] == pytest.approx(
        odds / (1 + odds)
    )
    with pytest.raises(rc.DataError, match=r"'brand' has the category 's'.*Recode"):
        fit.predict(long(new.assign(brand=["s", "q"]), person=None, choice=None))


def test_a_scenario_reaches_a_column_that_the_table_spells_in_capitals(table):
    data = long(table.rename(columns={"z": "Z"}))
    fit = LOGIT.fit(rc.Model(fixed=["z"]), data)
    np.testing.assert_allclose(fit.predict(data.assign(z=0.0)), 1 / 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed": ["incme"]}, "no column 'incme'.*Did you mean 'income'"),
        ({"fixed": ["x[d]"]}, r"no coefficient 'x\[d\]'"),
        ({"fixed": ["x"], "random": ["x"]}, "both random and fixed"),
        ({"fixed": ["x", "x"]}, "more than once"),
        ({}, "no coefficients"),
        ({"random": {"x": "n"}}, "list of names.*distributions="),
        ({"fixed": ["x"], "kernel": rc.Logit}, "not a kernel"),
        ({"constants": True, "base": "A"}, "base='A' is not an alternative. Did you mean 'a'"),
        ({"fixed": ["x", "income"]}, r"'income' is constant within.*by_alternative=\['income'\]"),
        ({"fixed": ["x", "z", "brand", "sum"]}, "'x', 'z', 'sum' are collinear"),
        ({"fixed": ["x"], "by_alternative": ["x"]}, "collinear"),
        ({"fixed": ["x", "one"]}, "'one' is 'same' on every row"),
    ],
)
def test_a_bad_model_is_refused_before_fitting(table, settings, message):
    data = long(table.assign(sum=1e6 * (table.x - 2 * table.z) + table.income, one="same"))
    with pytest.raises(rc.RcgridError, match=message):
        LOGIT.fit(rc.Model(**settings), data)


@pytest.mark.parametrize("base", ["a", "c"])
def test_a_constant_for_an_alternative_that_nobody_chose_is_refused(table, base):
    chose_c = table.case[(table.alt == "c") & (table.chosen == 1)]
    with pytest.raises(rc.SpecificationError, match=r"Nobody chose 'c'.*Drop"):
        LOGIT.fit(rc.Model(constants=True, base=base), long(table[~table.case.isin(chose_c)]))


def test_wrong_arguments_to_fit_are_named(table):
    model = rc.Model(fixed=["x"])
    with pytest.raises(rc.DataError, match=r"not a DataFrame.*from_long"):
        LOGIT.fit(model, table)
    with pytest.raises(rc.SpecificationError, match=r"fit\(model, data\)"):
        LOGIT.fit(long(table), model)
    with pytest.raises(rc.DataError, match="choice=None"):
        LOGIT.fit(model, long(table, choice=None))
    with pytest.raises(rc.DataError, match=r"'x'.*case 1\b"):
        LOGIT.fit(model, long(table.assign(x=table.x.mask(table.index == 4)), person=None))


def test_a_scenario_that_sets_an_attribute_with_no_coefficient_is_warned_of(table):
    data = long(table.assign(x=table.x * (table.alt != "c")))
    fit = LOGIT.fit(rc.Model(by_alternative=["x"]), data)
    assert fit.fixed.index.tolist() == ["x[a]", "x[b]"]
    with pytest.warns(rc.RcgridWarning, match="'x' was always 0 on 'c'"):
        fit.predict(long(table))


@pytest.mark.parametrize("constants", [False, True])
@pytest.mark.parametrize("alternative", ["a", "b"])
@pytest.mark.parametrize("never", ["p", "r"])
def test_a_level_that_an_alternative_never_takes_has_no_coefficient(
    table, tmp_path, constants, alternative, never
):
    rare = table.assign(
        brand=table.brand.mask((table.alt == alternative) & (table.brand == never), "q")
    )
    pairs = {(level, alt) for level in "qr" for alt in "abc"} - {(never, alternative)}
    if constants and never == "p":
        pairs.remove(("q", alternative))
    by_hand = {f"brand[{x}][{a}]": (rare.brand == x) & (rare.alt == a) for x, a in sorted(pairs)}
    model = rc.Model(fixed=list(by_hand), constants=constants)
    expected = LOGIT.fit(model, long(rare.assign(**by_hand)))
    fit = LOGIT.fit(rc.Model(by_alternative=["brand"], constants=constants), long(rare))
    pd.testing.assert_series_equal(fit.fixed, expected.fixed)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(rc.RcgridWarning, match=f"never '{never}' on '{alternative}'"):
        rc.load(tmp_path / "fit.nc").predict(long(table))


@pytest.mark.parametrize(
    "settings",
    [
        {"random": ["constant[a]"], "constants": True},
        {"random": ["constant[a]"], "constants": True, "base": "a"},
        {"random": ["income[a]"], "by_alternative": ["income"]},
    ],
)
def test_a_coefficient_on_the_base_is_refused_with_another_base(table, settings):
    with pytest.raises(rc.SpecificationError, match=r"\[a\]' is on the base.*base='b'"):
        LOGIT.fit(rc.Model(**settings), long(table))
    LOGIT.fit(rc.Model(**settings | {"base": "b"}), long(table))


@pytest.mark.parametrize("role", ["random", "fixed", "by_alternative"])
def test_a_category_with_thousands_of_levels_is_refused_at_once(role):
    table = choices(2000)
    data = long(table.assign(code=[f"c{row % 5000}" for row in table.index]))
    with pytest.raises(rc.SpecificationError, match=r"'code' expands to [45],\d+ .*merge"):
        rc.NormalMixedLogit().fit(rc.Model(**{role: ["code"]}), data)
    assert Terms.learn(rc.Model(random=["code[c7]"]), data).random_names == ("code[c7]",)
