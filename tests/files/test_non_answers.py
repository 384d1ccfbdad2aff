"""A non-answer never passes for a choice of the outside good, and a blank always does."""

import io
import pickle
import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from typer.testing import CliRunner

from rcgrid import ChoiceData, DataError, read_table
from rcgrid.cli.app import app

pytestmark = pytest.mark.slow

# One person chose nothing, and the last two did not answer.
WIDE = pd.DataFrame({"id": [1, 2, 3, 4, 5], "a": [1.0, 2, 3, 4, 5], "b": [2.0, 1, 1, 3, 2]})
NAMES, CODES = ["car", "bus"], {1: "car", 2: "bus"}


def with_choice(*cells):
    return WIDE.assign(choice=pd.Series(cells, dtype=object).infer_objects())


def spss(cells, missing, labels=None):
    def write(path):
        pyreadstat.write_sav(
            with_choice(*cells),
            str(path),
            missing_ranges={"choice": missing},
            variable_value_labels={"choice": labels} if labels else None,
        )

    return write


def stata(labels=None):
    return lambda path: pyreadstat.write_dta(
        with_choice(1, 2, np.nan, "a", "z"),
        str(path),
        missing_user_values={"choice": ["a", "z"]},
        variable_value_labels={"choice": labels} if labels else None,
    )


def excel(*cells):
    def write(path):
        book = openpyxl.Workbook()
        book.active.append([*WIDE, "choice"])
        for row, cell in zip(WIDE.itertuples(index=False), cells, strict=True):
            book.active.append([*row, cell])
        book.save(path)

    return write


def text(*cells):
    return lambda path: with_choice(*cells).to_csv(path, index=False)


def parquet(dtype, *cells):
    return lambda path: with_choice(*cells).astype({"choice": dtype}).to_parquet(path)


FILES = {
    "spss": spss([1, 2, np.nan, 9, 9], [9]),
    "spss labelled": spss([1, 2, np.nan, 9, 9], [9], CODES | {9: "refused"}),
    "spss range": spss([1, 2, np.nan, 97, 99], [{"lo": 90, "hi": np.inf}], CODES),
    "spss open range": spss([1, 2, np.nan, -1, -8], [{"lo": -np.inf, "hi": -1}]),
    "spss text": spss(["car", "bus", "", "X", "Y"], ["X", "Y"]),
    "stata": stata(),
    "stata labelled": stata(CODES | {"a": "refused"}),
    "excel": excel("car", "bus", None, "#REF!", "#N/A"),
    "excel codes": excel(1, 2, None, "#DIV/0!", "#DIV/0!"),
    "excel never calculated": excel(1, 2, None, "=A2", "=A3"),
    "csv": text("car", "bus", None, "#VALUE!", "#BEZUG!"),
    "csv codes": text(1, 2, "NA", "#N/A", "#N/A"),
    "csv from stata": text(1, 2, ".", ".a", ".b"),
    "csv with a code": text(1, 2, None, -99, -99),
    "csv with a word": text("car", "bus", "NA", "-99", "-99"),
    "parquet": parquet("float32", 1, 2, None, -99, -99),
    "parquet integers": parquet("Int8", 1, 2, None, -99, -99),
    "parquet categories": parquet("category", "car", "bus", None, "-99", "-99"),
}
MISSING = ["-99", "NA"]


@pytest.fixture(params=FILES)
def path(request, tmp_path):
    FILES[request.param](tmp_path / "survey")
    return tmp_path / "survey"


def outside_choices(table, choice="choice"):
    data = ChoiceData.from_wide(
        table, choice=choice, alternatives=CODES, case="id", outside_good=True
    )
    return data.n_cases, data.n_cases - data.to_frame()[choice].sum()


def remedies(error):
    """The arguments that a message offers, read as a model file would hold them."""
    return tomllib.loads("\n".join(re.findall(r"\w+=\[.*?\]", str(error.value))))


def test_non_answers_are_refused_and_either_remedy_works(path):
    table = read_table(path, missing=MISSING)
    assert table["choice"].isna().tolist() == [False, False, True, True, True]
    with pytest.raises(DataError, match=r"2 cases have a non-answer .*\(case 4, 5\)") as error:
        outside_choices(table)
    offered = remedies(error)
    for name, expected in ("drop_non_answers", (3, 1)), ("blank_non_answers", (5, 3)):
        table = read_table(path, missing=MISSING, **{name: offered[name]})
        assert outside_choices(table) == expected


