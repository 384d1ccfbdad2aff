"""Labels of any usual type as JSON, and back, so that a loaded label equals the saved one."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from rcgrid.errors import DataError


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
        "pickle. Nothing was written. Make that column text, as by .astype(str), and fit again."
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
