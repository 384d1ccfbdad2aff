"""What the user has said about a file, and what a reader found in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
import pandas as pd

from rcgrid.data.non_answers import with_non_answers
from rcgrid.data.table.roles import resolve
from rcgrid.data.table.values import NO, read_flags
from rcgrid.data.table.wide import remember_units
from rcgrid.errors import READ_OPTIONS, DataError
from rcgrid.files.cells import MissingCodes, whole_as_integers
from rcgrid.numerics.arrays import Bools

# The arguments that only some kinds of file take.
_SUITS = {"sheet": ["Excel"], "encoding": ["text", "Stata", "SPSS"], "separator": ["text"]}
_SUITS |= {name: ["text", "Excel"] for name in ("decimal", "header", "skip")}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_table`, which documents them."""

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    header: int | None
    names: tuple[str, ...] | None
    skip: frozenset[int]
    text: tuple[str, ...]
    missing: MissingCodes
    value_labels: bool
    as_labels: tuple[str, ...]
    as_codes: tuple[str, ...]
    drop_non_answers: tuple[str, ...]
    drop_by: tuple[str, ...]
    blank_non_answers: tuple[str, ...]

    def __post_init__(self) -> None:
        for fault in self._faults():
            raise DataError(fault + READ_OPTIONS)

    def _faults(self) -> Iterator[str]:
        if self.decimal not in (None, ".", ","):
            yield f'decimal= must be "." or ",", not {self.decimal!r}.'
        separator = self.separator
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
            yield f'separator= must be one character, such as ";", not {separator!r}.'
        if not all(isinstance(line, Integral) and line > 0 for line in self.skip):
            yield "skip= must list line numbers, counted from 1, as in skip=[2, 3]."
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 0):
            yield f"header= must be a line number, counted from 1, not {self.header!r}."
        if self.header == 0 and self.names is None:
            yield (
                "header=0 says that the file has no column names, so give them with names=. Lines "
                "count from 1: if the names are on the first line, pass header=1."
            )
        if self.drop_by and not self.drop_non_answers:
            yield "drop_by= needs drop_non_answers=, which names the choice column."
        for one, other in ("as_labels", "as_codes"), ("drop_non_answers", "blank_non_answers"):
            if both := set(getattr(self, one)) & set(getattr(self, other)):
                yield f"{min(both)!r} is in both {one}= and {other}=. Keep one."

    def check_suits(self, kind: str) -> None:
        """Refuse an argument that this kind of file would ignore."""
        for name, kinds in _SUITS.items():
            if kind not in kinds and getattr(self, name) not in (None, frozenset()):
                fault = f"{name}= does not apply to {kind} files. Leave it out."
                raise DataError(fault + READ_OPTIONS)


@dataclass(frozen=True)
class Found:
    """A file's typed columns, and what was taken out of their cells.

    Attributes
    ----------
    non_answers
        (n,) For each column, which of its missing values were not blank in the file.
    units
        The unit that followed or led every number of a column.
    """

    columns: dict[str, pd.Series] = field(default_factory=dict)
    non_answers: dict[str, Bools] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def table(self, options: Options) -> pd.DataFrame:
        """The table, its non-answers dropped, blanked or marked as the options say."""
        table = pd.DataFrame(self.columns, copy=False)
        if len(table) == 0:
            raise DataError("The table is empty: it has no rows of data. Export it again.")
        blanked = {resolve(name, table.columns) for name in options.blank_non_answers}
        marks = {name: rows for name, rows in self.non_answers.items() if name not in blanked}
        if options.drop_non_answers:
            names = [resolve(name, table.columns) for name in options.drop_non_answers]
            keep = ~np.any([self._unanswered(table, name, options) for name in names], axis=0)
            if not keep.any():
                fault = "drop_non_answers= leaves no rows. Check the column that it names."
                raise DataError(fault + READ_OPTIONS)
            table = table[keep].reset_index(drop=True)
            table = table.assign(**{name: whole_as_integers(table[name]) for name in names})
            marks = {name: rows[keep] for name, rows in marks.items()}
        table = with_non_answers(table, marks)
        remember_units(table, self.units)
        return table

    def _unanswered(self, table: pd.DataFrame, name: str, options: Options) -> Bools:
        """(n,) The rows with a non-answer, or all rows of the cases that it leaves unanswered."""
        marked = self.non_answers.get(name, np.zeros(len(table), dtype=bool))
        if not options.drop_by:
            return marked
        keys = [resolve(key, table.columns) for key in options.drop_by]
        case = table.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        answers = table[name].notna().to_numpy() & (read_flags(table[name]) != NO)
        lost = (np.bincount(case, marked) > 0) & (np.bincount(case, answers) == 0)
        return np.asarray(lost[case])
