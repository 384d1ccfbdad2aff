"""A finished table as rows of text, which each format then writes."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

_NUMBER = re.compile(r"(\(?[-+]?[\d,]+)((?:\.\d+)?(?:e[-+]\d+)?%?\)?\**)")
# With more decimals than this, a number is written with an exponent.
_MOST_DECIMALS = 8
# Spaces that do not break, as French puts inside its quotation marks.
_SPACES = "\u00a0\u2009\u202f"


@dataclass(frozen=True)
class Cell:
    """An estimate with any stars, and its error or interval."""

    text: str = ""
    below: str = ""


@dataclass(frozen=True)
class Row:
    """``name`` is unique in the table, and ``label`` is what shows under the group's heading."""

    group: str
    name: str
    label: str
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Line:
    """One printed line. A heading has no texts, and with no label either it is only a rule."""

    kind: Literal["heading", "main", "below"]
    label: str
    texts: Sequence[str]


@dataclass(frozen=True)
class Sheet:
    header: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    caption: str | None = None

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Sheet":
        """A frame as it stands, with four digits for each number."""
        rows = [
            Row("", str(name), str(name), [Cell(cell_text(value)) for value in values])
            for name, *values in table.itertuples()
        ]
        return cls([str(name) for name in table.columns], rows)

    def lines(self) -> Iterator[Line]:
        group = None
        for row in self.rows:
            if row.group != group and (row.group or group is not None):
                yield Line("heading", plain_text(row.group), [""] * len(self.header))
            group = row.group
            yield Line("main", plain_text(row.label), [plain_text(c.text) for c in row.cells])
            if any(cell.below for cell in row.cells):
                yield Line("below", "", [cell.below for cell in row.cells])

    def widths(self) -> list[tuple[int, int]]:
        """For each column, the most characters before the decimal point, and from it on."""
        columns = zip(*(line.texts for line in self.lines()), strict=True)
        split = [[parts for text in each if (parts := at_point(text))] for each in columns]
        return [
            (max((len(a) for a, _ in each), default=1), max((len(b) for _, b in each), default=0))
            for each in split
        ]


def plain_text(label: object) -> str:
    """A label with its control characters spelled out, so that a terminal shows it as text."""
    return "".join(c if c.isprintable() or c in _SPACES else ascii(c)[1:-1] for c in str(label))


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return plain_text(value)
    if pd.isna(value):
        return ""
    return f"{value:,.1f}".removesuffix(".0") if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def at_point(text: str) -> tuple[str, str] | None:
    """A number, split before its decimal point; None for any other text."""
    found = _NUMBER.fullmatch(text)
    return None if found is None else (found[1], found[2])


def with_minus(text: str) -> str:
    """The text of numbers with a true minus sign."""
    return re.sub(r"(?<![\w-])-(?=\d|inf\b)", "\N{MINUS SIGN}", text)


def number(value: float, decimals: int, *, as_percent: bool = False) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if as_percent:
        return f"{100 * value:z,.{decimals}f}%"
    is_extreme = value and (decimals > _MOST_DECIMALS or abs(value) >= 1e10)
    return f"{value:.2e}" if is_extreme else f"{value:z,.{min(decimals, _MOST_DECIMALS)}f}"
