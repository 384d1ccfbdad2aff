"""An alternative such as "Neither", which has a row in the table but no attributes."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, match
from rcgrid.errors import DataError, first_few, phrase, suggest, warn
from rcgrid.numerics.arrays import Bools, Ints

# An opt-out's values count as attributes if the share that differ from their mode is at least this
# fraction of the same share among the other alternatives. A few stray entries fall far short.
_AS_VARIED = 0.5


def require_one_label(opt_out: object) -> None:
    if not isinstance(opt_out, Hashable):
        raise DataError(
            f'opt_out takes the label of one alternative, as in opt_out="Neither", not {opt_out!r}.'
        )


def find_opt_out(opt_out: Hashable, alternatives: pd.Series) -> Hashable:
    """The opt-out's label as the column of alternatives spells it; None if there is none."""
    if opt_out is None:
        return None
    require_one_label(opt_out)
    labels: list[Hashable] = factorize(alternatives)[1].tolist()
    position = int(match([opt_out], labels)[0])
    if position < 0:
        raise DataError(
            f"opt_out={opt_out!r} is not an alternative in column {alternatives.name!r}. "
            f"{suggest(opt_out, labels)} If choosing nothing has no row in the table, use "
            + phrase("true", name="outside_good")
            + " in its place."
        )
    return labels[position]


def opt_out_rows(opt_out: Hashable, alternatives: pd.Series) -> Bools:
    """(n,) Which rows are the opt-out's. There may be none."""
    codes, labels = factorize(alternatives)
    return np.asarray((codes == match([opt_out], labels)[0]) & (codes >= 0))


def holds_attributes(values: pd.Series, is_opt_out: Bools, case: Ints) -> bool:
    """Whether a column varies on the opt-out's rows as it does on an ordinary alternative's.

    Blanks, zeros and other placeholders do not, nor does a trait, which the whole case shares.
    """
    codes, labels = factorize(values)
    others = ~is_opt_out & (codes >= 0)
    if not (others.any() and is_opt_out.any()):
        return False
    # Only a value that another alternative could have counts, which rules out 999 and "n/a".
    is_usual = np.bincount(codes[others], minlength=len(labels)) > 0
    numbers = _as_numbers(labels).to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isfinite(usual := numbers[is_usual]).all():
        margin = np.ptp(usual)
        is_usual = (numbers >= usual.min() - margin) & (numbers <= usual.max() + margin)
    own = is_opt_out & np.append(is_usual & (numbers != 0), False)[codes]
    zeros = is_opt_out & np.append(numbers == 0, False)[codes]
    of_case = np.full(case.max() + 1, -1)
    of_case[case[own]] = codes[own]
    if not (others & (of_case[case] >= 0) & (codes != of_case[case])).any():
        return False

    def uncommon(rows: Bools) -> int:
        return int(rows.sum() - np.bincount(codes[rows]).max())

    # Zeros are values of a dummy that the others have too, and otherwise placeholders.
    own |= zeros & bool((numbers[codes[others]] == 0).any())
    share = uncommon(own) / is_opt_out.sum()
    return bool(share > 0 and share >= _AS_VARIED * uncommon(others) / others.sum())


def warn_of_attributes(opt_out: Hashable, names: Sequence[str]) -> None:
    """Warn that the opt-out's values in these columns, if there are any, go unused."""
    if names:
        warn(
            f"The opt-out {opt_out!r} has values of {first_few(map(repr, names))} that vary as an "
            "ordinary alternative's do, but every column counts as 0 on an opt-out's rows. If it "
            "is an ordinary alternative, or a status quo with attributes of its own, do not name "
            "it as the opt-out. Otherwise blank those values."
        )


def without_placeholders(table: pd.DataFrame, rows: Bools, spared: Collection[str]) -> pd.DataFrame:
    """The table with numbers in each column that is text only for a "-" or the like on ``rows``."""
    result = table.copy(deep=False)
    for name, column in table.items():
        is_text = column.dtype == object or pd.api.types.is_string_dtype(column)
        if name in spared or not is_text or isinstance(column.dtype, pd.CategoricalDtype):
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
