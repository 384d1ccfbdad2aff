"""One entry point for every kind of file."""

from collections.abc import Iterable
from os import PathLike
from typing import IO, Literal

import pandas as pd

from rcgrid.data.files.containers import load
from rcgrid.data.files.delimited import read_delimited
from rcgrid.data.files.options import Options
from rcgrid.data.files.typed import read_arrow, read_labelled, read_workbook
from rcgrid.errors import DataError

__all__ = ["read_table"]


def read_table(
    path: str | PathLike[str] | IO[bytes] | IO[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    names: Iterable[str] | None = None,
    skip: Iterable[int] = (),
    text: str | Iterable[str] = (),
    missing: str | Iterable[str] = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Feather, Stata or SPSS file, compressed or not.

    The format and its conventions are found from the content. Where the content cannot settle
    one, the error names the argument that does.

    Parameters
    ----------
    path
        A file's path, or an open file.
    sheet
        The sheet of a workbook, by name or by position from 0.
    encoding
        The encoding of a text file without a byte-order mark, such as ``"cp1250"``.
    separator
        The character between fields; ``" "`` for any run of white space.
    decimal
        The decimal mark. The other mark, spaces and apostrophes may group thousands.
    header
        The line, counted from 1, that holds the column names; 0 if none does.
    names
        Column names to use in place of the file's.
    skip
        Lines to leave out, counted from 1, such as a row of units or of totals.
    text
        Columns to keep as typed, though they look like numbers.
    missing
        Words or codes that mean a missing value in every column, such as ``"-99"``.
    value_labels
        Whether a Stata or SPSS column whose every value has a label becomes categorical.

    Returns
    -------
    pandas.DataFrame
        One row for each row of the file that is not empty.
    """
    options = Options(
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        names=None if names is None else _words(names),
        skip=frozenset([skip] if isinstance(skip, int) else skip),
        text=_words(text),
        missing=_words(missing),
        value_labels=value_labels,
    )
    name = str(path if isinstance(path, str | PathLike) else getattr(path, "name", "the file"))
    try:
        kind, content = load(path)
        options.check_suits(kind)
        if kind == "text":
            table = read_delimited(content, options)
        elif kind == "Excel":
            table = read_workbook(content, options)
        elif kind in ("Stata", "SPSS"):
            table = read_labelled(content, kind, options)
        else:
            table = read_arrow(content, kind, options)
        if len(table) == 0:
            raise DataError("The table is empty: it has no rows of data. Export it again.")
    except DataError as error:
        raise DataError(f"Cannot read {name}. {error}") from error.__cause__
    return table.reset_index(drop=True)


def _words(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)
