"""Formats whose cells carry their own types: Excel, Parquet, Feather, Stata and SPSS."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.files.cells import Cells, Convention, tidy, whole_as_integers
from rcgrid.data.files.containers import optional
from rcgrid.data.files.grid import HEAD_ROWS, build_table, find_header, name_columns
from rcgrid.data.files.options import Options
from rcgrid.data.labels import text_of
from rcgrid.data.tables import resolve
from rcgrid.errors import DataError, _first_few, _suggest


def read_workbook(content: bytes, options: Options) -> pd.DataFrame:
    """Read the sheet that holds the table. Numbers typed as text are read as in a CSV."""
    calamine = optional("python_calamine", "Excel")
    with _damage_reported("Excel"), calamine.load_workbook(io.BytesIO(content)) as book:
        sheet = book.get_sheet_by_name(_sheet_name(book, calamine, options.sheet))
        grid = sheet.to_python(skip_empty_area=False)
        merged = sheet.merged_cell_ranges or []
    # A cell merged down several rows, as a case number often is, belongs to each of them.
    for (top, left), (bottom, right) in merged:
        if left == right and top < len(grid) and left < len(grid[top]):
            for row in grid[top + 1 : bottom + 1]:
                row[left] = grid[top][left]
    head = {
        line: [tidy(text_of(cell)) for cell in row]
        for line, row in enumerate(grid[: max(HEAD_ROWS, options.header or 0)], start=1)
    }
    line = find_header(head, options)
    # As text, so that True and 1 stay apart when cells are compared.
    rows = [[str(cell) if isinstance(cell, bool) else cell for cell in row] for row in grid[line:]]
    if not rows:
        return pd.DataFrame()
    body = pd.DataFrame(rows, index=range(line + 1, len(grid) + 1), dtype=object)
    return build_table(body, head.get(line, []), options, Convention(options.decimal))


def read_arrow(content: bytes, kind: str, options: Options) -> pd.DataFrame:
    """Read Parquet or Feather, keeping the stored types."""
    optional("pyarrow", kind)
    with _damage_reported(kind):
        table = (pd.read_parquet if kind == "Parquet" else pd.read_feather)(io.BytesIO(content))
    levels = [name for name in table.index.names if name is not None and name not in table]
    return _tidied(table.reset_index(levels) if levels else table, options)


def read_labelled(content: bytes, kind: str, options: Options) -> pd.DataFrame:
    """Read Stata or SPSS, whose numbers may stand for labels."""
    readstat = optional("pyreadstat", kind)
    read = readstat.read_dta if kind == "Stata" else readstat.read_sav
    # Not every release of pyreadstat reads from memory.
    with tempfile.TemporaryDirectory() as folder, _damage_reported(kind):
        path = Path(folder, "table")
        path.write_bytes(content)
        table, about = read(str(path), encoding=options.encoding)
    for name in table:
        values = whole_as_integers(_without(table[name], options.missing))
        labels = about.variable_value_labels.get(name) if options.value_labels else None
        # Labels on some values only, such as 99 for "refused", leave a column of numbers.
        if labels and values.dropna().isin(list(labels)).all():
            ordered = sorted(labels.items(), key=lambda pair: (isinstance(pair[0], str), pair[0]))
            named = {code: tidy(label) for code, label in ordered}
            if len(set(named.values())) == len(named):
                values = pd.Series(pd.Categorical(values.map(named), list(named.values())))
        table[name] = values
    return _tidied(table, options)


@contextmanager
def _damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each reader has error classes of its own.
        raise DataError(
            f"It starts like a {kind} file, but is damaged, cut short or locked ({error}). "
            "Save it again, without a password."
        ) from error


def _sheet_name(book: Any, calamine: Any, wanted: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted is not None:
        try:
            return resolve(wanted, names)
        except DataError:
            raise DataError(f"It has no sheet {wanted!r}. {_suggest(wanted, names)}") from None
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
                f"Several sheets hold a table ({_first_few(map(repr, tables), 12)}). "
                f"Choose one, as in sheet={tables[0]!r}."
            )
        visible = tables or visible
    return str((visible or names)[0])


def _without(values: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    if not missing:
        return values
    return values.mask(Cells.of(values, missing).codes < 0)


def _tidied(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Trim names and text as for any other file."""
    header = [str(name) for name in table.columns]
    names = name_columns(header, np.ones(len(header), dtype=bool).tolist(), options)
    as_text = {resolve(name, names.values()) for name in options.text}
    columns = {}
    for position, name in names.items():
        values = table.iloc[:, position].reset_index(drop=True)
        if name in as_text or pd.api.types.infer_dtype(values) == "string":
            columns[name] = Cells.of(values, options.missing).as_text()
        else:
            columns[name] = _without(values, options.missing)
    return pd.DataFrame(columns, copy=False)
