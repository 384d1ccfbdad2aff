"""From cells as typed to columns of numbers, booleans or text, and which cells are missing."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import is_number, text_of
from rcgrid.data.non_answers import is_error_text
from rcgrid.errors import READ_OPTIONS, DataError
from rcgrid.files.units import split_unit
from rcgrid.numerics.arrays import Bools, Floats, Ints

BLANK, NO_ANSWER = -1, -2

# These mean "missing" only among numbers. "None" is not one: it often names an opt-out.
GAPS = frozenset(["na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", ".", "-", "\\n"])
_CODE = re.compile(r"-?(?:0|[1-9][0-9]*|(?=[.,]))(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[.,][0-9]{3}$")

_SPACES = " \t\n\r\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
_GROUPING = "'\u2019 \u00a0\u2009\u202f"
_CURRENCY = "[$€£¥₹]"
_ACCOUNTING = r"(?:\([0-9.,]+\)|[0-9.,]+-)"
# From here on, a float cannot tell neighbouring integers apart.
_EXACT_INTEGERS = 2**53
# The true minus, and the full-width digits and signs of East Asian keyboards.
_AS_ASCII = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789.,+-"}
_STATA_MISSING = frozenset(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")
# A look at these spares most columns of text a test of every cell.
_FIRST_CELLS = 50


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


def _number_pattern(decimal: str) -> str:
    group = f"[{_GROUPING}{',' if decimal == '.' else '.'}]"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+{lakhs})"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"[-+]?(?:{digits}|[Ii]nf|INF|[Ii]nfinity)"


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_SYMBOL = f"{_CURRENCY}[{_SPACES}]?|[{_SPACES}]?{_CURRENCY}"


def tidy(text: str) -> str:
    """Text without outer spaces, its accents in composed form."""
    return unicodedata.normalize("NFC", text.strip(_SPACES))


def is_gap(text: str) -> bool:
    return not text or text.casefold() in GAPS or text in _STATA_MISSING or is_error_text(text)


def looks_numeric(text: str) -> bool:
    """Whether a tidy cell is a number under either decimal mark."""
    if not text.isascii() or "$" in text:
        text = re.sub(_SYMBOL, "", text).translate(_AS_ASCII)
    return _ANY_NUMBER.fullmatch(text) is not None


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Integers where every value is one, as formats differ in whether 3 is stored as 3.0."""
    if values.dtype.kind != "f":
        return values
    numbers = values.to_numpy()
    if (np.abs(numbers) < _EXACT_INTEGERS).all() and (numbers == np.rint(numbers)).all():
        return values.astype(np.int64)
    return values


