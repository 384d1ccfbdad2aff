import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.data.expressions import Expression

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "a": [1, 2, 3],
        "gap": [1.0, NAN, 0.0],
        "mode": ["bus", "car", None],
        "class": pd.Categorical([2, 1, 2]),
        "travel.time": pd.array([5, None, 7], dtype="Int64"),
        "cost ($)": [True, False, True],
    }
)


def value(text, table=TABLE):
    return Expression.parse(text, "here").evaluate(table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * A ^ 2", [3, 9, 19]),
        ("-a ** 2 // 2 % 4", [3, 2, 3]),
        ("1e1 / .5", [20, 20, 20]),
        ("1 < a <= 2", [0, 1, 0]),
        ("a == 1 | a == 3 & class == 1", [1, 0, 0]),
        ("!a == 1 && TRUE", [0, 1, 1]),
        ("a ~= 2", [1, 0, 1]),
        ("a not in [-1, 3]", [1, 1, 0]),
        ("mode %in% ('car', \"bus\")", [1, 1, NAN]),
        ("mode != 'bus'", [0, 1, NAN]),
        ("travel.time * `cost ($)`", [5, NAN, 7]),
        ("abs(log(exp(-sqrt(a * a))))", [1, 2, 3]),
        ("gap > 0", [1, NAN, 0]),
        ("not gap", [0, NAN, 1]),
        ("gap > 0 or a == 2", [1, 1, 0]),
        ("gap > 0 and a != 2", [1, 0, 0]),
        ("missing(gap) + missing(mode)", [0, 1, 1]),
        ("9 ^ 9 ^ 9 ^ 9 / (a - 1)", [np.inf] * 3),
        ("a +\n  a\n", [2, 4, 6]),
    ],
)
def test_expressions_mean_what_they_do_in_r(text, expected):
    np.testing.assert_allclose(value(text), expected)


SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt}
FORMULAS = st.recursive(
    st.just(("a", TABLE["a"])) | st.integers(0, 9).map(lambda n: (str(n), n)),
    lambda inner: st.builds(
        lambda x, sign, y: (f"({x[0]} {sign} {y[0]})", 1.0 * SIGNS[sign](x[1], y[1])),
        inner,
        st.sampled_from(list(SIGNS)),
        inner,
    ),
    max_leaves=12,
)


@given(FORMULAS)
def test_any_formula_agrees_with_pandas(formula):
    np.testing.assert_allclose(value(formula[0]), formula[1])


@given(
    st.lists(st.sampled_from([*"a1()[],-*^<!&", "mode", "'bus'", "in", "log", "=="]), max_size=7)
)
def test_any_string_of_tokens_gives_a_column_or_a_clear_error(tokens):
    try:
        outcome = len(value(" ".join(tokens)))
    except rc.RcgridError as error:
        outcome = "here" in str(error)
    assert outcome in (len(TABLE), True)


@pytest.mark.parametrize(
    "text",
    [
        "open('made.txt', 'w')",
        "__import__('os')",
        "(a).real",
        "a[0]",
        "[x for x in a]",
        "lambda: 1",
        "a if a else a",
        "log(a, a)",
        "log(*a)",
        "a in a",
        "a in []",
        "a; a",
        "a @ a",
        "f'{a}'",
        "",
        "(" * 140 + "a" + ")" * 139,
        "a" + " + a" * 200,
    ],
)
def test_anything_else_is_refused_before_it_sees_data(text):
    with pytest.raises(rc.SpecificationError, match=r"^here = "):
        Expression.parse(text, "here")


def test_the_deepest_expression_allowed_can_be_evaluated():
    np.testing.assert_array_equal(value("-" * 298 + "a"), [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1", "Test with =="),
        ("gapp + 1", "In here: .* Did you mean 'gap'"),
        ("'x' * 1e12", "'x' is text"),
        ("mode + 1", "Column 'mode' holds text"),
        ("mode == 1", "compared with a number"),
        ("a == '1'", "Column 'a' holds numbers"),
        ("mode < 'car'", "only numbers have an order"),
        ("a == 9007199254740993", "too long a number"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(rc.RcgridError, match=message):
        value(text)


@pytest.mark.parametrize("typed", ["v\u00e9lo", "ve\u0301lo"])
def test_an_accent_matches_however_it_is_stored(typed):
    table = pd.DataFrame({"mode": ["v\u00e9lo", "ve\u0301lo", "velo"]})
    assert value(f"mode == '{typed}'", table).tolist() == [1, 1, 0]


def test_a_label_that_never_occurs_gets_a_warning():
    with pytest.warns(rc.RcgridWarning, match="never 'Bus'. Did you mean 'bus'"):
        value("mode != 'Bus'")
