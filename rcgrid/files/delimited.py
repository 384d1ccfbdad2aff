"""Text files: CSV, TSV and their relatives."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile, zip_longest

import numpy as np
import pandas as pd

from rcgrid.data.labels import fold
from rcgrid.errors import READ_OPTIONS, DataError, first_few, warn
from rcgrid.files.cells import Cells, NumberFormat, looks_numeric, tidy
from rcgrid.files.encodings import to_utf8
from rcgrid.files.finding import HEAD_ROWS, build_table, find_header, without_survey_rows
from rcgrid.files.found import Found, Options

# In order of preference, since commas also occur inside numbers.
_SEPARATORS = "\t;|,"
# Told to pandas, these keep a column of numbers with gaps on the fast path.
_COMMON_GAPS = ["", "NA", "N/A", "NaN", "nan", "NULL", "."]
_DECLARED = re.compile(rb'"?sep=([^\n"])"?[^\w\n]*\n')
_NOT_A_TABLE = re.compile(rb'\s*(?:<[?!a-zA-Z][^,;\t\n]*>|\[?\s*\{\s*")')
# A scan makes arrays as long as what it reads, so it takes a large file in pieces.
_BYTES_AT_ONCE = 1 << 22
# Before 3.1 pandas gets the last digit of some numbers wrong, unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


@dataclass(frozen=True)
class _Text:
    """A file's UTF-8 content and its separator."""

    content: bytes
    separator: str

    def records(self) -> Iterator[tuple[int, int, list[str]]]:
        """The first line, the last line and the fields of each row."""
        lines = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        spaced = (line.replace("\t", " ").strip() + "\n" for line in lines)
        source = spaced if self.separator == " " else lines
        reader = csv.reader(source, delimiter=self.separator, skipinitialspace=True)
        start = 1
        try:
            for fields in reader:
                yield start, reader.line_num, fields
                start = reader.line_num + 1
        except csv.Error as error:
            raise _open_quote(start) from error

    def head(self) -> dict[int, list[str]]:
        rows = ((line, list(map(tidy, fields))) for line, _, fields in self.records())
        return dict(islice(((line, row) for line, row in rows if any(row)), HEAD_ROWS))


def read_delimited(content: bytes, options: Options) -> Found:
    """Read a text file. Only columns that are not plain numbers are examined cell by cell."""
    content = to_utf8(content, options.encoding)
    if _NOT_A_TABLE.match(content):
        raise DataError("It holds HTML, XML or JSON. Export the table as CSV or Excel.")
    separator = options.separator
    if declared := _DECLARED.match(content):
        separator = separator or declared[1].decode("latin-1")
        content = b"\n" + content[declared.end() :]
    text = _Text(content, separator or _find_separator(content))
    head = text.head()
    options = without_survey_rows(head, options)
    header_line = find_header(head, options)
    header = head.get(header_line, [])
    # Lines that are skipped right below the names need not be parsed with the body.
    below = takewhile(options.skip.__contains__, (line for line in head if line > header_line))
    top = max(below, default=header_line)
    last = next((end for start, end, _ in text.records() if start == top), 0) if header else 0
    rows = [row for line, row in head.items() if line > last and line not in options.skip]
    if not rows:
        return Found()
    if header and _has_row_names(text, header, rows):
        header = ["", *header]
    n_fields = len(header) or Counter(map(len, rows)).most_common(1)[0][0]
    width = max(n_fields, *map(len, rows))

    sample = [
        Cells.of(pd.Series(cells, dtype=object), options.missing) for cells in zip_longest(*rows)
    ]
    as_typed = {fold(name) for name in options.text}
    free = [k for k in range(len(sample)) if k >= len(header) or fold(header[k]) not in as_typed]
    number_format = NumberFormat(options.decimal, separator=text.separator)
    number_format = number_format.seeing(sample[k] for k in free)
    plain = [k for k in free if sample[k].marks]
    if options.text and options.names:
        plain = []
    body = _Body(text, last, width, number_format.mark)
    parsed = body.parse(plain)
    if (
        number_format.mark
        and not number_format.shown
        and not options.decimal
        and _shows_comma(parsed)
    ):
        parsed = body.parse([])
    _check_rows(body, parsed, n_fields, options.skip)
    return build_table(parsed, header, options, number_format)


