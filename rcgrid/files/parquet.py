"""Parquet and Feather (Arrow) files."""

import importlib
from typing import Any

import pandas as pd

from rcgrid.data.labels import factorize
from rcgrid.files.containers import optional
from rcgrid.files.found import Found, Options
from rcgrid.files.typed import damage_reported, final_names, tidied

_STREAM = b"\xff\xff\xff\xff"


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
