"""Saying where in a table a fault lies."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rcgrid.data.labels import text_of
from rcgrid.data.table.roles import Roles, own_copy, with_numbered_rows
from rcgrid.errors import DataError, first_few
from rcgrid.numerics.arrays import Ints

# Enough places in a message to show a pattern.
_SHOWN = 5


@dataclass(frozen=True)
class Places:
    """Names the cases, people and columns that rows of a long table belong to.

    ``sources`` has, for each attribute stacked from a wide table, each alternative's column there.
    ``unit`` is the word for a case.
    """

    table: pd.DataFrame
    roles: Roles
    sources: Mapping[str, Mapping[Hashable, str]] = field(default_factory=dict)
    unit: str = "case"

    def own_columns(self, name: str, rows: Ints) -> list[str]:
        """The columns of the user's table that hold these rows of a column."""
        if name not in self.sources:
            return [name]
        labels = self.table[self.roles.alternative].take(rows).unique().tolist()
        found = [self.sources[name].get(label) for label in labels]
        return list(dict.fromkeys(filter(None, found))) or [name]

    def column(self, name: str, rows: Ints) -> str:
        """As in ``Column 'time'``, or ``The attribute 'time' (column 'CAR_TT')``."""
        own = self.own_columns(name, rows)
        if own == [name]:
            return f"Column {name!r}"
        return f"The attribute {name!r} (column {first_few(map(repr, own))})"

    def cases(self, rows: Ints) -> str:
        """As in ``case 17, 204, 951``, or ``case 2 of person 7`` in a panel."""
        case, person = self.roles.case, self.roles.person
        if person is None:
            return f"{self.unit} {self._list(rows, [case])}"
        return "case " + self._list(rows, [case, person])

    def people(self, rows: Ints) -> str:
        """As in ``person 7, 12``; the cases, where each is its own person."""
        if self.roles.person is None:
            return self.cases(rows)
        return "person " + self._list(rows, [self.roles.person])

    def refuse(self, rows: Ints, fault: str, remedy: str) -> None:
        """Raise if there are any of these rows, naming their cases."""
        if len(rows):
            raise DataError(f"{fault} in {self.cases(rows)}. " + remedy)

    def _list(self, rows: Ints, columns: list[str]) -> str:
        found = self.table[columns].take(rows).drop_duplicates()
        first = found.head(_SHOWN).itertuples(index=False, name=None)
        return first_few((" of person ".join(map(text_of, x)) for x in first), total=len(found))


def long_table(table: object, case: str, alternative: str | None, **others: str | None) -> Places:
    """A copy of a long table, with the columns of these roles.

    Without a column of alternatives, the rows of each case are numbered.
    """
    frame, roles = own_copy(table), Roles(case, str(alternative), **others)
    if alternative is None:
        frame, alternative = with_numbered_rows(frame, case, roles.person)
    return Places(frame, replace(roles, alternative=alternative).resolved(frame.columns))


def describe_rows(table: pd.DataFrame, rows: Ints) -> str:
    """Rows by their index labels, for when they have no case to be named by."""
    return "row " + first_few(table.index[rows[:_SHOWN]], total=len(rows))


def describe_values(values: pd.Series | pd.Index) -> str:
    """The first few distinct values, text in quotes."""
    distinct = pd.unique(np.asarray(values, dtype=object))
    shown = [repr(value) if isinstance(value, str) else text_of(value) for value in distinct[:5]]
    return first_few(shown, total=len(distinct))


def count_cases(count: int) -> str:
    """The start of a sentence: ``1 case has`` or ``3 cases have``."""
    return "1 case has" if count == 1 else f"{count:,} cases have"