STEPS = {
    "filter": lambda t: t[t.id > 1].reset_index(drop=True),
    "sort": lambda t: t.sort_values("id", ascending=False, ignore_index=True),
    "assign": lambda t: t.assign(a=6 - t.a, c=1),
    "index": lambda t: t.set_index("id"),
    "recode": lambda t: t.assign(choice=t.choice.map(CODES | {name: name for name in NAMES})),
    "pickle": lambda t: pickle.loads(pickle.dumps(t)),
}


@pytest.mark.parametrize("step", STEPS)
def test_non_answers_and_blanks_stay_apart_through_pandas(path, step):
    table = read_table(path, missing=MISSING)
    with pytest.raises(DataError, match="2 cases have a non-answer"):
        outside_choices(STEPS[step](table))
    assert outside_choices(STEPS[step](table[table.id < 4]))[1] == 1


@pytest.mark.parametrize("name", ["spss", "spss labelled", "excel", "parquet"])
def test_non_answers_survive_merging_stacking_and_renaming(name, tmp_path):
    FILES[name](tmp_path / "survey")
    table = read_table(tmp_path / "survey", missing=MISSING)
    table = pd.DataFrame({"id": range(9), "age": 30}).merge(table)
    table = pd.concat([table[3:], table[:3]], ignore_index=True).rename(columns={"choice": "y"})
    with pytest.raises(DataError, match="2 cases have a non-answer"):
        outside_choices(table, "y")
    assert outside_choices(table[table.id < 4], "y") == (3, 1)


def test_a_table_with_non_answers_can_be_saved(path):
    read_table(path, missing=MISSING).to_parquet(io.BytesIO())


def test_a_blank_row_equal_to_a_dropped_non_answer_is_still_a_blank():
    table = read_table(io.StringIO("choice,a\n#REF!,1\n,1\n1,2\n2,3\n")).drop(index=0)
    data = ChoiceData.from_wide(table, choice="choice", alternatives=CODES, outside_good=True)
    assert data.to_frame()["choice"].sum() == 2


def test_non_answers_in_another_column_are_missing_numbers_and_no_more():
    table = read_table(io.StringIO("id,choice,a\n1,1,#DIV/0!\n2,,#N/A\n3,2,2.5\n4,1,3\n"))
    np.testing.assert_array_equal(table["a"], [np.nan, np.nan, 2.5, 3])
    assert outside_choices(table) == (4, 1)


@pytest.mark.parametrize(
    "cells",
    [
        "1,0,0,0,#REF!,#REF!",
        "1,0,0,0,0,#REF!",
        "car,car,,,#REF!,#REF!",
        "car,#N/A,,,#N/A,",
        "car,car,,,refused,",
    ],
)
def test_a_long_table_loses_only_its_unanswered_case_to_the_remedy(cells):
    rows = (f"{k // 2},{NAMES[k % 2]},{cell}\n" for k, cell in enumerate(cells.split(",")))
    content = "task,alt,y\n" + "".join(rows)

    def build(**reading):
        table = read_table(io.StringIO(content), **reading)
        roles = {"case": "task", "alternative": "alt", "choice": "y"}
        return ChoiceData.from_long(table, **roles, outside_good=True)

    with pytest.raises(DataError, match=r"1 case has .*\(case 2\)") as error:
        build()
    offered = remedies(error)
    del offered["blank_non_answers"]
    assert build(**offered).to_frame()["task"].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("word", ["#REF!", "Refused", "Don't know"])
def test_a_word_for_no_answer_in_memory_is_not_the_label_of_the_outside_good(word):
    with pytest.raises(DataError, match="drop_non_answers"):
        outside_choices(with_choice("car", "bus", "car", word, word))
    assert outside_choices(with_choice("car", "bus", "car", "none", "none")) == (5, 2)


@pytest.mark.parametrize("choice", ["choice", "again"])
def test_a_model_file_is_told_the_remedy_and_can_use_it(path, choice):
    model = path.with_name("model.toml")
    content = f"""
        derived = {{ again = "choice" }}
        model = {{ fixed = ["x"] }}
        [wide]
        choice = "{choice}"
        alternatives = {{ 1 = "car", 2 = "bus" }}
        attributes = {{ x = {{ car = "a", bus = "b" }} }}
        outside_good = true
        [data]
        file = "survey"
        [data.read]
        missing = [-99, "NA"]
    """

    def fit(extra):
        model.write_text(content + extra)
        words = ["fit", str(model), "--estimator", "logit", "--out", str(path.with_name("out"))]
        return " ".join(CliRunner().invoke(app, words).output.split())

    assert re.search(r'drop_non_answers ?= ?\["choice"\].*\[data\.read\]', fit(""))
    assert "3 cases" in fit('drop_non_answers=["choice"]')
