"""One entry point for every kind of file."""

from collections.abc import Iterable
from os import PathLike
from typing import IO, Literal

import pandas as pd

from rcgrid.errors import DataError
from rcgrid.files.cells import MissingCodes
from rcgrid.files.containers import read_unpacked
from rcgrid.files.delimited import read_delimited
from rcgrid.files.found import Options
from rcgrid.files.labelled import read_labelled
from rcgrid.files.typed import read_arrow
from rcgrid.files.workbooks import read_workbook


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
    missing: str | float | Iterable[str | float] = (),
    value_labels: bool = True,
    as_labels: str | Iterable[str] = (),
    as_codes: str | Iterable[str] = (),
    drop_non_answers: str | Iterable[str] = (),
    drop_by: str | Iterable[str] = (),
    blank_non_answers: str | Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Excel, Parquet, Feather, Stata or SPSS file, compressed or not.

    The format and its conventions are found from the content. Where the content cannot settle
    one, the error names the argument that does.

    A *non-answer* is a cell that is not blank but holds no answer: an SPSS user-missing code,
    Stata's ``.a`` to ``.z``, a spreadsheet's error, or a code listed in ``missing``. It becomes a
    missing value, but unlike a blank it is never taken for a choice of the outside good.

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
    as_labels
        Stata or SPSS columns to make categorical even if some codes have no label. Such a code is
        named by its number.
    as_codes
        Stata or SPSS columns that stay as stored: codes without their labels, and SPSS
        durations as seconds.
    drop_non_answers
        The choice column, to leave out the rows where it holds a non-answer. Blank rows stay.
    drop_by
        With ``drop_non_answers`` on a long table, the columns that identify a case. A case is
        then left out whole if it has a non-answer and no choice, and is otherwise kept whole.
    blank_non_answers
        Columns whose non-answers count as blanks, and so as choices of the outside good.

    Returns
    -------
    pandas.DataFrame
        One row for each row of the file that is not empty.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("id,choice,cost\n1,car,25 EUR\n2,#REF!,30 EUR\n3,bus,10 EUR\n")
    >>> rc.read_table(file, drop_non_answers="choice").to_dict("list")
    {'id': [1, 3], 'choice': ['car', 'bus'], 'cost': [25, 10]}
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
        missing=MissingCodes.of(_words(missing)),
        value_labels=value_labels,
        as_labels=_words(as_labels),
        as_codes=_words(as_codes),
        drop_non_answers=_words(drop_non_answers),
        drop_by=_words(drop_by),
        blank_non_answers=_words(blank_non_answers),
    )
    name = str(path if isinstance(path, str | PathLike) else getattr(path, "name", "the file"))
    try:
        kind, content = read_unpacked(path)
        options.check_suits(kind)
        if kind == "text":
            found = read_delimited(content, options)
        elif kind == "Excel":
            found = read_workbook(content, options)
        elif kind in ("Stata", "SPSS"):
            found = read_labelled(content, kind, options)
        else:
            found = read_arrow(content, kind, options)
        return found.table(options)
    except DataError as error:
        raise DataError(f"Cannot read {name}. " + str(error)) from error.__cause__


def _words(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)
