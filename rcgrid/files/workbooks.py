"""Excel and OpenDocument workbooks, with the errors and merged cells that calamine leaves out."""

import io
import posixpath
import re
import struct
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from rcgrid.data.labels import text_of
from rcgrid.data.non_answers import is_error_text
from rcgrid.data.table.roles import resolve
from rcgrid.errors import READ_OPTIONS, DataError, first_few, suggest, warn
from rcgrid.files.binary_sheets import Cell, xls_errors, xlsb_errors
from rcgrid.files.cells import NumberFormat, tidy
from rcgrid.files.containers import optional
from rcgrid.files.finding import HEAD_ROWS, build_table, find_header, without_survey_rows
from rcgrid.files.found import Found, Options
from rcgrid.files.typed import damage_reported

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|[<:]f[ >/]""")
_ERROR = "#N/A"


@dataclass(frozen=True)
class _Extras:
    """Errors as (row, column) from 0, and merged ranges as their first and last cell."""

    errors: list[Cell] = field(default_factory=list)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)


def _extras(content: bytes, name: str, position: int) -> _Extras:
    """Those of one sheet, given by its name and its position in the workbook."""
    try:
        return _find_extras(content, name, position)
    except (LookupError, ValueError, StopIteration, struct.error, ElementTree.ParseError):
        warn(
            "The workbook is laid out in an unusual way, so cells with errors such as #REF! could "
            "not be told from blank ones. Save it again as .xlsx or CSV."
        )
        return _Extras()


def _find_extras(content: bytes, name: str, position: int) -> _Extras:
    if not content.startswith(b"PK"):
        return _Extras(xls_errors(content, position))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {part.replace("\\", "/").lower(): part for part in archive.namelist()}
        if "content.xml" in parts:
            return _open_document(archive.read(parts["content.xml"]), name)
        book = next(part for part in parts if re.search(r"(^|/)workbook\.(xml|bin)$", part))
        folder, file = posixpath.split(book)
        links = archive.read(parts[posixpath.join(folder, "_rels", f"{file}.rels")])
        targets = {
            link.get("Id", ""): posixpath.normpath(posixpath.join(folder, link.get("Target", "")))
            for link in ElementTree.fromstring(links)
        }

        def sheet(link: str) -> bytes:
            return archive.read(parts[targets[link].lstrip("/").lower()])

        if file.endswith(".bin"):
            return _Extras(xlsb_errors(archive.read(parts[book]), position, sheet))
        listed = ElementTree.fromstring(archive.read(parts[book])).findall(".//{*}sheets/{*}sheet")
        link = next(value for key, value in listed[position].items() if key.endswith("}id"))
        return _Extras(_xlsx_errors(sheet(link)))


def _xlsx_errors(sheet: bytes) -> list[Cell]:
    """Errors, and formulas that were saved without ever being calculated."""
    if not _ERROR_OR_FORMULA.search(sheet):
        return []
    errors, row = [], -1
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        space = element.tag.removesuffix("row")
        for cell in element:
            column = _column_number(cell.get("r", "")) if cell.get("r") else column + 1
            kind = cell.get("t", "n")
            is_formula = kind == "n" and cell.find(f"{space}f") is not None
            if kind == "e" or (is_formula and not cell.findtext(f"{space}v")):
                errors.append((row, column))
        element.clear()
    return errors


def _column_number(address: str) -> int:
    number = 0
    for letter in address.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _open_document(document: bytes, name: str) -> _Extras:
    found, row, is_wanted = _Extras(), 0, False
    for event, element in ElementTree.iterparse(io.BytesIO(document), ("start", "end")):
        if element.tag == f"{_TABLE}table":
            if is_wanted and event == "end":
                break
            is_wanted = is_wanted or element.get(f"{_TABLE}name") == name
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            if is_wanted:
                rows = range(row, row + _count(element, "rows-repeated"))
                _add_row(element, rows, found)
                row = rows.stop
            element.clear()
    return found


def _add_row(element: ElementTree.Element, rows: range, found: _Extras) -> None:
    start = 0
    for cell in element:
        columns = range(start, start + _count(cell, "columns-repeated"))
        start = columns.stop
        kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
        if "error" in kinds or is_error_text("".join(cell.itertext()).strip()):
            found.errors.extend((row, column) for row in rows for column in columns)
        height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if height > 1:
            bottom = rows[0] + height - 1
            found.merged.extend(((rows[0], left), (bottom, left + width - 1)) for left in columns)


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def read_workbook(content: bytes, options: Options) -> Found:
    """Read the sheet that holds the table. Numbers typed as text are read as in a CSV."""
    grid = _grid(content, options.sheet)
    head = {
        line: [tidy(text_of(cell)) for cell in row]
        for line, row in enumerate(grid[: max(HEAD_ROWS, options.header or 0)], start=1)
    }
    options = without_survey_rows(head, options)
    line = find_header(head, options)
    # As text, so that True and 1 stay apart when cells are compared.
    rows = [[str(cell) if isinstance(cell, bool) else cell for cell in row] for row in grid[line:]]
    if not rows:
        return Found()
    names = ["" if name == _ERROR else name for name in head.get(line, [])]
    body = pd.DataFrame(rows, index=range(line + 1, len(grid) + 1), dtype=object)
    return build_table(body, names, options, NumberFormat(options.decimal))


def _grid(content: bytes, wanted: str | int | None) -> list[list[Any]]:
    """The cells of a sheet, by row."""
    calamine = optional("python_calamine", "Excel")
    with damage_reported("Excel"), calamine.load_workbook(io.BytesIO(content)) as book:
        name = _sheet_name(book, calamine, wanted)
        sheet = book.get_sheet_by_name(name)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        extra = _extras(content, name, book.sheet_names.index(name))
        merged = sheet.merged_cell_ranges or extra.merged
    for row, column in extra.errors:
        if row < len(grid) and column < len(grid[row]):
            grid[row][column] = _ERROR
    # A cell merged down several rows, as a case number often is, belongs to each of them.
    for (top, left), (bottom, right) in merged:
        if left == right and top < len(grid) and left < len(grid[top]):
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]
    return grid


def _sheet_name(book: Any, calamine: Any, wanted: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted is not None:
        try:
            return resolve(wanted, names)
        except DataError:
            raise DataError(f"It has no sheet {wanted!r}. {suggest(wanted, names)}") from None
    visible = [
        about.name
        for about in book.sheets_metadata
        if about.visible == calamine.SheetVisibleEnum.Visible
        and about.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    if len(visible) > 1:
        sheets = map(book.get_sheet_by_name, visible)
        tables = [sheet.name for sheet in sheets if sheet.width > 1 and sheet.height > 1]
        if len(tables) > 1:
            raise DataError(
                f"Several sheets hold a table ({first_few(map(repr, tables), 12)}). Choose one, as "
                f"in sheet={tables[0]!r}." + READ_OPTIONS
            )
        visible = tables or visible
    return str((visible or names)[0])
