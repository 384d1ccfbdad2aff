"""Tables with one row for each case."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError


def survey(**changes):
    columns = {
        "ID": ["b", "a", "a"],
        "CHOICE": [2, 1, 2],
        "TRAIN_TT": [10, 20, 30],
        "CAR_TT": [15, np.nan, 35],
        "FARE": [1.5, 2.5, 3.5],
        "CAR_AV": ["yes", "no", "yes"],
        "income": [5, 6, 6],
    }
    return pd.DataFrame(columns | changes)


def build(table, **changes):
    usual = {
        "choice": "CHOICE",
        "alternatives": {1: "train", 2: "car"},
        "attributes": {"time": {"train": "TRAIN_TT", "car": "car_tt"}, "fare": {"train": "FARE"}},
        "available": {"car": "CAR_AV"},
        "person": "ID",
    }
    return ChoiceData.from_wide(table, **usual | changes)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_wide_table_becomes_the_long_one(convert):
    data = build(convert(survey()))
    assert data.alternatives.tolist() == ["train", "car"]
    expected = {
        "ID": ["b", "b", "a", "a", "a", "a"],
        "case": [0, 0, 1, 1, 2, 2],
        "alternative": pd.Categorical(["train", "car"] * 3, ["train", "car"]),
        "CHOICE": [0, 1, 1, 0, 0, 1],
        "available": [True, True, True, False, True, True],
        "time": [10, 15, 20, np.nan, 30, 35],
        "fare": [1.5, 0, 2.5, 0, 3.5, 0],
        "income": [5, 5, 6, 6, 6, 6],
    }
    pd.testing.assert_frame_equal(data.to_frame(), pd.DataFrame(expected))
    assert data.core.column("time").tolist() == [20, 30, 35, 10, 15]


def test_shuffling_a_wide_table_changes_nothing():
    data = build(survey().iloc[[2, 0, 1]])
    assert data.core.column("time").tolist() == [20, 30, 35, 10, 15]
    assert data.core.cases[data.core.case_order].tolist() == [("a", 2), ("b", 0), ("a", 1)]


@pytest.mark.parametrize("choice", [[2.0, 1.0, 2.0], ["2", "1", "2"], ["Car", "train", "car "]])
def test_the_choice_may_be_a_code_or_a_name(choice):
    assert build(survey(CHOICE=choice)).core.layout.chosen.tolist() == [0, 1, 1]


@pytest.mark.parametrize("outside", [0, None, "neither"])
def test_a_choice_of_no_alternative_is_the_outside_good(outside):
    data = build(survey(CHOICE=[2, outside, 1]), outside_good=True)
    assert data.core.layout.chosen.tolist() == [-1, 0, 1]


def test_attributes_may_be_constants_text_or_categories():
    ranks = ["low", "high"]
    table = survey(A=pd.Categorical(["high"] * 3, ranks), B=pd.Categorical(["low"] * 3, ranks))
    attributes = {"wait": {"train": 5, "car": 1}, "rank": {"train": "A", "car": "B"}}
    data = build(table, attributes=attributes, weight="income", choice=None)
    assert data.core.column("wait").tolist() == [5, 5, 1, 5, 1]
    assert data.core.column("rank").cat.categories.tolist() == ranks
    assert data.core.raw_weights.tolist() == [6, 5]


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"CHOICE": [2, 1, 3]}, {}, r"not an alternative \(case 2 of person a\).*holds 3"),
        ({"CHOICE": [2, 1, None]}, {}, r"no chosen row \(case 2 of person a\)"),
        ({"CHOICE": [2, 2, 2]}, {}, r"marked unavailable \(case 1 of person a\)"),
        ({"CAR_AV": [1, 0, 2]}, {}, "'CAR_AV' holds 2 in case 2"),
        ({"trip": [1, 1, 1]}, {"case": "trip"}, r"repeated \(case 1 of person a\)"),
        ({}, {"attributes": {"time": {"trian": "TRAIN_TT"}}}, "Did you mean 'train'"),
        ({}, {"attributes": {"time": {"train": "TRAIN_T"}}}, "Did you mean 'TRAIN_TT'"),
        ({}, {"attributes": {"time": {"train": "FARE", 1: "FARE"}}}, "twice"),
        ({}, {"attributes": {"time": "TRAIN_TT"}}, "must map alternatives to columns"),
        ({}, {"attributes": {"income": {"train": "FARE"}}}, "name of another column"),
        ({}, {"alternatives": {1: "car", 2: "car"}}, "each alternative once"),
    ],
)
def test_a_faulty_wide_table_is_refused(columns, arguments, message):
    with pytest.raises(DataError, match=message):
        build(survey(**columns), **arguments)


def test_text_is_blank_on_an_alternative_that_has_no_column_for_it():
    table = build(survey(S=list("xyx")), attributes={"seat": {"train": "S"}}).to_frame()
    assert table.seat[table.alternative == "train"].tolist() == list("xyx")
    assert table.seat[table.alternative == "car"].isna().all()


def test_a_wide_table_needs_neither_choices_nor_people():
    table = pd.DataFrame({"a_time": [1.0, 2.0], "b_time": [3.0, 4.0]})
    data = ChoiceData.from_wide(
        table, alternatives=["a", "b"], attributes={"time": {"a": "a_time", "b": "b_time"}}
    )
    assert not data.has_choices
    assert data.to_frame().time.tolist() == [1, 3, 2, 4]
