"""Changing columns and dropping rows of data that has been checked."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import composed, fold
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.places import Places, count_cases
from rcgrid.data.table.roles import resolve
from rcgrid.errors import DataError, first_few, warn
from rcgrid.numerics.arrays import Bools, Ints


def assigned_columns(places: Places, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values by the names of the columns that they replace, which match in any letter case."""
    known, found = set(map(fold, places.table.columns)), {}
    stacked = {
        fold(own): (name, label)
        for name, sources in places.sources.items()
        for label, own in sources.items()
    }
    for name, values in given.items():
        spelt = resolve(name, places.table.columns) if fold(name) in known else name
        # Both spellings in one call can only mean two columns.
        found[name if spelt in given else spelt] = values
        if fold(name) in stacked.keys() - known:
            column, label = stacked[fold(name)]
            warn(
                f"The wide table's {name!r} became part of the column {column!r}, which a new "
                f"column of that name does not change. Assign {column!r}, on the rows where "
                f"{places.roles.alternative!r} is {label!r}."
            )
    return found


def selected_rows(table: pd.DataFrame, condition: str | Callable[[pd.DataFrame], Any]) -> Bools:
    """(n,) Which rows meet the condition. Called straight from ``ChoiceData.query``."""
    if isinstance(condition, str):
        if not condition.isascii():
            table, condition = _with_composed_text(table), composed(condition)
        try:
            # Two frames up is the user's, where "@name" is to be looked up.
            result = table.eval(condition, level=2)
        except (NameError, SyntaxError) as error:
            raise DataError(
                f"The condition {condition!r} cannot be evaluated: {error}. Put text in quotes, "
                f"and name columns exactly: {first_few(map(repr, table.columns), 12)}."
            ) from error
    else:
        result = condition(table) if callable(condition) else condition
    if isinstance(result, pd.Series) and table.index.is_unique and result.index.is_unique:
        result = result.reindex(table.index)
    keep = np.asarray(result)
    if keep.dtype != bool or keep.shape != (len(table),):
        raise DataError(
            "The condition must give True or False for every row of to_frame(), "
            "as \"alt != 'air'\" does."
        )
    if not keep.any():
        raise DataError("No row meets the condition, so the table would be empty. Loosen it.")
    return keep


def _with_composed_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its accents stored in one way, in the names and in the cells."""

    def cell(value: object) -> object:
        return composed(value) if isinstance(value, str) else value

    table = table.copy()
    for name, dtype in table.dtypes.items():
        if dtype.kind in "OU" and not isinstance(dtype, pd.IntervalDtype):
            with suppress(NotImplementedError):  # pandas 3.0, on Arrow types that hold no text
                table[name] = table[name].map(cell)
    return table.rename(columns=composed)


def check_selection(data: CheckedTable, keep: Bools, condition: object) -> None:
    """Refuse, or warn of, what keeping only these (n,) rows of the table would do to its cases."""
    layout, kept = data.layout, keep[data.rows]
    remains = np.logical_or.reduceat(kept, layout.case_starts[:-1])[layout.case_of_row]
    _refuse_lost_choices(data, remains & ~kept)
    _warn_of_emptied_cases(data, kept)
    if data.opt_out is not None and isinstance(condition, str):
        _warn_of_lost_opt_out(data, data.rows[data.opt_out_rows & remains & ~kept], condition)


def _refuse_lost_choices(data: CheckedTable, is_dropped: Bools) -> None:
    """Refuse to keep a case without its chosen row: it would pass for the outside good's."""
    layout = data.layout
    is_lost = is_dropped & ((layout.outcome if layout.places is None else layout.places) != 0)
    if not is_lost.any():
        return
    cases = count_cases(len(np.unique(layout.case_of_row[is_lost])))
    fault, remedy = f"{cases} a chosen row that the condition drops", "drop those cases whole"
    if layout.shares is not None or layout.places is not None:
        what = "ranked or named" if layout.shares is None else "bought"
        fault = f"The condition drops alternatives that people {what}"
        remedy = "filter the table, and build the data again"
    raise DataError(
        f"{fault} ({data.places.cases(data.rows[is_lost])}). For a scenario to predict on, "
        f"call without_choices() first; otherwise {remedy}."
    )


def _warn_of_emptied_cases(data: CheckedTable, kept: Bools) -> None:
    """Say when withdrawing alternatives takes away the cases that offered nothing else."""
    layout, codes, starts = data.layout, data.alternative_codes, data.layout.case_starts[:-1]
    still_offered = np.bincount(codes, kept) > 0
    emptied = starts[~np.logical_or.reduceat(still_offered[codes], starts)]
    # A condition that keeps or drops only whole cases is picking a sample.
    n_kept = np.add.reduceat(kept, starts)
    if len(emptied) and ((n_kept > 0) & (n_kept < np.diff(layout.case_starts))).any():
        remedy = "Drop the same cases from any data that you compare it with."
        if layout.outside_good:
            remedy = "To send them to the outside good, give the alternative a prohibitive price."
        warn(
            f"{count_cases(len(emptied))} no alternative left "
            f"({data.places.cases(data.rows[emptied])}), so the new data leaves them out and its "
            f"market shares are over the rest. {remedy}"
        )


def _warn_of_lost_opt_out(data: CheckedTable, lost: Ints, condition: str) -> None:
    """Say when a test of an attribute withdraws the opt-out, whose blank passes no comparison."""
    table, alternative, text = data.table, data.roles.alternative, composed(condition)
    named = [x for x in table if re.search(rf"(?<!\w){re.escape(composed(x))}(?!\w)", text)]
    if alternative not in named and table[named].take(lost).isna().any(axis=None):
        (label,) = table[alternative].take(lost[:1]).tolist()
        warn(
            f"{count_cases(len(lost))} lost the opt-out, since the condition tests a column that "
            f'is blank on its row. To keep it, add "or `{alternative}` == {label!r}".'
        )
