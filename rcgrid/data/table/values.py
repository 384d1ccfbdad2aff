"""Reading a column as numbers, as categories, or as yes and no."""

import datetime
import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from rcgrid.data.labels import composed, factorize, fold, is_number
from rcgrid.data.table.places import Places, describe_values
from rcgrid.errors import READ_OPTIONS, DataError, phrase, warn
from rcgrid.numerics.arrays import Floats, Ints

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
YES, NO, MISSING, OTHER = 1, 0, -1, -2

# With the words that labelled survey files and spreadsheets in other languages write.
_FLAGS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "chosen", "available"], YES),
    **dict.fromkeys(["wahr", "vrai", "verdadero", "vero", "waar"], YES),
    **dict.fromkeys(["0", "false", "f", "no", "n", "not chosen", "unavailable"], NO),
    **dict.fromkeys(["not available", "falsch", "faux", "falso", "onwaar"], NO),
}
# Whatever a person would call a number, in any locale, as a price or as a percentage.
_LOOKS_NUMERIC = re.compile(
    r"[-+\u2212(]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s*[$€£¥%]?\)?"
)
_LOOKS_LIKE_TIME = re.compile(
    r"(?:\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})(?:[ T]\d.*)?|\d+:\d\d(?::\d\d)?"
)
# Among more labels than this, two that differ only by letter case are likely distinct codes.
_FEW_LABELS = 50
# An opt-out's rows are blank, but for a few strays. Fewer blanks than this are gaps in the data.
_NEARLY_ALL = 0.9
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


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


def read_flags(values: pd.Series) -> Ints:
    """(n,) ``YES``, ``NO``, ``MISSING`` or ``OTHER`` for each value."""
    codes, labels = factorize(values)
    meanings = [_FLAGS.get(fold(label), OTHER) for label in labels]
    return np.array([*meanings, MISSING], dtype=np.int64)[codes]


def holds_numbers(values: pd.Series) -> bool:
    """Whether the column's type alone says that it holds real numbers or booleans."""
    kind = pd.api.types
    numeric = kind.is_numeric_dtype(values) or values.dtype.kind == "b"
    return bool(numeric and not kind.is_complex_dtype(values))


def read_column(
    places: Places, name: str, rows: Ints, as_levels: bool = False, *, blanks: bool = False
) -> pd.Series:
    """These rows of a column, as finite floats or as categories, or an error that says why not.

    With ``as_levels``, text is known to hold categories, however much it looks like numbers.
    With ``blanks`` a missing value is no error.
    """
    column = places.table[name]
    if holds_numbers(column):
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)[rows]
    else:
        values = pd.Series(column.array.take(rows), name=name, dtype=column.dtype)
        codes, levels = factorize(values, category_order=True)
        categorical = as_levels or isinstance(column.dtype, pd.CategoricalDtype)
        if categorical or not all(map(is_number, levels)):
            if not categorical:
                _check_text(places, name, rows, codes, levels)
            refuse_missing(places, name, rows[(codes < 0) & (not blanks)], rows)
            if not categorical and name != places.roles.alternative:
                warn_of_near_twins(places.column(name, rows), levels)
            return pd.Series(pd.Categorical.from_codes(codes, levels), name=name)
        numbers = np.append(levels.to_numpy(dtype=np.float64), np.nan)[codes]
    if not blanks:
        refuse_missing(places, name, rows[np.isnan(numbers)], rows)
    if len(infinite := rows[np.isinf(numbers)]):
        remedy = "Look for a division by zero or a logarithm of zero, and put finite numbers there."
        places.refuse(infinite, f"{places.column(name, infinite)} is infinite", remedy)
    return pd.Series(numbers, name=name, copy=False)


def read_numbers(places: Places, name: str, rows: Ints, unit: str = "") -> Floats:
    """(n,) A column of answers, with NaN for a blank. Only ``rows`` must hold finite numbers.

    Text is read if it is a plain number, with or without the ``unit``.
    """
    column = places.table[name]
    if holds_numbers(column):
        numbers, is_blank = column.to_numpy(np.float64, na_value=np.nan), column.isna().to_numpy()
    else:
        codes, labels = factorize(column)
        texts = [str(label).strip().removesuffix(unit).strip() for label in labels]
        read = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
        numbers = np.append(read.to_numpy(np.float64), np.nan)[codes]
        is_blank = np.array([*(not text for text in texts), True])[codes]
    if len(faulty := rows[~(np.isfinite(numbers) | is_blank)[rows]]):
        raise DataError(
            f"Column {name!r} holds {describe_values(column.take(faulty))} in "
            f"{places.cases(faulty)}. It must hold plain numbers: correct those cells, or read the "
            "file with rcgrid.read_table, whose missing=[...] makes a code blank." + READ_OPTIONS
        )
    return np.asarray(numbers)


