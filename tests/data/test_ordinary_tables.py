"""Tables that look unusual to a program and ordinary to a person give the plain table's fit."""

import itertools
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rcgrid as rc
from tests.cases import choices, long

LOGIT = rc.MultinomialLogit()
MODEL = rc.Model(fixed=["x", "brand"], constants=True)
FORMS = list(itertools.product(["NFC", "NFD"], repeat=2))
N_ROWS = 450


@pytest.fixture(scope="module")
def table():
    return choices(150).assign(brand=np.random.default_rng(0).choice(["p", "q", "r"], N_ROWS))


@pytest.fixture(scope="module")
def expected(table):
    return LOGIT.fit(MODEL, long(table)).fixed


def accented(table, form):
    def stored(text):
        return unicodedata.normalize(form, text)

    labels = {"alt": {"b": stored("bé")}, "brand": {"q": stored("qü")}}
    return table.replace(labels).rename(columns={"x": stored("coût")})


@pytest.mark.parametrize(("stored", "typed"), FORMS)
def test_accents_match_however_either_side_stores_them(table, stored, typed):
    cost, b, q = (unicodedata.normalize(typed, x) for x in ("coût", "bé", "brand[qü]"))
    data, plain = long(accented(table, stored)), long(table)
    fit = LOGIT.fit(rc.Model(random=[q], fixed=[cost, "brand"], constants=True, base=b), data)
    model = rc.Model(random=["brand[q]"], fixed=["x", "brand"], constants=True, base="b")
    expected = LOGIT.fit(model, plain)
    np.testing.assert_allclose(fit.fixed, expected.fixed)
    np.testing.assert_allclose(fit.predict(long(accented(table, typed))), expected.predict(plain))
    scenario = data.without_choices().query(f"alt != '{b}' and `{cost}` < 99")
    assert scenario.alternatives.tolist() == ["a", "c"]
    np.testing.assert_allclose(
        fit.predict(data.assign(**{cost: 0.0})), expected.predict(plain.assign(x=0.0))
    )
    np.testing.assert_allclose(
        fit.elasticities(data, cost, aggregate="mean", alternatives=[b]),
        expected.elasticities(plain, "x", aggregate="mean", alternatives=["b"]),
    )


def test_a_label_stored_in_both_ways_is_one_label(table, expected):
    one, other = accented(table, "NFC"), accented(table, "NFD")
    mixed = table.assign(
        **{c: one[c].where(table.case % 2 == 0, other[c]) for c in ("alt", "brand")}
    )
    mixed["picked"] = other.alt[table.chosen == 1].to_numpy()[table.case]
    np.testing.assert_allclose(LOGIT.fit(MODEL, long(mixed, choice="picked")).fixed, expected)


def test_unlabelled_options_are_numbered_within_each_case(table, expected):
    by_option = table.sort_values("alt", kind="stable").drop(columns="alt").assign(case=1)
    data = long(by_option, alternative=None)
    assert data.alternatives.tolist() == [1, 2, 3]
    np.testing.assert_allclose(LOGIT.fit(MODEL, data).fixed, expected)


def arrow_backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("holder", [pa.table, pl.from_arrow, arrow_backed])
@pytest.mark.parametrize("is_dictionary", [False, True])
def test_string_views_are_text(table, expected, holder, is_dictionary):
    def views(values):
        if not is_dictionary:
            return pa.array(values.tolist(), pa.string_view())
        codes, levels = pd.factorize(values, sort=True)
        return pa.DictionaryArray.from_arrays(codes, pa.array(list(levels), pa.string_view()))

    columns = {name: pa.array(table[name]) for name in table}
    data = long(holder(pa.table(columns | {c: views(table[c]) for c in ("alt", "brand")})))
    pd.testing.assert_series_equal(LOGIT.fit(MODEL, data).fixed, expected)
    assert len(data.without_choices().query("alt != 'b'").alternatives) == 2