@dataclass(frozen=True)
class _Body:
    """The lines after line ``last``, for pandas to parse."""

    text: _Text
    last: int
    width: int
    decimal: str | None

    @property
    def start(self) -> int:
        """The position of its first byte."""
        source = io.BytesIO(self.text.content)
        return sum(len(source.readline()) for _ in range(self.last))

    def parse(self, plain: list[int]) -> pd.DataFrame:
        """All columns as text, but those of ``plain`` as numbers where nothing is lost by it."""
        table = self.cells([k for k in range(self.width) if k not in plain])
        integers = [k for k in plain if _is_whole(table[k])]
        doubtful = {k for k in plain if table[k].dtype.kind not in "if"}
        doubtful |= {k for k in integers if table[k].abs().max() >= 2**53}
        if self.decimal is None:
            doubtful |= {k for k in plain if table[k].dtype.kind == "f"}
        if integers and self._has_leading_zeros():
            doubtful |= set(integers)
        if self._has_rows_of_gaps(table):
            doubtful = set(plain)
        if doubtful:
            table = self.cells([k for k in range(self.width) if k in doubtful or k not in plain])
        return table

    def _has_rows_of_gaps(self, table: pd.DataFrame) -> bool:
        """Whether a row such as ``NA,NA`` came out blank, and would pass for an empty one."""
        blank = table.index[table[0].isna()]
        blank = blank[table.loc[blank].isna().all(axis=1)]
        if blank.empty:
            return False
        content, padding = self.text.content, b'\t "' + self.text.separator.encode()
        ends = np.append(np.flatnonzero(np.frombuffer(content, np.uint8) == 10), len(content))
        starts = np.append(0, ends + 1)
        return any(content[starts[line - 1] : ends[line - 1]].strip(padding) for line in blank)

    def _has_leading_zeros(self) -> bool:
        data = np.frombuffer(self.text.content, dtype=np.uint8)
        starts_field = np.zeros(256, dtype=bool)
        starts_field[list(b'\n\t "' + self.text.separator.encode())] = True
        for start in range(0, len(data), _BYTES_AT_ONCE):
            part = data[start : start + _BYTES_AT_ONCE + 2]
            zeros = np.flatnonzero(part[1:-1] == ord("0"))
            if (starts_field[part[zeros]] & (part[zeros + 2] - ord("0") < 10)).any():
                return True
        return False

    def cells(self, as_text: list[int]) -> pd.DataFrame:
        source = io.BytesIO(self.text.content)
        source.seek(self.start)
        # No number is parsed with a decimal mark that is also the separator.
        decimal = "\x01" if self.decimal == self.text.separator else self.decimal or "."
        gaps = {k: [""] if k in as_text else _COMMON_GAPS for k in range(self.width)}
        try:
            # A column of mixed types is read again, as text.
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                table = pd.read_csv(
                    source,
                    sep=r"\s+" if self.text.separator == " " else self.text.separator,
                    header=None,
                    names=range(self.width),
                    index_col=False,
                    dtype=dict.fromkeys(as_text, object),
                    decimal=decimal,
                    keep_default_na=False,
                    na_values=gaps,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    **_EXACT,
                )
        except pd.errors.ParserError as error:
            records = [(line, len(row)) for line, _, row in self.text.records() if line > self.last]
            width = max(size for _, size in records)
            if width > self.width:
                return replace(self, width=width).cells([*as_text, *range(self.width, width)])
            raise _open_quote(records[-1][0]) from error
        content = self.text.content
        n_lines = content.count(b"\n") + (not content.endswith(b"\n"))
        if len(table) == n_lines - self.last:
            table.index += self.last + 1
        else:
            table.index = self._lines_of_rows()[: len(table)]
        return table

    def _lines_of_rows(self) -> list[int]:
        """Each row's first line, where quoted cells span lines. A stray quote does that too."""
        lines = []
        for start, end, fields in self.text.records():
            if start > self.last:
                lines.append(start)
                swallowed = (cell.count(self.text.separator) for cell in fields if "\n" in cell)
                holds_a_row = max(swallowed, default=0) >= max(self.width - 1, 2)
                if end > start and self.text.separator != " " and holds_a_row:
                    raise _open_quote(start)
        return lines


def _is_whole(column: pd.Series) -> bool:
    kind, values = column.dtype.kind, column.to_numpy()
    return bool(kind == "i" or (kind == "f" and not (values > np.floor(values)).any()))


