"""A text file gives the same table however it was saved, or an error that says what to pass."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, RcgridWarning
from rcgrid.files.read_table import read_table

CLEAN = """\
id,alt,chosen,cost,income,city
007,NA,1,28.25,45000,Zürich
007,None,0,-3.5,45000,Zürich
012,NA,0,1228.5,1250000,Montréal
012,None,1,,1250000,Montréal
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "012", "012"],
        "alt": ["NA", "None", "NA", "None"],
        "chosen": [1, 0, 0, 1],
        "cost": [28.25, -3.5, 1228.5, np.nan],
        "income": [45000, 45000, 1250000, 1250000],
        "city": ["Zürich", "Zürich", "Montréal", "Montréal"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **arguments):
    content = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(content), **arguments)


def grouped(text, mark, quote=""):
    for number in ("45 000", "1 250 000"):
        text = text.replace(number.replace(" ", ""), quote + number.replace(" ", mark) + quote)
    return text


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "thousands commas": grouped(CLEAN, ",", '"').replace("1228.5", '"1,228.5"'),
    "thousands points": grouped(EUROPEAN, ".").replace("1228", "1.228"),
    "thousands spaces": grouped(EUROPEAN, "\u202f"),
    "thousands apostrophes": grouped(CLEAN, "'"),
    "currency": CLEAN.replace("28.25", "$28.25").replace("-3.5", "($3.5)"),
    "true minus": CLEAN.replace("-", "\u2212"),
    "spelt gap": CLEAN.replace(",,", ",NA,"),
    "title": "Travel survey, wave 2\n\n" + CLEAN,
    "padded title": "Survey;;;;;\nYear;1989;;;;\n;;;;;\n" + EUROPEAN,
    "comments": "# made by a, b, c, d, e, f\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n012", "\n\n  \n,,,,,\n012") + "\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing separator on rows": CLEAN.replace("h\n", "h,\n").replace("l\n", "l,\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n"),
    "quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a/trips.csv": CLEAN, "__MACOSX/a/._trips.csv": "x"}),
    "all at once": gzip.compress(("Enquête\r\n\r\n" + grouped(EUROPEAN, ".")).encode("utf-16")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_gives_the_table_of_its_clean_form(name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED, check_exact=True)


def test_a_file_on_disk_becomes_choice_data(tmp_path):
    path = tmp_path / "données.csv"
    path.write_bytes(("Titre\n" + EUROPEAN.replace("chosen", " Chosen ")).encode("cp1252"))
    data = ChoiceData.from_long(read_table(path), case="ID", alternative="alt", choice="chosen")
    assert data.core.cases.tolist() == ["007", "012"]
    assert data.alternatives[data.core.layout.chosen].tolist() == ["NA", "None"]


@pytest.mark.slow
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4),
    st.text('aé ,;"\n', max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
)
def test_numbers_and_text_survive_a_round_trip_exactly(numbers, filling, dialect):
    separator, decimal = dialect
    numbers, label, buffer = [0.5, *numbers], f"x{filling}y", io.StringIO()
    writer = csv.writer(buffer, delimiter=separator)
    writer.writerow(["row", "label", "x", "a", "b", "c", "d"])
    for row, number in enumerate(numbers):
        writer.writerow([row, label, repr(number).replace(".", decimal), 1, 2, 3, 4])
    table = read(buffer.getvalue())
    assert table["x"].tolist() == numbers
    assert set(table["label"]) == {label}