def warn_of_near_twins(column: str, labels: pd.Index) -> None:
    """Warn of labels that are probably one typed in two ways. ``column`` starts the sentence."""
    if len(labels) > _FEW_LABELS:
        return
    bare = [unicodedata.normalize("NFKC", fold(label)).rstrip(".,;: ") for label in labels]
    twins = [bare.count(text) > 1 for text in bare]
    if any(twins):
        warn(
            f"{column} has labels that differ only in how they are typed "
            f"({describe_values(labels[twins])}), and they count as different ones. If they are "
            "the same, spell them alike."
        )


def warn_of_amounts(places: Places, name: str, rows: Ints, levels: pd.Index) -> None:
    """Warn if the text on these rows, about to become dummies, reads as numbers with units."""
    is_declared = isinstance(places.table[name].dtype, pd.CategoricalDtype)
    if is_declared or name == places.roles.alternative:
        return
    if len(amounts := amounts_among(levels)):
        warn(
            f"{places.column(name, rows)} holds amounts written as text "
            f"({describe_values(amounts)}), so it becomes a dummy for each value and not one "
            "slope. For a slope, write every value as a plain number, all in the same unit"
            + _other_remedy(places, name, rows)
        )


def refuse_missing(places: Places, name: str, rows: Ints, read: Ints) -> None:
    """Raise if any of the rows that were ``read`` are blank, as ``rows`` are."""
    if not len(rows):
        return
    fault = f"{places.column(name, rows)} has a missing value (NaN) in {places.cases(rows)}."
    if name in (places.roles.weight, places.roles.frequency):
        what = "weight" if name == places.roles.weight else "frequency"
        raise DataError(f"{fault} Put each person's {what} on all of their rows.")
    codes, labels = factorize(places.table[places.roles.alternative])
    blank, offered = (np.bincount(codes[each], minlength=len(labels)) for each in (rows, read))
    if len(empty := labels[(blank > 0) & (blank >= _NEARLY_ALL * offered)].tolist()) == 1:
        fault += (
            f" {'All' if np.count_nonzero(blank) == 1 else 'Some'} are on the alternative "
            f"{empty[0]!r}: if that is an opt-out, which has no attributes, "
        ) + phrase("opt_out", label=empty[0])
    raise DataError(
        fault + " If the alternative was not on offer, mark it with available=. Otherwise fill in "
        "the values."
    )


def _other_remedy(places: Places, name: str, rows: Ints) -> str:
    """The end of a sentence. A weight must be a number, so it is not advised to be categories."""
    is_weight = name in (places.roles.weight, places.roles.frequency)
    return "." if is_weight else as_categories(places.own_columns(name, rows))


def as_categories(columns: list[str]) -> str:
    """The end of a sentence: the remedy for these columns if they hold categories."""
    selected = columns[0] if len(columns) == 1 else columns
    return phrase("categorical", selected=selected, columns=columns)


def to_numbers(columns: list[str], code: str = "numbers_as_text") -> str:
    """The remedy for these columns if they hold numbers as text."""
    return phrase(code, calls=" and ".join(f"pd.to_numeric(table[{x!r}])" for x in columns))


def _check_text(places: Places, name: str, rows: Ints, codes: Ints, levels: pd.Index) -> None:
    """Refuse what would turn into dummies by accident."""
    if any(isinstance(x, _TIMES) or _LOOKS_LIKE_TIME.fullmatch(str(x)) for x in levels):
        raise DataError(
            f"{places.column(name, rows)} holds dates, times or durations. Turn them into numbers, "
            "such as minutes, or days since a start (an SPSS file read with as_codes=[...] gives "
            "those columns in seconds)" + _other_remedy(places, name, rows) + READ_OPTIONS
        )
    if levels.dtype.kind == "c":
        raise DataError(f"{places.column(name, rows)} holds complex numbers. Use their real part.")
    has_numbers = any(is_number(x) or _LOOKS_NUMERIC.fullmatch(str(x).strip()) for x in levels)
    if not has_numbers or is_named_by_percent(levels):
        return
    stray = pd.isna(pd.to_numeric(levels.to_numpy(dtype=object), errors="coerce"))
    faulty = stray if stray.any() else np.array([not is_number(level) for level in levels])
    where = rows[np.append(faulty, False)[codes]]
    column, shown = places.column(name, where), describe_values(levels[faulty])
    own, ending = places.own_columns(name, where), _other_remedy(places, name, rows)
    if not stray.any():
        raise DataError(
            f"{column} holds numbers stored as text ({shown}). " + to_numbers(own) + ending
        )
    raise DataError(
        f"{column} has text among its numbers ({shown}, in {places.cases(where)}). Write those "
        "values as plain numbers in one unit" + to_numbers(own, "text_in_numbers") + ending
    )
