"""Telling a non-answer from a blank, after both have become missing values.

A blank choice is a choice of the outside good, and a refusal or a spreadsheet's error is not.
pandas has one kind of missing value, so the reader marks the difference in two ways:

- In a column of numbers or text the cell holds a NaN with a bit pattern of its own, which goes
  wherever the cell goes.
- A `Ledger` recognises the rows by their other values. It serves categorical columns, which
  cannot hold such a NaN, and columns that were recoded after reading.
"""

import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize
from rcgrid.numerics.arrays import Bools, Hashes

_BITS = np.uint64(0x7FF8_4E41_0000_0000)
_NO_ANSWER = _BITS.view(np.float64)
_KEY = "rcgrid.non_answers"
# A few columns tell rows apart, and the first rows show which of them vary most.
_WITNESSES = 8
_SAMPLED_ROWS = 5000
# Excel's errors in its main languages, and those of LibreOffice and Google Sheets.
_ERROR = re.compile(
    r"#(?:N/A|N/D|NV|N/B|N\.A\.|SAKNAS!|GETTING_DATA|Н/Д)|Err:[0-9]{3}"  # noqa: RUF001
    r"|#[¡¿]?(?:REF|VALUE|DIV/0|NUM|NAME|NULL|SPILL|CALC|FIELD|BLOCKED|CONNECT|UNKNOWN|BUSY|ERROR"
    r"|PYTHON|BEZUG|WERT|ZAHL|ÜBERLAUF|VALEUR|NOMBRE|NOM|NUL|VALOR|NULO|NÚM|NOME|RIF|VALORE|VERW"
    r"|WAARDE|DEEL/0|GETAL|NAAM|LEEG|ADR|ARG|DZIEL/0|LICZBA|NAZWA|ССЫЛКА|ЗНАЧ|ДЕЛ/0|ЧИСЛО|ИМЯ)[!?]"
)
_REFUSAL = re.compile(
    r"\.[a-z]|(?:refus(?:ed|al)|declined|prefer not) ?(?:to (?:say|answer))?|no (?:answer|response)"
    r"|(?:i )?do(?:n['\u2019]?t| not) know|dk|not (?:answered|asked)|skipped|missing"
)


def is_error_text(cell: object) -> bool:
    """Whether a cell holds what a spreadsheet shows for a formula that failed."""
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def says_no_answer(label: object) -> bool:
    """Whether a label is an error, or words such as ``refused`` or ``don't know``."""
    if not isinstance(label, str):
        return False
    return is_error_text(label.strip()) or bool(_REFUSAL.fullmatch(label.strip().casefold()))


