"""A table that cannot be used is refused with the cause, the place and the remedy."""

import numpy as np
import pandas as pd
import pytest

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError

NAN = np.nan


def build(changes=None, **roles):
    columns = {
        "case": [17, 17, 204, 204, 951, 951],
        "alt": ["bus", "car"] * 3,
        "chosen": [1, 0, 0, 1, 1, 0],
        "cost": [1.0, 2, 3, 4, 5, 6],
    }
    usual = {"case": "case", "alternative": "alt", "choice": "chosen"}
    return ChoiceData.from_long(pd.DataFrame(columns | (changes or {})), **usual | roles)


def by_case(*values):
    return [value for value in values for _ in range(2)]


@pytest.mark.parametrize(
    ("changes", "roles", "message"),
    [
        (
            {"chosen": [1, 0, 0, 0, 0, 0]},
            {},
            r"2 cases have no chosen row \(case 204, 951\).*outside",
        ),
        ({"chosen": 0, "alt": [0, 1] * 3}, {}, "3 cases have no chosen row"),
        ({"chosen": [1, 1, 0, 1, 1, 0]}, {}, r"1 case has more than one chosen row \(case 17\)"),
        ({"case": 1}, {}, "restart for each person.*person="),
        ({"chosen": [1, 0, 0, 2, 1, 0]}, {}, r"cannot be read, 2 \(case 204\).*0/1"),
        ({"chosen": [1, 0, NAN, 1, 1, 0]}, {}, r"missing value.*\(case 204\).*fillna"),
        ({"chosen": by_case("bus", "cra", "car")}, {}, r"\(case 204\).*Did you mean 'car'"),
        ({"chosen": by_case("bus", "carr", "car")}, {"outside_good": True}, "Did you mean 'car'"),
        ({"chosen": by_case("bus", "x", None)}, {"outside_good": True}, "in one way only"),
        ({"chosen": ["bus", "car", *by_case("car", "bus")]}, {}, r"more than one.*\(case 17\)"),
        (
            {"chosen": by_case("bus", "air", "air"), "alt": ["bus", "car"] * 2 + ["air", "bus"]},
            {"outside_good": True},
            r"unavailable, since it has no row \(case 204\)",
        ),
        ({"on": [1, 1, 1, 0, 1, 1]}, {"available": "on"}, r"marked unavailable \(case 204\)"),
        ({"on": [1, 1, 0, 0, 1, 1]}, {"available": "on"}, r"no available alternative \(case 204\)"),
        ({"on": [1, 1, NAN, 1, 1, 1]}, {"available": "on"}, "'on' holds nan in case 204"),
        ({"alt": ["bus", "car", "car", "car", "bus", "car"]}, {}, r"repeated.*'car' \(case 204\)"),
        ({"alt": ["bus", None, "bus", "car", "bus", "car"]}, {}, r"missing.*'alt' \(case 17\)"),
        ({"case": [17, 17, NAN, 204, 951, 951]}, {}, "'case' has a missing value.*row 2"),
        ({"case": [[1]] * 6}, {}, "nested values"),
        ({"w": by_case(1, -1, 1)}, {"weight": "w"}, "negative weights in case 204"),
        ({"w": by_case(1, NAN, 1)}, {"weight": "w"}, "'w' has a missing value.*case 204"),
        ({"w": 0}, {"weight": "w"}, "Every weight"),
        ({"w": "heavy"}, {"weight": "w"}, "holds text"),
        ({"w": by_case(1, 2, 1), "p": 5}, {"weight": "w", "person": "p"}, "varies within person 5"),
        ({"g": by_case(1, 2, 1), "p": 5}, {"cluster": "g", "person": "p"}, "lie in one cluster"),
        ({"g": by_case(1, None, 1)}, {"cluster": "g"}, "missing value.*case 204"),
        ({}, {"choice": "chosn"}, "no column 'chosn'. Did you mean 'chosen'"),
        ({"CASE": 1}, {"case": "Case"}, "fits several columns"),
        ({}, {"case": ["case", "alt"]}, "name of one column"),
        ({}, {"choice": "alt"}, "from_wide"),
    ],
)
def test_a_faulty_structure_is_refused(changes, roles, message):
    with pytest.raises(DataError, match=message):
        build(changes, **roles)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ([1, 2, NAN, 4, 5, NAN], r"missing value \(NaN\) in case 204, 951"),
        (pd.array([1, 2, None, 4, 5, 6], dtype="Int64"), "missing value.*case 204"),
        (["a", "b", " ", "a", "a", "b"], "missing value.*case 204"),
        ([1, 2, 3, 4, -np.inf, 6], "infinite in case 951"),
        ([1, 2, "n/a", 4, 5, 6], r"text among its numbers \('n/a', in case 204\).*to_numeric"),
        (["1.5", "12,5", "1", "2", "3", "4"], r"\('12,5', in case 17\)"),
        (["$1", "$2"] * 3, "text among its numbers"),
        (["1", "2.5"] * 3, r'stored as text.*pd.to_numeric.*astype\("category"\)'),
        (pd.date_range("2020-01-01", periods=6), "dates"),
        (["2020-01-01", "2020-01-02"] * 3, "dates"),
        (pd.to_timedelta(range(6), unit="min"), "durations"),
        ([1j] * 6, "complex"),
    ],
)
def test_a_faulty_column_is_refused_when_it_is_used(cost, message):
    data = build({"cost": cost})
    with pytest.raises(DataError, match=message):
        data.core.column("cost")


def test_anything_may_stand_on_an_unavailable_row():
    data = build({"cost": [1, "n/a", NAN, 4, 5, np.inf], "on": [1, 0, 0, 1, 1, 0]}, available="on")
    assert data.core.column("cost").tolist() == [1, 4, 5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame(columns=["case", "alt"]), "empty"),
        (pd.DataFrame([[1, 2, 3]], columns=["case", "alt", "alt"]), r"same name \('alt'\)"),
        ("trips.csv", "read_table"),
        (np.ones((2, 2)), "pandas, Polars or Arrow"),
    ],
)
def test_what_is_not_a_table_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        ChoiceData.from_long(table, case="case", alternative="alt")


def test_a_message_counts_the_cases_that_it_does_not_list():
    table = pd.DataFrame({"case": range(2000), "alt": "bus", "chosen": 0})
    with pytest.raises(DataError, match=r"2,000 cases.*case 0, 1, 2, 3, 4 and 1,995 more"):
        ChoiceData.from_long(table, case="case", alternative="alt", choice="chosen")


@pytest.mark.parametrize(
    ("condition", "message"),
    [("cost > 9", "No row"), ("cost", "True or False"), ("cots > 1", "cots.*'cost'")],
)
def test_a_faulty_condition_is_refused(condition, message):
    with pytest.raises(DataError, match=message):
        build().query(condition)
