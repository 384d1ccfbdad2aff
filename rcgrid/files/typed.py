"""Columns that come with types of their own, as in Parquet, Feather, Stata and SPSS files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from rcgrid.data.table.roles import resolve
from rcgrid.errors import DataError
from rcgrid.files.cells import Cells
from rcgrid.files.finding import name_columns
from rcgrid.files.found import Found, Options
from rcgrid.files.missing import NO_ANSWER, MissingCodes, without
from rcgrid.numerics.arrays import Bools


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each reader has error classes of its own.
        raise DataError(
            f"It starts like a {kind} file, but is damaged, cut short or locked ({error}). "
            "Save it again, without a password."
        ) from error


def final_names(table: pd.DataFrame, options: Options) -> list[str]:
    """The names that the columns will have, and that the options use."""
    header = [str(name) for name in table.columns]
    return list(name_columns(header, [True] * len(header), options).values())


def tidied(table: pd.DataFrame, options: Options, declared: Mapping[str, Bools]) -> Found:
    """Trim text and take out missing codes, as for any other file.

    ``declared`` are the non-answers that the file itself marks, (n,) for each column with any.
    """
    as_text = {resolve(name, table.columns) for name in options.text}
    found = Found()
    for name, values in table.reset_index(drop=True).items():
        if _is_nested(values):
            found.columns[name] = values.map(str, na_action="ignore") if name in as_text else values
            continue
        values, marked = _without_codes(values, options.missing)
        if name in as_text or pd.api.types.infer_dtype(values) == "string":
            cells = Cells.of(values, options.missing)
            values, marked = cells.as_text(), marked | (cells.codes == NO_ANSWER)
        found.columns[name], found.non_answers[name] = values, marked | declared.get(name, False)
    return found


def _without_codes(values: pd.Series, missing: MissingCodes) -> tuple[pd.Series, Bools]:
    """The column without the user's missing codes, and (n,) where they were."""
    if not missing or isinstance(values.dtype, pd.StringDtype):
        return values, np.zeros(len(values), dtype=bool)
    if values.dtype.kind in "iuf":
        stored = f"f{values.dtype.itemsize}" if values.dtype.kind == "f" else np.float64
        marked = missing.among(values.to_numpy(dtype=np.float64, na_value=np.nan), stored)
        return without(values, marked), marked
    codes = Cells.of(values, missing).codes
    return without(values, codes < 0), codes == NO_ANSWER


def _is_nested(values: pd.Series) -> bool:
    """Whether the cells are lists, records or the like, which pandas cannot compare."""
    if values.dtype != object and not isinstance(values.dtype, pd.ArrowDtype):
        return False
    present = values.dropna()
    return len(present) > 0 and pd.api.types.is_list_like(present.iloc[0])
