"""Excel, Parquet, Feather, Stata and SPSS files."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from rcgrid.errors import DataError
from rcgrid.files.read_table import read_table

TABLE = pd.DataFrame(
    {
        "id": ["007", "007", "012"],
        "alt": ["NA", "None", "vélo"],
        "chosen": [1, 0, 1],
        "cost": [1.234, np.nan, 2.345],
    }
)
WRITERS = {
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "parquet": lambda path: TABLE.set_index("id").to_parquet(path),
    "feather": TABLE.to_feather,
    "dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "csv.tar.gz": lambda path: TABLE.to_csv(path, index=False),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_table_whatever_its_suffix(suffix, tmp_path):
    path = tmp_path / f"trips.{suffix}"
    WRITERS[suffix](path)
    pd.testing.assert_frame_equal(read_table(path.rename(tmp_path / "trips.txt")), TABLE)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav"])
def test_a_file_cut_short_is_refused(suffix, tmp_path):
    path = tmp_path / f"trips.{suffix}"
    WRITERS[suffix](path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError, match=rf"trips.{suffix}.*cut short"):
        read_table(path)


def test_a_sheet_made_by_hand_gives_the_clean_table(tmp_path):
    path = tmp_path / "trips.xlsx"
    rows = [
        ["Travel survey"],
        [],
        [None, " id", "alt ", "chosen", "cost"],
        [None, "007", "NA", 1, 1.234],
        [None, None, "None ", "0", "n/a"],
        [],
        [None, "012", "vélo", 1, "2.345"],
    ]
    book = workbook(path, notes=[["Read me"]], trips=rows)
    book["trips"].merge_cells("B4:B5")
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path, decimal="."), TABLE)
    with pytest.raises(DataError, match=r"'2.345' in column 'cost', line 7"):
        read_table(path)


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = tmp_path / "waves.xlsx"
    workbook(path, first=[["a", "x"], [1, True]], second=[["a", "x"], [1, False]])
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet='first'"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert read_table(path, sheet="Second")["x"].tolist() == [False]
    assert read_table(path, sheet=1)["x"].tolist() == [True]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_replace_codes_only_where_every_code_has_one(write, tmp_path):
    path = tmp_path / "survey"
    labels = {"alt": {1: "train", 2: "car"}, "income": {99: "refused"}}
    table = pd.DataFrame({"alt": [2, 1], "income": [35, 99]})
    write(table, str(path), variable_value_labels=labels)
    found = read_table(path, missing="99")
    assert found["alt"].tolist() == ["car", "train"]
    assert found["alt"].cat.categories.tolist() == ["train", "car"]
    np.testing.assert_array_equal(found["income"], [35, np.nan])
    pd.testing.assert_frame_equal(read_table(path, value_labels=False), table)


def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch):
    path = tmp_path / "trips.xlsx"
    WRITERS["xlsx"](path)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(DataError, match=r'pip install "rcgrid\[io\]"'):
        read_table(path)
