"""A finished table as text: its decimals, stars and intervals. Each format then writes it."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.postestimation.intervals import percent
from rcgrid.results.publishing import columns
from rcgrid.results.publishing.columns import Entry, Place
from rcgrid.results.summary import plain_text

_NUMBER = re.compile(r"(\(?[-+]?[\d,]+)((?:\.\d+)?(?:e[-+]\d+)?%?\)?\**)")
# With more decimals than this, a number is written with an exponent.
_MOST_DECIMALS = 8
_STARS = (0.05, 0.01, 0.001)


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


def at_point(text: str) -> tuple[str, str] | None:
    """A number, split before its decimal point; None for any other text."""
    found = _NUMBER.fullmatch(text)
    return None if found is None else (found[1], found[2])


def with_minus(text: str) -> str:
    """The text of numbers with a true minus sign."""
    return re.sub(r"(?<![\w-])-(?=\d|inf\b)", "\N{MINUS SIGN}", text)


def decimals_for(estimates: Iterable[float], errors: Iterable[float], usual: int) -> int:
    """The usual number; fewer for large values, and more if an error needs them for two digits."""
    sizes, known = (
        [abs(x) for x in each if math.isfinite(x) and x] for each in (estimates, errors)
    )
    if not sizes:
        return usual
    finest = max(min(known), min(sizes) / 500) if known else max(sizes) / 10
    fewest = usual - max(math.floor(math.log10(min(sizes))), 0)
    return max(fewest, 1 - math.floor(math.log10(finest)), 0)


def number(value: float, decimals: int, *, as_percent: bool = False) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if as_percent:
        return f"{100 * value:z,.{decimals}f}%"
    is_extreme = value and (decimals > _MOST_DECIMALS or abs(value) >= 1e10)
    return f"{value:.2e}" if is_extreme else f"{value:z,.{min(decimals, _MOST_DECIMALS)}f}"


def read_stars(given: Any) -> tuple[float, ...]:
    if isinstance(given, bool | np.bool_ | None):
        return _STARS if given else ()
    if not pd.api.types.is_list_like(given) or not all(
        isinstance(each, float) and 0 < each < 1 for each in given
    ):
        raise SpecificationError(
            f"stars must be True, False, or p-values such as [0.1, 0.05, 0.01], not {given!r}."
        )
    return tuple(sorted(set(given), reverse=True))


@dataclass(frozen=True, kw_only=True)
class Style:
    below: str
    stars: tuple[float, ...]
    digits: int | None
    usual: int
    as_percent: bool

    def row(self, place: Place, entries: list[Entry | None]) -> Row:
        known = [each.values for each in entries if each is not None]
        shown = ["lower", "upper"] if place.group == columns.SPREAD else ["estimate"]
        sizes, errors = [x[s] for x in known for s in shown], [x["std_error"] for x in known]
        decimals = 1 if self.as_percent else decimals_for(sizes, errors, self.usual)
        decimals = decimals if self.digits is None else self.digits
        cells = [self._cell(place, each, decimals) if each else Cell() for each in entries]
        return Row(place.group, place.name, place.label, cells)

    def _cell(self, place: Place, entry: Entry, decimals: int) -> Cell:
        if entry.is_reference:
            return Cell("ref.")
        texts = [number(x, decimals, as_percent=self.as_percent) for x in entry.values]
        estimate, error, _, lower, upper = texts
        if place.group == columns.SPREAD:
            return Cell(f"{lower} to {upper}")
        stars = "*" * sum(entry.values["p"] < level for level in self.stars)
        if self.below == "interval":
            return Cell(estimate + stars, lower and f"[{lower}, {upper}]")
        return Cell(estimate + stars, error and f"({error})")

    def notes(self, rows: list[Row], prob: float | None) -> list[str]:
        cells, notes = [cell for row in rows for cell in row.cells], []
        if any(cell.below for cell in cells):
            level = "Intervals" if prob is None else f"{percent(prob)} intervals"
            in_brackets = f"{level} of the estimates in brackets."
            notes.append(
                in_brackets if self.below == "interval" else "Standard errors in parentheses."
            )
        if any(cell.text.endswith("*") for cell in cells):
            levels = (f"{'*' * n} p < {level:g}" for n, level in enumerate(self.stars, 1))
            notes.append(f"{', '.join(levels)}.")
        return notes
