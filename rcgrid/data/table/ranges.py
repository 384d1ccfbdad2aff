"""The ranges of columns of numbers, and values that lie far outside them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rcgrid.data.labels import match
from rcgrid.errors import warn

type Ranges = Mapping[str, tuple[float, float]]

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
# A range is extended to 0, so that anything may be free. A value is far outside it if it lies so
# many of its widths beyond: for a price, that is above three times the highest.
_WIDTHS = 2.0
# A column is in a larger unit if all of it is under this share of the value that was nearest 0.
_SHRUNK = 0.1


def ranges_of(columns: Iterable[tuple[str, pd.Series]]) -> Ranges:
    """The least and the greatest finite value of each column that holds numbers."""
    found = {}
    for name, values in columns:
        if pd.api.types.infer_dtype(values) in _NUMBERS:
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            if len(numbers := numbers[np.isfinite(numbers)]):
                found[name] = float(numbers.min()), float(numbers.max())
    return found


def joined_ranges(parts: Iterable[Ranges]) -> Ranges:
    found: dict[str, tuple[float, float]] = {}
    for name, (low, high) in (each for part in parts for each in part.items()):
        least, most = found.get(name, (low, high))
        found[name] = min(low, least), max(high, most)
    return found


def warn_of_far_ranges(given: Ranges, fitted: Ranges) -> None:
    known = list(fitted.values())
    for (name, ends), place in zip(given.items(), match(given, fitted), strict=True):
        if place >= 0 and (value := _far_value(ends, *known[place])) is not None:
            shown, low, high = map(_shown, (value, *known[place]))
            warn(
                f"A value of {shown} for {name!r} lies far outside the data that were fitted, "
                f"where it ran from {low} to {high}. Check its unit. If it is meant, the answer "
                "rests on the form of the model and not on the data."
            )


def _far_value(ends: tuple[float, float], low: float, high: float) -> float | None:
    """The more extreme of these values, if it is far out. A column of zeros has no scale."""
    bottom, top = min(low, 0.0), max(high, 0.0)
    margin, largest = _WIDTHS * (top - bottom), max(ends, key=abs)
    far = [x for x in ends if margin and not bottom - margin <= x <= top + margin]
    if far:
        return max(far, key=abs)
    return largest if 0 < abs(largest) < _SHRUNK * max(low, -high) else None


def _shown(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:z.4g}"
