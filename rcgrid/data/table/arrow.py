"""Arrow and Polars columns as columns that pandas can index and compare."""

from typing import Any

import numpy as np
import pandas as pd


def to_pandas(table: Any) -> pd.DataFrame:
    """A Narwhals table in pandas. A column of a type that pandas lacks is kept as it can be."""
    try:
        return table.to_pandas().copy()
    except Exception:  # Each library has its own errors for a type that it cannot convert.
        return pd.DataFrame({name: _column(table, name) for name in table.columns}, copy=True)


def make_types_plain(frame: pd.DataFrame) -> None:
    """Replace, in place, the columns of Arrow types that cannot be indexed, as ``string_view``."""
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype):
            values = _plain(frame[name].array.__arrow_array__())
            if values is not None:
                frame[name] = values.set_axis(frame.index)
        elif isinstance(dtype, pd.CategoricalDtype) and "view" in str(dtype.categories.dtype):
            levels = dtype.categories.tolist()
            frame[name] = pd.Categorical.from_codes(frame[name].cat.codes, levels, dtype.ordered)


def _column(table: Any, name: str) -> pd.Series:
    try:
        return table.select(name).to_pandas()[name].reset_index(drop=True)
    except Exception:
        native = table.to_native()[name]
        if not hasattr(native, "to_pylist"):
            return _objects(native.to_list())
        values = _plain(native)
        return pd.Series(pd.arrays.ArrowExtensionArray(native)) if values is None else values


def _plain(values: Any) -> pd.Series | None:
    """A chunked Arrow array as an ordinary column, or None if it will do as it is."""
    import pyarrow as pa

    kind = values.type
    if pa.types.is_dictionary(kind) and "view" in str(kind):
        column = pd.Series(values.to_pylist())
        if not kind.ordered:
            return column.astype("category")
        levels = [level for chunk in values.chunks for level in chunk.dictionary.to_pylist()]
        return column.astype(pd.CategoricalDtype(list(dict.fromkeys(levels)), ordered=True))
    if str(kind) == "string_view":
        return values.cast(pa.large_string()).to_pandas()
    if pa.types.is_run_end_encoded(kind):
        return pd.Series(values.to_pylist())
    if "view" in str(kind) or pa.types.is_union(kind):
        return _objects(values.to_pylist())
    return None


def _objects(values: list[Any]) -> pd.Series:
    return pd.Series(np.fromiter(values, dtype=object, count=len(values)), dtype=object)
