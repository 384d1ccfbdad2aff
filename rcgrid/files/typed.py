"""Parquet and Feather files, and what their typed columns share with those of Stata and SPSS."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize
from rcgrid.data.table.roles import resolve
from rcgrid.errors import DataError
from rcgrid.files.cells import NO_ANSWER, Cells, MissingCodes, without
from rcgrid.files.containers import optional
from rcgrid.files.finding import name_columns
from rcgrid.files.found import Found, Options
from rcgrid.numerics.arrays import Bools

_STREAM = b"\xff\xff\xff\xff"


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


def read_arrow(content: bytes, kind: str, options: Options) -> Found:
    """Read Parquet or Feather, keeping the stored types."""
    arrow = optional("pyarrow", kind)
    with damage_reported(kind):
        source = arrow.BufferReader(content)
        if kind == "Parquet":
            stored = importlib.import_module("pyarrow.parquet").ParquetFile(source).read()
        else:
            opener = arrow.ipc.open_stream if content.startswith(_STREAM) else arrow.ipc.open_file
            stored = opener(source).read_all()
        table = _to_pandas(_with_plain_text(stored, arrow))
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table
    table.attrs = {}
    for position, (name, values) in enumerate(table.items()):
        if isinstance(values.dtype, pd.CategoricalDtype):
            table.isetitem(position, _in_lasting_order(values, stored.schema, str(name)))
    return tidied(table.set_axis(final_names(table, options), axis=1), options, {})


def _with_plain_text(stored: Any, arrow: Any) -> Any:
    """Views of text as ordinary text, which is all that pandas computes with."""
    for position, field in enumerate(stored.schema):
        column = stored.column(position)
        if arrow.types.is_string_view(field.type):
            column = column.cast(arrow.large_string())
        elif arrow.types.is_dictionary(field.type):
            is_view = arrow.types.is_string_view(field.type.value_type)
            labels = arrow.large_string() if is_view else field.type.value_type
            column = column.cast(arrow.dictionary(arrow.int32(), labels, field.type.ordered))
        if column.type != field.type:
            stored = stored.set_column(position, field.with_type(column.type), column)
    return stored


def _to_pandas(stored: Any) -> pd.DataFrame:
    """A column that pandas has no type for must not keep the others from being read."""
    try:
        return stored.to_pandas()
    except (ValueError, TypeError, NotImplementedError, OverflowError, KeyError):
        columns = [_column(stored.select([k])) for k in range(stored.num_columns)]
        table = pd.concat(columns, axis=1, ignore_index=True).set_axis(stored.column_names, axis=1)
        return table.loc[:, ~table.columns.str.startswith("__index_level_")]


def _column(single: Any) -> pd.Series:
    try:
        return single.to_pandas(ignore_metadata=True).iloc[:, 0]
    except (ValueError, TypeError, NotImplementedError, OverflowError, KeyError):
        try:
            return pd.Series(single.column(0).to_pylist(), dtype=object)
        except (ValueError, OverflowError, KeyError):  # Such as a date beyond the year 9999.
            return pd.Series(single.column(0).cast("string").to_pylist(), dtype=object)


def _in_lasting_order(values: pd.Series, schema: Any, name: str) -> pd.Series:
    """Categories in the order that their writer chose; sorted, if it only listed those it met."""
    about = next((field.metadata for field in schema if field.name == name), None) or {}
    if levels := _enum_levels(about.get(b"_PL_ENUM_VALUES2", b"")):
        return values.cat.set_categories(levels, ordered=True)
    written = (schema.pandas_metadata or {}).get("columns", [])
    by_pandas = any(c["name"] == name and c["pandas_type"] == "categorical" for c in written)
    if values.cat.ordered or by_pandas or b"r" in (schema.metadata or {}):
        return values
    return pd.Series(pd.Categorical.from_codes(*factorize(values)), index=values.index)


def _enum_levels(listed: bytes) -> list[str]:
    """The levels of a Polars Enum, which it stores as ``3;car5;train``."""
    levels = []
    while listed:
        size, _, listed = listed.partition(b";")
        levels.append(listed[: int(size)].decode())
        listed = listed[int(size) :]
    return levels
