"""The units that were typed with a file's numbers, kept so that unlike ones are not mixed."""

from collections.abc import Iterable, Mapping

import pandas as pd

from rcgrid.errors import first_few, warn

_KEY = "rcgrid.units"


def remember_units(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Note each column's unit on the table, with its range, which shows a later conversion."""
    if units:
        table.attrs[_KEY] = {
            name: (unit, float(table[name].min()), float(table[name].max()))
            for name, unit in units.items()
        }


def warn_of_unlike_units(attribute: str, columns: Iterable[pd.Series]) -> None:
    """Warn if the columns of one attribute of a wide table were typed in different units."""
    typed = {}
    for column in columns:
        if known := column.attrs.get(_KEY, {}).get(column.name):
            unit, low, high = known
            if column.dtype.kind in "iuf" and low <= column.min() and column.max() <= high:
                typed[unit] = f"{column.name!r} in {unit}"
    if len(typed) > 1:
        warn(
            f"The attribute {attribute!r} joins columns that the file gives in different units "
            f"({first_few(typed.values())}). Multiply them into one unit first; in a model file, "
            "with a derived column."
        )