class Ledger(str):
    """Which rows of a file held non-answers, with enough of each row to know it again.

    It is text to pandas, which copies a table's ``attrs`` at every step and writes them as JSON.

    Attributes
    ----------
    columns
        The names of all the file's columns.
    marks
        (n,) For each column with non-answers, where they are.
    witnesses
        (n,) A hash of each value of the columns that best tell the rows apart.
    """

    columns: frozenset[str]
    marks: Mapping[str, Bools]
    witnesses: Mapping[str, Hashes]

    @classmethod
    def of(cls, table: pd.DataFrame, marks: Mapping[str, Bools]) -> Self:
        plain = [name for name, values in table.items() if _can_witness(values)]
        variety = table[plain].head(_SAMPLED_ROWS).nunique(dropna=False)
        names = variety[variety > 1].sort_values(ascending=False, kind="stable").index[:_WITNESSES]
        ledger = cls("has non-answers")
        ledger.columns, ledger.marks = frozenset(table.columns), marks
        ledger.witnesses = {name: _hashes(table[name]) for name in names}
        return ledger

    def about(self, name: str) -> "Ledger":
        """The ledger of one column."""
        ledger = Ledger(self)
        ledger.columns, ledger.marks = self.columns, {name: self.marks[name]}
        ledger.witnesses = self.witnesses
        return ledger

    def suspects(self, table: pd.DataFrame, name: str) -> Bools:
        """(n,) The rows that cannot be told from one with a non-answer in the file's column."""
        marked = self.marks[name]
        keys = np.zeros(len(marked), np.uint64), np.zeros(len(table), np.uint64)
        n_agreeing = 0
        for witness, hashes in self.witnesses.items():
            if witness in table and _can_witness(table[witness]):
                longer = _extended(keys, hashes, _hashes(table[witness]))
                keys, n_agreeing = longer or keys, n_agreeing + (longer is not None)
        # Row numbers tell equal rows apart, where enough columns show that they were not reset.
        if table.index.dtype.kind == "i" and 2 * n_agreeing > len(self.witnesses):
            numbers = _hashes(pd.Series(np.arange(len(marked))))
            keys = _extended(keys, numbers, _hashes(table.index.to_series())) or keys
        return np.asarray(pd.Index(keys[1]).isin(keys[0][marked]))

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def with_non_answers(table: pd.DataFrame, marks: Mapping[str, Bools]) -> pd.DataFrame:
    """The table, remembering that these of its missing values are non-answers."""
    marks = {name: marked for name, marked in marks.items() if marked.any()}
    if not marks:
        return table
    ledger = Ledger.of(table, marks)
    table = table.copy(deep=False)
    for name, marked in marks.items():
        values = table[name]
        if isinstance(values.dtype, pd.CategoricalDtype):
            # Unlike attrs, the categories stay with a column that is merged or renamed.
            levels = pd.Index(values.cat.categories, name=ledger.about(name))
            dtype = pd.CategoricalDtype(levels, values.cat.ordered)
            table[name] = pd.Categorical.from_codes(values.cat.codes, dtype=dtype)
        elif values.dtype in (np.float64, np.float32) or isinstance(values.dtype, pd.StringDtype):
            cells = values.to_numpy(copy=True)
            cells[marked] = float(_NO_ANSWER)
            table[name] = pd.Series(cells, index=table.index, dtype=cells.dtype)
    table.attrs[_KEY] = ledger
    return table


def find_non_answers(table: pd.DataFrame, name: str) -> tuple[Bools, str]:
    """(n,) Which cells of a column are non-answers, and the file's name for that column."""
    values = table[name]
    missing = values.isna().to_numpy()
    ledger = table.attrs.get(_KEY)
    if not missing.any():
        return missing, name
    if isinstance(values.dtype, pd.CategoricalDtype):
        own = values.cat.categories.name
        if isinstance(own, Ledger):
            (source,) = own.marks
            return missing & own.suspects(table, source), source
    found = _tagged(values, missing)
    if found.any() or not isinstance(ledger, Ledger):
        return found, name
    if name in ledger.marks:
        return missing & ledger.suspects(table, name), name
    if name not in ledger.columns:
        # A column made from another is missing exactly where that one is.
        for source in ledger.marks:
            if source in table and (table[source].isna().to_numpy() == missing).all():
                return find_non_answers(table, source)[0], source
    return found, name


def error_cells(values: pd.Series) -> Bools:
    """(n,) Where a column still holds a spreadsheet's errors as text."""
    if pd.api.types.is_numeric_dtype(values):
        return np.zeros(len(values), dtype=bool)
    codes, labels = factorize(values)
    return np.array([*map(is_error_text, labels), False])[codes]


def _tagged(values: pd.Series, missing: Bools) -> Bools:
    found = np.zeros(len(values), dtype=bool)
    if values.dtype in (np.float64, np.float32, object):
        cells = values.to_numpy()[missing]
        if cells.dtype == object:
            cells = np.array([cell if isinstance(cell, float) else 0.0 for cell in cells])
        found[missing] = np.abs(cells.astype(np.float64)).view(np.uint64) == _BITS
    return found


def _extended(
    keys: tuple[Hashes, Hashes], then: Hashes, now: Hashes
) -> tuple[Hashes, Hashes] | None:
    """The rows' keys in the file and in the table, with one more column; None if it has changed."""
    old, new = keys[0] * np.uint64(31) + then, keys[1] * np.uint64(31) + now
    return (old, new) if pd.Index(new).isin(old).all() else None


def _can_witness(values: pd.Series) -> bool:
    return bool(values.dtype != object and not isinstance(values.dtype, pd.ArrowDtype))


def _hashes(values: pd.Series) -> Hashes:
    if values.dtype.kind in "iuf":
        # One hash for every NaN, and for 3 and 3.0.
        values = values.astype(np.float64).fillna(np.inf)
    return np.asarray(pd.util.hash_pandas_object(values, index=False))
