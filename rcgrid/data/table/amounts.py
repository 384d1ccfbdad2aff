"""Telling amounts with a unit, such as "25 EUR", from the names of categories."""

import re
from collections import Counter

import pandas as pd

from rcgrid.data.labels import composed

_MONEY = (
    r"[A-Z]{0,3}[$¢-¥\u20a0-\u20c0元円]|eur|euros?|usd|gbp|chf|jpy|cny|rmb|inr|aud|cad|nzd|sek|nok"
    r"|dkk|pln|czk|huf|brl|mxn|zar|krw|sgd|hkd|rub|kr|rs|rp|fr|zł|kč|dollars?|pounds?|cents?|yen"
)
_MEASURES = (
    r"%|percent|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?|weeks?|months?|years?|yrs?"
    r"|[kcm]?m|mi|miles?|ft|[km]?g|lbs?|oz|[mc]?l|[kmgt]b|kwh?|mph|°"
)
_KNOWN_UNIT = re.compile(rf"(?:{_MONEY}|{_MEASURES})(?![^\W\d])", re.IGNORECASE)
_AMOUNT = re.compile(
    rf"(?:about|approx\.?|ca\.?|~)?\s*[-+\u2212]?(?:(?P<money>{_MONEY})\.?\s*)?"
    r"[-+\u2212]?[.,]?\d(?:[\d.,'\u2019\s]*\d)?(?:[.,]-)?\s*(?P<unit>\D.*)?",
    re.IGNORECASE,
)
# What follows the number in a band, a rank or a code: "18 to 24", "1 - poor", "2nd", "4G".
_NOT_A_UNIT = re.compile(r"[-+\u2013\u2014=:.,)_]|/\d|(?:to|or|and|st|nd|rd|th|[A-GX-Z])\b")


def is_named_by_percent(labels: pd.Index) -> bool:
    """Whether one percentage stands among words, as in "70%" and "Dark". It shows no scale."""
    figures = [text for text in map(str, labels) if re.search(r"\d", text)]
    return len(labels) > len(figures) == 1 and figures[0].strip().endswith("%")


def amounts_among(labels: pd.Index) -> pd.Index:
    """The labels that are amounts, if there are enough to suggest a column of numbers.

    Two with a well-known unit are enough, as are "25 EUR" and "free". Any other word counts as
    a unit if it recurs and most labels have one.
    """
    known, units = [], {}
    for position, label in enumerate(labels):
        found = _AMOUNT.fullmatch(composed(label).strip()) if isinstance(label, str) else None
        if found is None:
            continue
        unit = found["unit"] or ""
        if _NOT_A_UNIT.match(unit):
            continue
        if found["money"] or _KNOWN_UNIT.match(unit):
            known.append(position)
        elif unit:
            units[position] = unit.casefold().removesuffix("s")
    times = Counter(units.values())
    amounts = sorted([*known, *(position for position, unit in units.items() if times[unit] > 1)])
    is_most = 2 * len(amounts) >= len(labels) and not is_named_by_percent(labels)
    return labels[amounts if len(known) > 1 or is_most else []]
