"""The words and codes that stand for a missing value."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import is_number, text_of
from rcgrid.data.non_answers import is_error_text
from rcgrid.numerics.arrays import Bools, Floats, Ints

BLANK, NO_ANSWER = -1, -2

# These mean "missing" only among numbers. "None" is not one: it often names an opt-out.
GAPS = frozenset(["na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", ".", "-", "\\n"])
_CODE = re.compile(r"-?(?:0|[1-9][0-9]*|(?=[.,]))(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[.,][0-9]{3}$")


@dataclass(frozen=True)
class MissingCodes:
    """What the user passed as ``missing``."""

    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, words: Iterable[str]) -> "MissingCodes":
        given = frozenset(word.strip() for word in words)
        numbers = np.array([_number(word) for word in given])
        return cls(given, tuple(numbers[~np.isnan(numbers)].tolist()))

    def __bool__(self) -> bool:
        return bool(self.words)

    def among(self, numbers: Floats, stored: Any = np.float64) -> Bools:
        """(n,) Which numbers are codes, allowing for the precision they were ``stored`` in."""
        codes = np.array(self.numbers)
        with np.errstate(over="ignore"):
            rounded = codes.astype(stored).astype(np.float64)
            found = np.isin(numbers, rounded[np.isfinite(rounded)])
            # A 4-byte -99.9 stays -99.900002 when it is copied to a file of any other format.
            fractions = codes[(codes % 1 != 0) & (np.abs(codes) < 2**16)].astype(np.float32)
            return np.asarray(found | np.isin(numbers.astype(np.float32), fractions))

    def sort(self, cells: list[Any]) -> Ints:
        """(n,) ``BLANK``, ``NO_ANSWER``, or 0 for a value, for each of these tidy cells."""
        kinds = np.array([self._kind(cell) for cell in cells], dtype=np.int64)
        if self.numbers:
            kinds[self.among(np.array([_value(cell) for cell in cells]))] = NO_ANSWER
        return kinds

    def _kind(self, cell: object) -> int:
        if isinstance(cell, str):
            if not cell:
                return BLANK
            if cell[0] in "#E" and is_error_text(cell):
                return NO_ANSWER
        if not self.words or (text := text_of(cell)) not in self.words:
            return 0
        # These are how programs spell an empty cell.
        return BLANK if text.casefold() in GAPS or text.casefold() == "none" else NO_ANSWER


def without(values: pd.Series, gone: Bools) -> pd.Series:
    """The column with these cells missing, and without the categories that only they had."""
    if not gone.any():
        return values
    kept = values.mask(gone)
    if isinstance(values.dtype, pd.CategoricalDtype):
        lost = set(values[gone].dropna()) - set(kept.dropna().unique())
        kept = kept.cat.set_categories([x for x in values.cat.categories if x not in lost])
    return kept


def _number(word: str) -> float:
    return float(word.replace(",", ".")) if word and _CODE.fullmatch(word) else np.nan


def _value(cell: Any) -> float:
    if isinstance(cell, str):
        return np.nan if _MAYBE_THOUSANDS.search(cell) else _number(cell)
    return float(cell) if is_number(cell) and not isinstance(cell, bool | np.bool_) else np.nan
