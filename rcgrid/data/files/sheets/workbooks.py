"""Excel and OpenDocument workbooks."""

import io
from typing import Any

import pandas as pd

from rcgrid.data.files.cells import Convention, tidy
from rcgrid.data.files.containers import optional
from rcgrid.data.files.finding import HEAD_ROWS, build_table, find_header
from rcgrid.data.files.found import Found
from rcgrid.data.files.options import Options
from rcgrid.data.files.sheets.sheet_parts import overlooked
from rcgrid.data.files.stored.typed import damage_reported
from rcgrid.data.files.surveys import without_survey_rows
from rcgrid.data.labels import text_of
from rcgrid.data.table.roles import resolve
from rcgrid.errors import DataError, first_few, suggest

_ERROR = "#N/A"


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
    return build_table(body, names, options, Convention(options.decimal))


def _grid(content: bytes, wanted: str | int | None) -> list[list[Any]]:
    """The cells of a sheet, by row."""
    calamine = optional("python_calamine", "Excel")
    with damage_reported("Excel"), calamine.load_workbook(io.BytesIO(content)) as book:
        name = _sheet_name(book, calamine, wanted)
        sheet = book.get_sheet_by_name(name)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        extra = overlooked(content, name, book.sheet_names.index(name))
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
                f"Several sheets hold a table ({first_few(map(repr, tables), 12)}). "
                f"Choose one, as in sheet={tables[0]!r}."
            )
        visible = tables or visible
    return str((visible or names)[0])
