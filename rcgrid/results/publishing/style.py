"""How a side-by-side table shows its numbers: their decimals, stars and intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.postestimation.intervals import percent
from rcgrid.results.formatting.sheet import Cell, Row, number
from rcgrid.results.publishing import columns
from rcgrid.results.publishing.columns import Entry, Place

_STARS = (0.05, 0.01, 0.001)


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