@dataclass(frozen=True)
class Cells:
    """One column's cells, held as distinct values so that each is examined once.

    Attributes
    ----------
    codes
        (n,) Each row's position in ``values``; ``BLANK`` or ``NO_ANSWER`` where it has none.
    values
        Tidy text, or a spreadsheet's numbers, booleans and dates.
    """

    codes: Ints
    values: pd.Series

    @classmethod
    def of(cls, column: pd.Series, missing: MissingCodes | None = None) -> "Cells":
        codes, distinct = pd.factorize(column)
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct.tolist()]
        kinds = (missing or MissingCodes()).sort(cells)
        if not _STATA_MISSING.isdisjoint(cells):
            words = [cell for cell in cells if isinstance(cell, str)]
            if all(is_gap(word) or looks_numeric(word) for word in words):
                kinds[[cell in _STATA_MISSING for cell in cells]] = NO_ANSWER
        kept = kinds == 0
        position = np.append(np.where(kept, np.cumsum(kept) - 1, kinds), BLANK)
        return cls(position[codes], pd.Series(cells, dtype=object)[kept].reset_index(drop=True))

    @cached_property
    def _is_text(self) -> Bools:
        return np.array([isinstance(cell, str) for cell in self.values.tolist()], dtype=bool)

    @cached_property
    def _with_unit(self) -> tuple[pd.Series, str] | None:
        # A spreadsheet's own numbers have no unit to compare: its 25% is 0.25.
        if not (self.values[~self._is_text] == 0).all():
            return None
        typed = self.values[self._is_text].astype(str)
        return split_unit(typed[~typed.str.lower().isin(GAPS)])

    @property
    def unit(self) -> str | None:
        """The unit that every number is typed with, if there is one."""
        return self._with_unit[1] if self._with_unit else None

    @cached_property
    def _digits(self) -> Any:
        """The text cells that have to be parsed, as a Series; None unless they may be numbers.

        The methods that read numbers are only for a column that has ``marks``.
        """
        typed = self._with_unit[0] if self._with_unit else self.values[self._is_text]
        if not all(map(is_number, self.values[~self._is_text])):
            return None
        first = typed.head(_FIRST_CELLS)
        if not all(is_gap(cell) or looks_numeric(cell.strip("()-")) for cell in first):
            return None
        digits = typed.astype(str)
        digits = digits[~digits.str.lower().isin(GAPS)]
        written = "".join(digits.tolist())
        symbols = set(re.findall(_CURRENCY, written))
        if len(symbols) == 1:
            digits = digits.str.replace(_SYMBOL, "", regex=True)
        if not written.isascii():
            digits = digits.str.translate(_AS_ASCII)
        # Accountants write (3.5) or 3.5- among plain numbers; alone, "(1)" is a label.
        negative = digits.str.fullmatch(_ACCOUNTING)
        if negative.any() and (not negative.all() or not self._is_text.all()):
            digits = digits.mask(negative, "-" + digits.str.strip("()-"))
        if digits.str.fullmatch("0[0-9]+").any() or (digits.empty and self._is_text.all()):
            return None
        return digits

    @cached_property
    def marks(self) -> str:
        """The decimal marks under which every cell is a number: none, one or both."""
        if self._digits is None:
            return ""
        digits = self._digits.str
        return "".join(mark for mark in ".," if digits.fullmatch(f"(?:{_NUMBER[mark]})").all())

    def groups_thousands(self, mark: str) -> bool:
        """Whether the column is like 950 and 1,200: if that were a fraction it would be 1,2."""
        digits = self._digits.str
        short = digits.fullmatch("-?[1-9][0-9]{1,2}").any()
        return bool(short and digits.contains(f"[{mark}][0-9]{{2}}0$").any())

    def first_with(self, marks: str) -> tuple[int, str] | None:
        """The row and text of the first number that holds one of these marks."""
        found = self._digits[self._digits.str.contains(f"[{marks}]")]
        if found.empty:
            return None
        return int(np.argmax(self.codes == found.index[0])), self.values[found.index[0]]

    def as_numbers(self, decimal: str) -> pd.Series:
        """The column as numbers; as text if that would round an identifier."""
        other = "," if decimal == "." else "."
        digits = self._digits.str.replace(f"[{_GROUPING}{other}]", "", regex=True)
        numbers = np.full(len(self.values) + 1, np.nan)
        numbers[:-1][~self._is_text] = self.values[~self._is_text].to_numpy(dtype=np.float64)
        numbers[digits.index] = digits.str.replace(",", ".").to_numpy(dtype=object).astype(float)
        large = (np.abs(numbers) >= _EXACT_INTEGERS).any()
        if large and len(digits) and digits.str.fullmatch("[-+]?[0-9]+").all():
            integers = [int(cell) for cell in digits]
            complete = len(digits) == len(self.values) and self.codes.min() >= 0
            if complete and max(map(abs, integers)) < 2**63:
                return pd.Series(np.array(integers, dtype=np.int64)[self.codes])
            return self.as_text()
        return whole_as_integers(pd.Series(numbers[np.maximum(self.codes, BLANK)]))

    def as_text(self) -> pd.Series:
        return self._spread(pd.Series([text_of(cell) for cell in self.values.tolist()]))

    def as_found(self) -> pd.Series:
        """A column that is not of numbers: booleans, a spreadsheet's dates, or text."""
        if self.values.empty:
            return pd.Series(np.full(len(self.codes), np.nan))
        if not self._is_text.any():
            return self._spread(self.values).infer_objects()
        words = [text_of(cell).lower() for cell in self.values.head(_FIRST_CELLS)]
        said = set(words) - GAPS
        if len(words) < _FIRST_CELLS and said and said <= {"true", "false"}:
            truth = [None if word in GAPS else word == "true" for word in words]
            flags = self._spread(pd.Series(truth, dtype="boolean"))
            return flags if flags.hasnans else flags.astype(bool)
        return self.as_text()

    def _spread(self, distinct: pd.Series) -> pd.Series:
        return pd.Series(distinct.array.take(np.maximum(self.codes, BLANK), allow_fill=True))


@dataclass(frozen=True)
class NumberFormat:
    """What is known of how a file writes numbers, for cells such as ``1.234``.

    Attributes
    ----------
    decimal
        The user's decimal mark, if any.
    shown
        The decimal marks that some column of the file cannot do without.
    separator
        The field separator, which hints at the locale; "" in a spreadsheet.
    """

    decimal: str | None
    shown: frozenset[str] = frozenset()
    separator: str = ""

    def seeing(self, columns: Iterable[Cells]) -> "NumberFormat":
        """With the evidence of these columns added."""
        shown = {cells.marks for cells in columns if len(cells.marks) == 1}
        return replace(self, shown=self.shown | shown)

    @property
    def mark(self) -> str | None:
        """The decimal mark of the whole file, if it is settled."""
        if self.decimal is not None or len(self.shown) > 1:
            return self.decimal
        if self.separator == ",":
            return None if "," in self.shown else "."
        return next(iter(self.shown), None)

    def read(self, name: str, cells: Cells, lines: Ints) -> pd.Series:
        """The column with its type. ``lines`` (n,) are the rows' lines, for messages."""
        if not cells.marks or (self.decimal or "") not in cells.marks:
            return cells.as_found()
        if self.decimal is not None or len(cells.marks) == 1:
            return cells.as_numbers(self.decimal or cells.marks)
        if self.mark is not None and self.shown:
            return cells.as_numbers(self.mark)
        # A comma between fields says that 1.234 is a fraction, but not that "1,234" is none.
        doubtful = cells.first_with("," if self.mark else ".,")
        if doubtful is None:
            return cells.as_numbers(".")
        if self.separator == "," and self.shown == {","} and cells.first_with(".") is None:
            return cells.as_numbers(",")
        for separator, group, decimal in (",,.", ";.,"):
            if not self.shown and self.separator == separator and cells.groups_thousands(group):
                return cells.as_numbers(decimal)
        line, cell = lines[doubtful[0]], doubtful[1]
        mark, other = ".," if "." in cell else ",."
        raise DataError(
            f"The value {cell!r} in column {name!r}, line {line}, is ambiguous. Pass "
            f'decimal="{mark}" if it has three decimals, or decimal="{other}" if it means '
            f"{cell.replace(mark, '')}." + READ_OPTIONS
        )
