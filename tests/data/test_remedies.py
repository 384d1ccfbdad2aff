"""An error advises only what would help, and an opt-out with real attributes is noticed."""

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from tests.cases import choices, long

MODEL = rc.Model(fixed=["x", "z"])
TABLE = choices(120)
IS_B = TABLE.alt == "b"


def fit(data, model=MODEL):
    return rc.MultinomialLogit().fit(model, data)


def wide(table, **roles):
    columns = table.pivot(index="case", columns="alt", values=["x", "z"])
    columns.columns = [f"{name}_{alt}" for name, alt in columns.columns]
    picked = table[table.chosen == 1].set_index("case").alt
    return rc.ChoiceData.from_wide(
        columns.assign(picked=picked),
        choice="picked",
        alternatives=list("abc"),
        attributes={name: {alt: f"{name}_{alt}" for alt in "abc"} for name in "xz"},
        **roles,
    )


@pytest.mark.parametrize("build", [long, wide])
@pytest.mark.parametrize(("blanks", "is_advised"), [(1, False), (60, False), (118, True)])
def test_an_opt_out_is_suggested_only_if_nearly_all_its_rows_are_blank(build, blanks, is_advised):
    table = TABLE.assign(x=TABLE.x.mask(IS_B & (TABLE.case < blanks)))
    with pytest.raises(rc.DataError, match="missing value") as caught:
        fit(build(table))
    assert ("opt_out" in str(caught.value)) == is_advised


@pytest.mark.parametrize("build", [long, wide])
@pytest.mark.parametrize("x", [TABLE.x.mask(TABLE.index == 1), 1.0 * (TABLE.x > 0.8)])
def test_an_opt_out_with_an_ordinary_alternatives_attributes_is_warned_of(build, x):
    with pytest.warns(rc.RcgridWarning, match="opt-out 'b' has values of 'x', 'z' that vary"):
        fit(build(TABLE.assign(x=x), opt_out="b"))


@pytest.mark.parametrize("build", [long, wide])
@pytest.mark.parametrize(
    "held",
    [0.0, np.nan, 999.0, np.where(TABLE.case % 2, 0, -99), np.where(TABLE.case < 3, TABLE.x, 0)],
)
def test_placeholders_on_an_opt_out_raise_no_alarm(build, held):
    table = TABLE.assign(x=TABLE.x.mask(IS_B, held), z=TABLE.z.mask(IS_B, held))
    assert fit(build(table, opt_out="b")).converged


def test_a_trait_on_an_opt_outs_rows_raises_no_alarm():
    table = TABLE.assign(
        x=TABLE.x.mask(IS_B), age=TABLE.case % 7, sex=TABLE.case.mod(2).map("mf".__getitem__)
    )
    model = rc.Model(fixed=["x"], by_alternative=["age", "sex"])
    assert fit(long(table, opt_out="b"), model).converged


@pytest.mark.slow
@pytest.mark.parametrize("stray", ["x", "1", "2020-01-01"])
def test_text_among_weights_is_not_advised_to_become_categories(stray):
    table = TABLE.assign(w=pd.Series(np.where(TABLE.person == 2, stray, "1")))
    with pytest.raises(rc.DataError, match="'w'") as caught:
        long(table, weight="w")
    assert "categor" not in str(caught.value)


@pytest.mark.parametrize("build", [long, wide])
def test_a_blank_choice_beside_an_opt_out_is_not_advised_to_become_an_outside_good(build):
    table = TABLE.assign(x=TABLE.x.mask(IS_B), z=TABLE.z.mask(IS_B))
    table.loc[table.case == 3, "chosen"] = 0
    with pytest.raises(rc.DataError, match="look unanswered") as caught:
        build(table, opt_out="b")
    assert "outside_good" not in str(caught.value)
    with pytest.raises(rc.DataError, match="outside_good=True"):
        build(table)