@pytest.mark.parametrize(
    ("last", "column", "expected"),
    [
        ("007,1.5", "id", "007"),
        ("x1,1.5", "id", "x1"),
        ("9007199254740993,1.5", "id", 9007199254740993),
        ("9007199254740993,1.5\n,2.5", "id", "9007199254740993"),
        ("99999999999999999999,1.5", "id", "99999999999999999999"),
        ('7,"1,234.5"', "x", 1234.5),
        ("7,about 3", "x", "about 3"),
    ],
)
def test_a_value_far_down_the_file_counts_like_one_at_the_top(last, column, expected):
    table = read("id,x\n" + "1,2.5\n" * 300 + last + "\n")
    assert table[column].tolist()[300] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,x\n1,1.234\n2,2\n3,1.250\n", [1.234, 2, 1.25]),
        ("a;x\n1,5;1.234\n", [1234]),
        ("a;x\n1.5;1.234\n", [1.234]),
        ("a;x\n1,5;1,234\n", [1.234]),
        ('a,x\n1.5,"1,234"\n', [1234]),
        ('a,x\n1,950\n2,"1,200"\n', [950, 1200]),
        ("a;x\n1;950\n2;1.200\n", [950, 1200]),
        ("a;x\n1;1.234\n" + "1;1\n" * 300 + "2,5;1\n", [1234] + [1] * 301),
        ("a   x\n 1  2.5\n10\t3\n", [2.5, 3]),
        ('"a","x"\n"1",5,2.5\n"2",6,3.5\n', [2.5, 3.5]),
        (",a,x\n0,n/k,2.5\n1,6,3.5\n2,7,4\n", [2.5, 3.5, 4]),
        ("x,1,2\n5,6,7\n8,9,1\n", [5, 8]),
        ("a,x\n1,TRUE\n2,false\n", [True, False]),
        ("a,x\n1,1\n2,2\n3,None\n", ["1", "2", "None"]),
        ("Title\na,x\nb,c\n", ["c"]),
        ("Survey, wave two\na,b,x\nc,d,e\n", ["e"]),
        ("a,x\n1,£5\n".encode("cp1252"), [5]),
    ],
    ids=range(17),
)
def test_the_rest_of_the_file_settles_a_doubtful_cell(content, expected):
    assert read(content)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        ("a;x\n1;2\n1;1.234\n", r"'1.234' in column 'x', line 3", {"decimal": ","}, [2, 1234]),
        ("a\tx\n1\t1.234\n", 'decimal="."', {"decimal": "."}, [1.234]),
        ('a,x\n1,"1,234"\n', 'decimal="." if it means 1234', {"decimal": "."}, [1234]),
        (
            "a,x\n1,мост\n".encode("cp1251"),
            "cp1251. gives 'мост'",
            {"encoding": "cp1251"},
            ["мост"],
        ),
        ("a,x\n1,電車\n".encode("cp932"), "cp932. gives '電車'", {"encoding": "cp932"}, ["電車"]),
        ("1,2\n3,4\n", "names=", {"names": ["a", "x"]}, [2, 4]),
        ("x,x\n3,4\n", r"same name \('x'\).*names=", {"names": ["a", "x"]}, [4]),
        ("a,x\nmin,EUR\n3,4\n", r"header=1, skip=\[2\]", {"header": 1, "skip": [2]}, [4]),
        ("a,b,c,x\n,,,EUR\n1,2,3,4\n", r"skip=\[2\]", {"skip": [2]}, [4]),
        ("a,x\n1,2\n3,4,5\n6,7\n", "Line 3 has more fields", {"skip": [3]}, [2, 7]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(content, message, remedy, expected):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **remedy)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("Łódź", "cp1250"),
        ("Россия", "cp1251"),
        ("Straße 5 €", "cp1252"),
        ("Üsküdar \u0131ş\u0131k", "cp1254"),
    ],
)
def test_a_code_page_is_found_where_only_one_gives_words(word, page):
    assert read(f"a,x\n1,{word}\n".encode(page))["x"].tolist() == [word]


def test_a_western_reading_that_has_a_rival_is_announced():
    with pytest.warns(RcgridWarning, match="'Genève'.*cp1250.*'Genčve'"):
        assert read("a,x\n1,Genève\n".encode("cp1252"))["x"].tolist() == ["Genève"]


@pytest.mark.parametrize("extra", ["Source: our survey", "Total,,2,1253.25,,", CLEAN.split()[0]])
def test_a_line_that_is_not_data_is_left_out_aloud(extra):
    with pytest.warns(RcgridWarning, match=r"left out. Pass skip=\[7\]"):
        pd.testing.assert_frame_equal(read(f"{CLEAN}\n{extra}\n"), EXPECTED)
    pd.testing.assert_frame_equal(read(f"{CLEAN}\n{extra}\n", skip=[7]), EXPECTED)


def test_a_row_of_missing_values_is_not_an_empty_row():
    assert read("a,x\n1,2\nNA,NA\n\n3,4\n")["x"].isna().tolist() == [False, True, False]


def test_a_short_row_is_kept_with_a_warning():
    with pytest.warns(RcgridWarning, match="Line 3 .* fewer fields"):
        assert len(read("a,b,x\n1,2,3\n4,5\n")) == 2


def test_text_and_missing_override_what_cells_look_like():
    table = read("id,x,y\n1.10,-99.0,NA\n1.1,2,b\n", text="ID", missing=["-99", "NA"])
    assert table["id"].tolist() == ["1.10", "1.1"]
    assert table[["x", "y"]].isna().to_numpy().tolist() == [[True, True], [False, False]]
    assert read("alt,x\n1,2\nNA,3\n", text="alt")["alt"].tolist() == ["1", "NA"]


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n\n", {}, "empty"),
        ("a,x\n" + "1,2\n" * 300 + "1,2,5\n", {}, "Line 302 has more fields"),
        ('a,b,x\n1,2,3\n1,"2,3\n4,5,6\n7,8",9\n', {}, "opens on line 3"),
        ('a,b,x\n1,2,3\n1,2,"3\n', {}, "opens on line 3"),
        ("a,x\n1,éèà\n".encode() + b"2,\xe9\n", {}, "UTF-8, but line 3"),
        (CLEAN * 2 + "\x00x", {}, "Line 11 holds a NUL"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "neither text nor"),
        ("<html><table></table></html>", {}, "HTML"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        (zipped(a=CLEAN, b=CLEAN), {}, "holds 2 files"),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
        (CLEAN, {"sheet": "a"}, "does not apply"),
        (CLEAN, {"header": 0}, "header=1"),
        (CLEAN, {"header": 99}, "Line 99"),
        (CLEAN, {"names": ["a"]}, "6 columns"),
        (CLEAN, {"text": "ctiy"}, "Did you mean 'city'"),
    ],
    ids=range(18),
)
def test_a_broken_file_or_argument_is_refused(content, arguments, message):
    with pytest.raises(DataError, match=message):
        read(content, **arguments)


def test_a_misspelt_path_gets_the_nearest(tmp_path):
    (tmp_path / "trips.csv").write_text("a")
    with pytest.raises(DataError, match=r"no such file.*Did you mean 'trips.csv'"):
        read_table(tmp_path / "trip.csv")
