"""Dropping rows from data that has been checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.places import Places, count_cases
from rcgrid.data.structure import Structure
from rcgrid.errors import DataError, _first_few
from rcgrid.numerics.arrays import Bools


def selected_rows(table: pd.DataFrame, condition: str | Callable[[pd.DataFrame], Any]) -> Bools:
    """(n,) Which rows meet the condition. Called straight from ``ChoiceData.query``."""
    if isinstance(condition, str):
        try:
            # Two frames up is the user's, where "@name" is to be looked up.
            result = table.eval(condition, level=2)
        except (NameError, SyntaxError) as error:
            raise DataError(
                f"The condition {condition!r} cannot be evaluated: {error}. Put text in quotes, "
                f"and name columns exactly: {_first_few(map(repr, table.columns), 12)}."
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


def refuse_lost_choices(places: Places, structure: Structure, keep: Bools) -> None:
    """Refuse to keep a case without its chosen row: it would pass for the outside good's."""
    layout = structure.layout
    kept = keep[structure.rows]
    remains = np.logical_or.reduceat(kept, layout.case_starts[:-1])[layout.chosen >= 0]
    lost = structure.rows[layout.chosen_rows[remains & ~kept[layout.chosen_rows]]]
    if len(lost):
        raise DataError(
            f"{count_cases(len(lost))} a chosen row that the condition drops "
            f"({places.cases(lost)}). For a scenario to predict on, call without_choices() "
            "first; otherwise drop those cases whole."
        )
