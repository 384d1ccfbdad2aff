"""A private pandas copy of the user's table, and its columns by name."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import composed, factorize, fold
from rcgrid.errors import DataError, first_few, phrase, suggest

UNLABELLED = " If the options have no labels, " + phrase("none", name="alternative")


@dataclass(frozen=True)
class Roles:
    """The names of the columns that give a long table its structure."""

    case: str
    alternative: str
    choice: str | None = None
    person: str | None = None
    cluster: str | None = None
    available: str | None = None
    weight: str | None = None
    frequency: str | None = None

    def given(self) -> dict[str, str]:
        """The column of each role that has one."""
        return {role: name for role, name in vars(self).items() if name is not None}

    @property
    def keys(self) -> list[str]:
        """The columns that identify a case: the person's, if there is one, and the case's."""
        return [name for name in (self.person, self.case) if name is not None]

    def resolved(self, columns: Iterable[str]) -> "Roles":
        """The same roles, spelt as the table spells them."""
        roles = Roles(**{role: resolve(name, columns) for role, name in self.given().items()})
        if roles.alternative in (roles.case, roles.person, roles.choice):
            raise DataError(
                f"Column {roles.alternative!r} is given both as alternative= and in another role. "
                "A long table has a row for each case and alternative; for a table with one row "
                "for each case, use " + phrase("layout", name="wide") + "." + UNLABELLED
            )
        if roles.weight is not None and roles.weight == roles.frequency:
            raise DataError(
                f"Column {roles.weight!r} is given both as weight= and as frequency=, so it would "
                "count twice. Keep frequency= if it holds numbers of people, and otherwise weight=."
            )
        # If each case is its own person, that is the same as having no person column.
        return replace(roles, person=None) if roles.person == roles.case else roles


def resolve(name: object, columns: Iterable[str]) -> str:
    """The column called ``name``: exactly, or else ignoring letter case and outer spaces."""
    if not isinstance(name, str) and pd.api.types.is_list_like(name):
        raise DataError(
            f"Expected the name of one column, but got a {type(name).__name__}. "
            "Add the values to the table as a column, and pass its name."
        )
    known = columns if isinstance(columns, pd.Index) else list(columns)
    fits = columns_named(name, known)
    if len(fits) == 1:
        return fits[0]
    if fits:
        raise DataError(
            f"The name {name!r} fits several columns ({first_few(map(repr, fits))}). "
            "Spell it exactly as one of them."
        )
    raise DataError(f"The table has no column {name!r}. {suggest(name, known)}")


def columns_named(name: object, columns: Collection[str]) -> list[str]:
    """The columns that ``resolve`` would choose among."""
    if str(name) in columns:
        return [str(name)]
    fits = _by_folded(tuple(columns)).get(fold(name), [])
    return [column for column in fits if composed(column) == composed(str(name))] or list(fits)


@lru_cache(maxsize=8)
def _by_folded(columns: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for column in columns:
        found.setdefault(fold(column), []).append(column)
    return found


def own_copy(table: Any) -> pd.DataFrame:
    """A pandas copy that shares no writable memory with ``table``, with text column names."""
    frame = table.copy() if isinstance(table, pd.DataFrame) else _convert(table)
    if frame.columns.nlevels > 1:
        raise DataError(
            "The table has several rows of column names. Flatten them first, as in "
            'table.columns = ["_".join(map(str, name)) for name in table.columns].'
        )
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = [str(name) for name in frame.columns]
    refuse_repeated_names(frame.columns, "Give each column a name of its own.")
    if len(frame) == 0:
        raise DataError("The table is empty: it has no rows. Check the file or filter behind it.")
    # Identifiers are often kept in the index; as columns they can be named like any other.
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    _make_types_plain(frame)
    return frame


def refuse_repeated_names(names: Iterable[str], remedy: str) -> None:
    if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"Several columns have the same name ({first_few(repeated)}). " + remedy)


def with_numbered_rows(
    table: pd.DataFrame, case: str, person: str | None
) -> tuple[pd.DataFrame, str]:
    """The table with a new column that counts each case's rows from 1, and that column's name."""
    names = [resolve(name, table.columns) for name in (person, case) if name is not None]
    keys = [factorize(table[name])[0] for name in names]
    numbers = pd.Series(np.zeros(len(table))).groupby(keys).cumcount().to_numpy() + 1
    name = free_name("alternative", table.columns)
    return table.assign(**{name: numbers}), name


def free_name(name: str, taken: Iterable[str]) -> str:
    """``name``, with underscores added until it is not taken."""
    known = set(taken)
    while name in known:
        name += "_"
    return name


def is_dask(table: object) -> bool:
    return type(table).__module__.startswith("dask")


def _convert(table: Any) -> pd.DataFrame:
    if is_dask(table):
        raise DataError(
            "Only a long Dask table can stay partitioned. Reshape it to one row for each case and "
            "alternative, or bring it into memory with table.compute()."
        )
    if isinstance(table, str | PathLike):
        raise DataError(f"Expected a table, not a path. Pass rcgrid.read_table({str(table)!r}).")
    if isinstance(table, Mapping):
        try:
            return pd.DataFrame(dict(table), copy=True)
        except ValueError as error:
            raise DataError(f"The mapping is not a table of equal columns: {error}.") from error

    import narwhals as nw

    native = nw.from_native(table, pass_through=True)
    if isinstance(native, nw.LazyFrame):
        native = native.collect()
    if not isinstance(native, nw.DataFrame):
        raise DataError(
            f"Expected a pandas, Polars or Arrow table, but got a {type(table).__name__}. "
            "Convert it with pandas.DataFrame."
        )
    if find_spec("pyarrow") is not None:
        frame = _to_pandas(native)
    else:
        frame = pd.DataFrame({name: native[name].to_numpy() for name in native.columns}, copy=True)
        for name, dtype in native.schema.items():
            if isinstance(dtype, nw.Enum):
                frame[name] = pd.Categorical(frame[name], list(dtype.categories), ordered=True)
            elif isinstance(dtype, nw.Categorical):
                frame[name] = frame[name].astype("category")
    for name, dtype in frame.dtypes.items():
        # Polars and Arrow list unordered categories as they met them, which follows row order.
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            frame[name] = pd.Categorical.from_codes(*factorize(frame[name]))
    return frame


def _to_pandas(table: Any) -> pd.DataFrame:
    """A Narwhals table in pandas. A column of a type that pandas lacks is kept as it can be."""
    try:
        return table.to_pandas().copy()
    except Exception:  # Each library has its own errors for a type that it cannot convert.
        return pd.DataFrame({name: _column(table, name) for name in table.columns}, copy=True)


def _make_types_plain(frame: pd.DataFrame) -> None:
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