ODD_ARROW = {
    "list": lambda: pa.array([[1, 2]] * N_ROWS),
    "list_view": lambda: pa.array([[1, 2]] * N_ROWS, pa.list_view(pa.int64())),
    "list of views": lambda: pa.array([["a"]] * N_ROWS, pa.list_(pa.string_view())),
    "struct": lambda: pa.array([{"a": 1}] * N_ROWS),
    "map": lambda: pa.array([[("a", 1)]] * N_ROWS, pa.map_(pa.string(), pa.int64())),
    "binary_view": lambda: pa.array([b"\xff"] * N_ROWS, pa.binary_view()),
    "null": lambda: pa.nulls(N_ROWS),
    "interval": lambda: pa.array([(1, 2, 3)] * N_ROWS, pa.month_day_nano_interval()),
    "run ends": lambda: pa.RunEndEncodedArray.from_arrays([N_ROWS], [1.5]),
    "union": lambda: pa.UnionArray.from_sparse(
        pa.array([0] * N_ROWS, pa.int8()), [pa.array([1] * N_ROWS), pa.array(["a"] * N_ROWS)]
    ),
    "far date": lambda: pa.array([10**8] * N_ROWS, pa.date32()),
    "fine time": lambda: pa.array([1] * N_ROWS, pa.time64("ns")),
    "half float": lambda: pa.array(np.ones(N_ROWS, np.float16)),
    "coded bytes": lambda: pa.array([b"\xff", b"a"] * (N_ROWS // 2)).dictionary_encode(),
}
ODD_OTHERS = {
    "lists": lambda t: t.assign(odd=[[1, 2]] * N_ROWS),
    "dicts": lambda t: t.assign(odd=[{"a": 1}] * N_ROWS),
    "arrays": lambda t: t.assign(odd=[np.ones(2), "text"] * (N_ROWS // 2)),
    "bytes": lambda t: t.assign(odd=b"\xff"),
    "intervals": lambda t: t.assign(odd=pd.interval_range(0, N_ROWS), cut=pd.cut(t.x, 3)),
    "periods": lambda t: t.assign(odd=pd.Period("2020-01"), sparse=pd.arrays.SparseArray(t.x)),
    "polars": lambda t: pl.from_pandas(t).with_columns(
        objects=pl.Series([{1}] * N_ROWS, dtype=pl.Object),
        long=pl.Series([2**100] * N_ROWS, dtype=pl.Int128),
        struct=pl.struct("x", "alt"),
    ),
}


@pytest.fixture(params=[*itertools.product(ODD_ARROW, [pa.table, arrow_backed]), *ODD_OTHERS])
def odd(request, table):
    if isinstance(request.param, str):
        return ODD_OTHERS[request.param](table)
    name, holder = request.param
    return holder(pa.table(table).append_column("odd", ODD_ARROW[name]()))


def test_an_unused_column_of_any_type_is_carried_along(odd, expected):
    data = long(odd)
    fit = LOGIT.fit(MODEL, data)
    pd.testing.assert_series_equal(fit.fixed, expected)
    fit.predict(data.without_choices().query("alt != 'b' and brand != 'é'").assign(x=0.0))
    assert long(odd, opt_out="a").query("case < 5").n_cases == 5
    wide = rc.ChoiceData.from_wide(odd, alternatives=["u", "v"], attributes={"w": {"u": "x"}})
    assert wide.n_cases == N_ROWS


def with_levels(table, levels):
    return table.assign(level=np.random.default_rng(0).choice(levels, len(table)))


@pytest.mark.parametrize(
    "levels",
    [
        ["25 EUR", "50 EUR"],
        ["EUR 25", "EUR 1,000.50"],
        ["£10 per month", "£25 per month", "free"],
        ["30 min", "1 hour", "1h30"],
        ["25 EUR", "30 USD"],
        ["Rs. 25", "Rs. 50"],
        ["5km", "800m", "unknown", "far", "near"],
        ["1 door", "2 doors"],
        ["25 Minuten", "50 Minuten"],
    ],
)
def test_amounts_with_units_become_dummies_only_with_a_warning_or_by_request(table, levels):
    table, model = with_levels(table, levels), rc.Model(fixed=["level"])
    with pytest.warns(rc.RcgridWarning, match=r"'level' holds amounts.*plain number.*category"):
        fit = LOGIT.fit(model, long(table))
    declared = LOGIT.fit(model, long(table.astype({"level": "category"})))
    assert declared.log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    "levels",
    [
        ["Brand 1", "Brand 2"],
        ["A1", "B2"],
        ["3G", "4G", "5G"],
        ["1st class", "2nd class"],
        ["18-24 years", "25-34 years", "35+ years"],
        ["18 to 24", "25 to 34"],
        ["1 - poor", "2 - fair"],
        ["1 Poor", "2 Fair", "3 Good"],
        ["7up", "Coke", "3M"],
    ],
)
def test_names_with_digits_become_dummies_quietly(table, levels):
    fit = LOGIT.fit(rc.Model(fixed=["level"]), long(with_levels(table, levels)))
    assert len(fit.fixed) == len(levels) - 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.nan], r"column 'CAR_TT'\) has a missing value"),
        ([1, np.inf], r"column 'CAR_TT'\) is infinite"),
        (["1", "2"], r"column 'CAR_TT'.*to_numeric\(table\['CAR_TT'\]\);"),
        (["1", "slow"], r"column 'CAR_TT'.*to_numeric\(table\['CAR_TT'\]\);"),
    ],
)
def test_a_fault_in_a_wide_table_is_named_by_its_own_column(values, message):
    data = rc.ChoiceData.from_wide(
        pd.DataFrame({"mode": ["bus", "car"], "BUS_TT": [1, 2], "CAR_TT": values}),
        choice="mode",
        alternatives=["bus", "car"],
        attributes={"time": {"bus": "BUS_TT", "car": "CAR_TT"}},
    )
    with pytest.raises(rc.DataError, match=message):
        LOGIT.fit(rc.Model(fixed=["time"]), data)
