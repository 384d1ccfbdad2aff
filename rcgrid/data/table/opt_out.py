"""An alternative such as "Neither", which has a row in the table but no attributes."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, match
from rcgrid.errors import DataError, suggest
from rcgrid.numerics.arrays import Bools


def require_one_label(opt_out: object) -> None:
    if not isinstance(opt_out, Hashable):
        raise DataError(
            f'opt_out takes the label of one alternative, as in opt_out="Neither", not {opt_out!r}.'
        )


def find_opt_out(opt_out: Hashable, alternatives: pd.Series) -> Hashable:
    """The opt-out's label as the column of alternatives spells it."""
    require_one_label(opt_out)
    labels: list[Hashable] = factorize(alternatives)[1].tolist()
    position = int(match([opt_out], labels)[0])
    if position < 0:
        raise DataError(
            f"opt_out={opt_out!r} is not an alternative in column {alternatives.name!r}. "
            f"{suggest(opt_out, labels)} If choosing nothing has no row in the table, use "
            "outside_good=True in its place."
        )
    return labels[position]


def opt_out_rows(opt_out: Hashable, alternatives: pd.Series) -> Bools:
    """(n,) Which rows are the opt-out's. There may be none."""
    codes, labels = factorize(alternatives)
    return np.asarray((codes == match([opt_out], labels)[0]) & (codes >= 0))


def without_placeholders(table: pd.DataFrame, rows: Bools, spared: Collection[str]) -> pd.DataFrame:
    """The table with numbers in each column that is text only for a "-" or the like on ``rows``."""
    result = table.copy(deep=False)
    for name, column in table.items():
        if name in spared or not (column.dtype == object or pd.api.types.is_string_dtype(column)):
            continue
        if isinstance(column.dtype, pd.CategoricalDtype):
            continue
        held = column[rows].dropna()
        if not any(isinstance(x, str) for x in held.head(1000)):
            continue
        try:
            if _as_numbers(pd.Index(held.unique())).notna().all():
                continue
            codes, labels = factorize(column.mask(rows))
        except (DataError, TypeError):  # Lists and the like, which no model can use.
            continue
        values = _as_numbers(labels)
        if len(values) and values.notna().all():
            result[name] = np.append(values.to_numpy(dtype=np.float64), np.nan)[codes]
    return result


def _as_numbers(labels: pd.Index) -> pd.Index:
    return pd.to_numeric(labels.astype(object), errors="coerce")
