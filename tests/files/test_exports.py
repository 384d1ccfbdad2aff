"""Amounts with units, columns of lists, and the exports of survey tools."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from rcgrid import ChoiceData, DataError, RcgridWarning, read_table


def read(rows, form="csv", separator=",", **arguments):
    buffer, table = io.BytesIO(), pd.DataFrame(rows, dtype=object)
    if form == "csv":
        table.to_csv(buffer, sep=separator, index=False, header=False)
    else:
        table.to_excel(buffer, index=False, header=False)
    return read_table(io.BytesIO(buffer.getvalue()), **arguments)


def column(cells, form="csv", **arguments):
    return read([["id", "x"], *enumerate(cells)], form, **arguments)["x"].tolist()


@pytest.mark.parametrize("form", ["csv", "excel"])
@pytest.mark.parametrize(
    "typed",
    [
        "{} EUR",
        "{}EUR",
        "EUR {}",
        "£{} per month",
        "${}/month",
        "{}%",
        "{} %",
        "{} min",
        "{}km",
        "R$ {}",
        "Rs. {}",
        "{} zł",
        "₩{}",
        "{}\xa0€ pro Monat",
        "{} l/100 km",
        "{} m2",
        "{} visits a year",
    ],
)
def test_numbers_that_share_a_unit_are_numbers(typed, form):
    cells = [typed.format(number) for number in ("25", "1.5", "100")]
    np.testing.assert_array_equal(column([*cells, "0", "n/a"], form), [25, 1.5, 100, 0, np.nan])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1 hour", "2 hours"], [1, 2]),
        (["1.200,50 EUR", "-3 EUR"], [1200.5, -3]),
        (["-£5 a week", "+£5 a week"], [-5, 5]),
        (["25 EUR", "25 EUR"], [25, 25]),
    ],
)
def test_a_unit_leaves_signs_and_marks_as_they_are(cells, expected):
    assert column(cells) == expected
    assert column(cells, text="x") == cells


@pytest.mark.parametrize(
    "cells",
    [
        "R1,R2",
        "12 A,13 A",
        "10 Main St,12 Main St",
        "Option 1,Option 2",
        "Q1,Q2",
        "4G,5G",
        "1a,2a",
        "4th,5th",
        "9 am,10 am",
        "1 May,2 May",
        "1 - low,2 - low",
        "25 EUR,30 USD",
        "30 min,2 hours",
        "25 EUR,free",
        "25 EUR,30",
        "1-2 days,3-4 days",
        "007 x,008 x",
        "1 h 30 min,2 h 30 min",
        "18 to 24,25 to 34",
        "#1,#2",
        "<5 min,<10 min",
    ],
)
def test_labels_and_unlike_units_stay_text(cells):
    assert column(cells.split(",")) == cells.split(",")


def test_an_attribute_joined_from_unlike_units_warns_until_it_is_converted():
    table = read([["y", "a", "b"], ["car", "30 min", "1 hour"], ["bus", "90 min", "2 hours"]])
    layout = {"alternatives": ["car", "bus"], "attributes": {"time": {"car": "a", "bus": "b"}}}
    with pytest.warns(RcgridWarning, match="'a' in min, 'b' in h"):
        ChoiceData.from_wide(table, choice="y", **layout)
    ChoiceData.from_wide(table.assign(b=60 * table.b), choice="y", **layout)


def test_choices_named_by_amounts_are_told_how_to_stay_names():
    rows, layout = [["id", "y"], [1, "5 GB"], [2, "10 GB"]], {"alternatives": ["5 GB", "10 GB"]}
    with pytest.raises(DataError, match=r'text=\["y"\]'):
        ChoiceData.from_wide(read(rows), choice="y", **layout)
    assert ChoiceData.from_wide(read(rows, text=["y"]), choice="y", **layout).n_cases == 2


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("mark", "|;,")
@pytest.mark.parametrize("lists", [("31542", "24135", "53214"), ("", "241", "5321"), ["abcde"] * 3])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("ages", [(34, 51, 27), "xyz"])
def test_a_column_of_lists_is_one_column(separator, mark, lists, first, ages):
    cells = [mark.join(items) for items in lists]
    rows = [["id", "age", "order"], *zip(["R1", "R2", "R3"], ages, cells, strict=True)]
    table = read([row[::-1] if first else row for row in rows], separator=separator)
    assert table["age"].tolist() == list(ages)
    assert table["order"].fillna("").tolist() == cells


NAMES = ["ResponseId", "Q1", "age"]
QUESTIONS = ["Response ID", "Which one,\nof these, would you take; if any?", "Your age"]
KEYS = [json.dumps({"ImportId": key}) for key in ("_recordId", "QID1", "QID2")]
ANSWERS = [["R_1", 1, 33], ["R_2", 2, 41], ["R_3", 1, 52]]


@pytest.mark.parametrize("form", ["csv", "excel"])
@pytest.mark.parametrize(
    "top",
    [
        [NAMES, QUESTIONS, KEYS],
        [NAMES, ["Response ID", "1", "2020"], KEYS],
        [NAMES, QUESTIONS],
        [NAMES, KEYS],
        [["Our survey", None, None], NAMES, QUESTIONS, KEYS],
        [["id", "pick", "age"], ["Respondent", "Which one?", "Your age"]],
        [["id", "Q1", "Q2"], ["Respondent", "Pick one", "Your age"]],
        [["Respondent ID", "Which one?", "Age"], [None, "Response", "Open-Ended Response"]],
    ],
)
def test_a_survey_export_gives_its_answers_under_its_names(top, form):
    names = next(row for row in top if row[1])
    pd.testing.assert_frame_equal(read(top + ANSWERS, form), pd.DataFrame(ANSWERS, columns=names))


def test_the_lines_of_a_survey_export_can_still_be_given():
    rows, expected = [NAMES, QUESTIONS, KEYS, *ANSWERS], pd.DataFrame(ANSWERS, columns=NAMES)
    pd.testing.assert_frame_equal(read(rows, "excel", header=1, skip=[2, 3]), expected)
    assert read(rows, "excel", header=2).columns[-1] == "Your age"


@pytest.mark.parametrize("form", ["csv", "excel"])
def test_a_formula_dragged_below_the_table_adds_no_rows(form):
    rows = [["id", "x"], [1, 2], [None, "#N/A"], [3, 4], [None, "#DIV/0!"], [None, "#DIV/0!"]]
    np.testing.assert_array_equal(read(rows, form)["x"], [2, np.nan, 4])


def test_questions_above_answers_in_words_are_left_out():
    rows = [["Q1", "Q2"], ["Which one?", "And why?"], ["car", "fast"], ["bus", "cheap"]]
    assert read(rows)["Q1"].tolist() == ["car", "bus"]


def test_a_lone_column_of_amounts_is_not_split_at_its_spaces():
    assert read([["cost"], ["25 EUR"], ["30 EUR"]])["cost"].tolist() == [25, 30]


def test_full_width_digits_are_digits():
    assert column(["\uff11\uff12\uff0e\uff15", "3.25"]) == [12.5, 3.25]


def test_a_row_of_dashes_for_units_is_left_out_aloud():
    with pytest.warns(RcgridWarning, match=r"skip=\[2\]"):
        assert len(read([["id", "a", "b"], [None, "-", "-"], *ANSWERS])) == 3


def test_a_first_answer_in_words_is_not_taken_for_the_questions():
    rows = [["id", "Q1", "Q2"], ["R1", "car", "Why do you ask?"], ["R2", "bus", "no"]]
    assert len(read(rows)) == 2
    with pytest.raises(DataError, match="skip="):
        read([["id", "Q1", "Q2"], ["R0", "unsure", "unsure"], *ANSWERS])