def _shows_comma(parsed: pd.DataFrame) -> bool:
    """Whether a decimal comma turns up below the head, after points were taken for decimals."""
    if not any(dtype.kind == "f" for dtype in parsed.dtypes):
        return False
    typed = (column for _, column in parsed.items() if column.dtype.kind not in "if")
    return any(Cells.of(column).marks == "," for column in typed)


def _find_separator(content: bytes) -> str:
    """The separator that splits the names as it does the data, and into the most numbers."""
    heads: dict[str, dict[int, list[str]]] = {}
    for separator in _SEPARATORS + " ":
        if separator == " " and heads:
            break
        try:
            head = _Text(content, separator).head()
        except DataError:
            continue
        split = [len(row) > 1 for row in head.values()]
        if 2 * sum(split) > len(split) or (sum(split) > 1 and split[-1]):
            heads[separator] = head
    rows = (each for head in heads.values() for each in head.items())
    numeric = {line for line, row in rows if any(map(looks_numeric, row))}
    scores = {separator: _score(head, numeric) for separator, head in heads.items()}
    # A single column has spaces too, in words or between a number and its unit.
    if " " in scores and (not scores[" "][1] or _is_one_column(heads[" "], scores[" "][0])):
        return ","
    return max(scores, key=scores.__getitem__, default=",")


def _is_one_column(head: dict[int, list[str]], has_names: bool) -> bool:
    first, *rows = head.values()
    return not has_names and len(first) == 1 and not any(looks_numeric(row[-1]) for row in rows)


def _score(head: dict[int, list[str]], numeric: set[int]) -> tuple[bool, int, int, int]:
    """Whether there are names above the data; the numbers; the rows of the usual width; that width.

    ``numeric`` are the lines that hold a number under any separator. The mark within a column of
    lists, such as ``3|1|5``, may give more numbers than the separator, but leaves the names whole.
    """
    split = [row for row in head.values() if len(row) > 1]
    width, n_usual = Counter(map(len, split)).most_common(1)[0]
    numbers = sum(map(looks_numeric, (cell for row in split[-20:] for cell in row)))
    start = min((line for line in head if line in numeric and len(head[line]) > 1), default=0)
    above = (head[line] for line in reversed(head) if line < start and line not in numeric)
    joined = all(len(row) > 1 for line, row in head.items() if line < start and line in numeric)
    names = takewhile(lambda row: len(row) > 1, above)
    has_names = joined and any(abs(len(row) - width) <= 1 for row in names)
    return has_names or n_usual == len(head), numbers, n_usual, width


def _has_row_names(text: _Text, header: list[str], rows: list[list[str]]) -> bool:
    """R writes a quoted row name first on each line, and no column name for it."""
    if not all(len(row) == len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    first = f'\n"{rows[0][0]}"{text.separator}'.encode()
    return first in text.content and len({row[0] for row in rows}) == len(rows)


def _check_rows(body: _Body, parsed: pd.DataFrame, n_fields: int, skip: Collection[int]) -> None:
    """A row with more or fewer fields than the header may have its values in wrong columns."""
    text = body.text
    extra = parsed.iloc[:, n_fields:].dropna(how="all").drop(index=list(skip), errors="ignore")
    long = [k for k, *row in extra.itertuples() if any(pd.notna(x) and tidy(str(x)) for x in row)]
    if long:
        raise DataError(
            f"Line {first_few(long)} has more fields than the {n_fields} of the header. Put quotes "
            f"round values that hold {text.separator!r}, or pass the right separator= or header=. "
            "Only if such a line is not data, leave it out with skip=." + READ_OPTIONS
        )
    blank = parsed[n_fields - 1].isna()
    # If the last column is blank throughout, the header merely ends in a separator.
    if not blank.any() or blank.all():
        return
    n_separators = text.content.count(text.separator.encode(), body.start)
    if n_separators == (n_fields - 1) * len(parsed):
        return
    suspects = set(parsed.index[blank & (parsed.count(axis=1) > 1)]) - set(skip)
    records = text.records() if suspects else ()
    short = [line for line, _, fields in records if line in suspects and len(fields) < n_fields]
    if short:
        warn(
            f"Line {first_few(short)} of the file has fewer fields than the {n_fields} of the "
            "header; the last columns were taken as missing. Check that no value has shifted."
        )


def _open_quote(line: int) -> DataError:
    return DataError(
        f"A quotation mark opens on line {line} and is not closed there, so it would swallow the "
        "rows below. Close it or remove it."
    )
