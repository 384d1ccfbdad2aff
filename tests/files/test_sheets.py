"""Errors and merged cells in .ods, .xls and .xlsb, written here from the formats' layouts."""

import io
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

from rcgrid import read_table
from rcgrid.data.non_answers import find_non_answers
from rcgrid.files.binary_sheets import xlsb_errors


def ods(*rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    )
    notes = f"<table:table-row>{cell('#REF!')}</table:table-row>"
    body = "".join(
        row if "table-row" in row else f"<table:table-row>{row}</table:table-row>" for row in rows
    )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="notes">{notes}</table:table>'
            f'<table:table table:name="data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return io.BytesIO(buffer.getvalue())


def cell(value, extra=""):
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    shown = f"<text:p>{value}</text:p>"
    return f"<table:table-cell office:value-type={kind} {extra}>{shown}</table:table-cell>"


def test_a_merged_cell_of_an_ods_belongs_to_each_of_its_rows():
    gap, covered = "<table:table-cell/>", "<table:covered-table-cell/>"
    file = ods(
        f'<table:table-row table:number-rows-repeated="2">{gap}</table:table-row>',
        gap + cell("id") + cell("task") + cell("x"),
        gap + cell(7, 'table:number-rows-spanned="2" table:number-columns-repeated="2"') + cell(1),
        gap + covered + covered + cell(2),
        gap + cell(8) + gap + cell(3),
    )
    expected = pd.DataFrame({"id": [7, 7, 8], "task": [7, 7, np.nan], "x": [1, 2, 3]})
    pd.testing.assert_frame_equal(read_table(file), expected)


@pytest.mark.parametrize(
    "stored",
    [
        'office:value-type="string" office:string-value="" calcext:value-type="error"',
        'office:value-type="float" office:value="0"',
    ],
)
def test_an_error_in_an_ods_is_a_non_answer(stored):
    error = f"<table:table-cell {stored}><text:p>#DIV/0!</text:p></table:table-cell>"
    table = read_table(ods(cell("id") + cell("y"), cell(1) + cell(2), cell(2) + error, cell(3)))
    np.testing.assert_array_equal(table["y"], [2, np.nan, np.nan])
    assert find_non_answers(table, "y")[0].tolist() == [False, True, False]


def xls(cells):
    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def begin(part):
        return record(0x809, struct.pack("<HHHHII", 0x600, part, 0, 0, 0, 0))

    book = begin(5) + record(0x85, struct.pack("<IHBB", 37, 0, 1, 0) + b"s") + record(0x0A)
    body = b"".join(record(kind, struct.pack("<3H", *at, 0) + data) for at, kind, data in cells)
    stream = (book + begin(0x10) + body + record(0x0A)).ljust(4096, b"\0")
    end, free = 0xFFFFFFFE, 0xFFFFFFFF

    def entry(name, kind, child, start, size):
        about = struct.pack("<HBB3I", 2 * len(name) + 2, kind, 1, free, free, child)
        named = name.encode("utf-16-le").ljust(64, b"\0") + about
        return named.ljust(116, b"\0") + struct.pack("<IQ", start, size)

    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".ljust(24, b"\0")
    header += struct.pack("<5H6x10I", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, end, 0, end, 0, 0)
    chains = struct.pack("<10I", 0xFFFFFFFD, end, *range(3, 10), end)
    listing = entry("Root Entry", 5, 1, end, 0) + entry("Workbook", 2, free, 2, 4096)
    parts = header.ljust(512, b"\xff"), chains.ljust(512, b"\xff"), listing.ljust(512, b"\0")
    return io.BytesIO(b"".join(parts) + stream)


def test_an_error_in_an_xls_is_a_non_answer():
    failed_formula = b"\x02\0\x07\0\0\0\xff\xff" + bytes(6) + b"\x02\0\x1c\x07"
    cells = [((0, k), 0x204, b"\x01\0\0" + name) for k, name in enumerate([b"n", b"y"])]
    cells += [((row, 0), 0x203, struct.pack("<d", row)) for row in range(1, 5)]
    cells += [((1, 1), 0x203, struct.pack("<d", 2)), ((2, 1), 0x205, b"\x17\x01")]
    cells += [((4, 1), 0x06, failed_formula)]
    table = read_table(xls(sorted(cells)))
    np.testing.assert_array_equal(table["y"], [2, np.nan, np.nan, np.nan])
    assert find_non_answers(table, "y")[0].tolist() == [False, True, False, True]


def test_errors_are_found_among_the_records_of_an_xlsb():
    book = b"\x9c\x01\x14" + struct.pack("<3I", 0, 1, 4) + "rId1".encode("utf-16-le")
    records = [(0, 6), (5, 0), (3, 1), (0, 9), (11, 2)]
    sheet = b"".join(struct.pack("<BBI", kind, 4, number) for kind, number in records)
    assert xlsb_errors(book, 0, {"rId1": sheet}.__getitem__) == [(6, 1), (9, 2)]
