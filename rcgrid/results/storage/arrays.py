"""Labels, arrays and tables as JSON records, with large blocks of numbers in netCDF variables."""

import datetime as dt
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
import pandas as pd

from rcgrid.errors import DataError, phrase
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory

if TYPE_CHECKING:
    import xarray as xr

type Record = dict[str, Any]

GROUP = "rcgrid"
# A variable costs a few kilobytes of its own, so this many numbers or fewer go in the record.
INLINE = 200


def encode(label: Any) -> Any:
    """JSON's own types stand for themselves; any other is ``{type: value}``."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    elif isinstance(label, np.generic):
        label = label.item()
    elif isinstance(label, Enum) and label == label.value:
        label = label.value
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float):
        return label if math.isfinite(label) else {"float": str(label)}
    for name, (kind, write, _) in _TYPES.items():
        if isinstance(label, kind):
            return {name: write(label)}
    raise DataError(
        f"The label {label!r} is a {type(label).__name__}, which a file cannot hold without "
        "pickle. Nothing was written. " + phrase("as_text") + ", and fit again."
    )


def encode_or_text(label: Any) -> Any:
    """As ``encode``, or the text of a label that is only ever looked up, which text can serve."""
    try:
        return encode(label)
    except DataError:
        return str(label)


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    return float(content) if name == "float" else _TYPES[name][2](content)


def _each(convert: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    return lambda items: [convert(item) for item in items]


# Subclasses come before their bases: a Timestamp is a datetime, and a datetime is a date.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, _each(encode), lambda items: tuple(map(decode, items))),
    "frozenset": (frozenset, _each(encode), lambda items: frozenset(map(decode, items))),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (
        pd.Timedelta,
        lambda x: [int(x.to_timedelta64().astype(np.int64)), x.unit],
        lambda pair: pd.Timedelta(np.timedelta64(*pair)),
    ),
    "timedelta": (
        dt.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda parts: dt.timedelta(*parts),
    ),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
    ),
    "interval": (
        pd.Interval,
        lambda x: [encode(x.left), encode(x.right), x.closed],
        lambda parts: pd.Interval(*map(decode, parts)),
    ),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, Fraction),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


@dataclass
class Writer:
    """Makes records, and gathers the variables that they point to."""

    variables: dict[str, np.ndarray] = field(default_factory=dict)
    _paths: list[tuple[str, np.ndarray]] = field(default_factory=list)

    def offer(self, path: str, values: np.ndarray) -> None:
        """Note a variable elsewhere in the file, so that the same numbers are not stored twice."""
        self._paths.append((path, values))

    def array(self, name: str, given: Any) -> Record | None:
        if given is None:
            return None
        values = np.asarray(given)
        kind = "object" if values.dtype.kind in "OUST" else values.dtype.name
        record: Record = {"dtype": kind, "shape": list(values.shape)}
        if values.dtype.kind not in "fiub" or values.size <= INLINE:
            return record | {"values": [encode(value) for value in values.flat]}
        values = values.astype(np.int8) if values.dtype == bool else values
        for path, known in self._paths:
            is_alike = known.size == values.size and known.dtype == values.dtype
            if is_alike and np.array_equal(known.ravel(), values.ravel()):
                return record | {"variable": path}
        name = f"{name}_{len(self.variables)}"
        self.variables[name] = values
        self.offer(f"/{GROUP}/{name}", values)
        return record | {"variable": f"/{GROUP}/{name}"}

    def frame(self, name: str, frame: pd.DataFrame | None) -> Record | None:
        if frame is None:
            return None
        return {
            "index": [encode(label) for label in frame.index],
            "index_name": encode(frame.index.name),
            "columns": [
                {
                    "name": encode(label),
                    "dtype": str(column.dtype),
                    "array": self.array(name, column),
                }
                for label, column in frame.items()
            ],
        }

    def dataset(self, name: str, dataset: "xr.Dataset | None") -> Record | None:
        if dataset is None:
            return None

        def variables(group: Mapping[Hashable, "xr.DataArray"]) -> Record:
            return {
                str(key): {
                    "dims": list(map(str, each.dims)),
                    "array": self.array(name, each.values),
                    "attrs": _attributes(each.attrs),
                }
                for key, each in group.items()
            }

        return {
            "variables": variables(dataset.data_vars),
            "coords": variables(dataset.coords),
            "attrs": _attributes(dataset.attrs),
        }


def _attributes(attrs: Mapping[Any, Any]) -> Record:
    """Attributes only describe, so one of an odd type is kept as its text."""
    plain = str | int | float | np.number | np.bool_ | None
    return {str(k): encode(v if isinstance(v, plain) else str(v)) for k, v in attrs.items()}


@dataclass(frozen=True)
class Reader:
    """Turns records back into objects, reading their variables from an open HDF5 file."""

    file: Any

    def array(self, record: Record) -> np.ndarray:
        if "variable" in record:
            variable = self.file[record["variable"]]
            require_memory(variable.size, "The file's draws", "Load it on a larger machine.")
            values = np.asarray(variable[...])
        else:
            values = np.empty(len(record["values"]), dtype=object)
            for index, value in enumerate(record["values"]):
                values[index] = decode(value)
            if record["dtype"].startswith(("datetime", "timedelta")):
                values = np.array([value.to_numpy() for value in values])
        return values.astype(record["dtype"], copy=False).reshape(record["shape"])

    def floats(self, record: Record, *shape: int) -> Floats:
        """An array of numbers that must have this shape, in which -1 stands for any length."""
        values = np.asarray(self.array(record), dtype=np.float64)
        if any(want not in (-1, got) for want, got in zip(shape, values.shape, strict=True)):
            raise ValueError(f"an array has shape {values.shape} in place of {shape}")
        return values

    def frame(self, record: Record | None) -> pd.DataFrame | None:
        if record is None:
            return None
        labels = [decode(label) for label in record["index"]]
        index = pd.Index(labels, name=decode(record["index_name"]), tupleize_cols=False)
        columns = {
            decode(column["name"]): pd.Series(self.array(column["array"]), index, column["dtype"])
            for column in record["columns"]
        }
        return pd.DataFrame(columns, index=index)

    def dataset(self, record: Record | None) -> "xr.Dataset | None":
        import xarray as xr

        if record is None:
            return None

        def attrs(owner: Record) -> Record:
            return {key: decode(value) for key, value in owner["attrs"].items()}

        data, coords = (
            {key: (v["dims"], self.array(v["array"]), attrs(v)) for key, v in record[part].items()}
            for part in ("variables", "coords")
        )
        return xr.Dataset(data, coords, attrs(record))
