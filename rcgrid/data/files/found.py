"""What a reader found in a file, and the table that is made of it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rcgrid.data.files.cells import whole_as_integers
from rcgrid.data.files.options import Options
from rcgrid.data.non_answers import with_non_answers
from rcgrid.data.table.roles import resolve
from rcgrid.data.table.values import NO, read_flags
from rcgrid.data.unlike_units import remember_units
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Bools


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
                raise DataError("drop_non_answers= leaves no rows. Check the column that it names.")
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
